"""Dynamic games with private taste shocks, and their Markov perfect equilibria."""
