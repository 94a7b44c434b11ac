"""Families of taste shocks: expected maxima, choice probabilities and their derivatives."""
