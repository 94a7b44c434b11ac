"""Optimizers, bounds and scaling."""
