"""Threads, memory, random streams, compiled kernels and the record of a run."""
