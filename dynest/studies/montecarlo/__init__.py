"""Monte Carlo: simulate at the truth, estimate, and compare."""
