"""Statistics of a panel, real or simulated."""
