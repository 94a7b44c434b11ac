"""Data files to a checked panel of arrays."""
