"""Probe an estimator at the spec's values: what identifies them, and the criterion's shape."""
