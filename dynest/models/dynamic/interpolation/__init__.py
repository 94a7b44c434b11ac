"""Solve a model whose states cannot be listed, by regression on a sample of them."""
