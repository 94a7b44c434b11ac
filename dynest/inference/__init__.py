"""Covariances, identification and the check on convergence."""
