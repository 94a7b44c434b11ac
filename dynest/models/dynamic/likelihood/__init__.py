"""The likelihood of a panel under a dynamic model."""
