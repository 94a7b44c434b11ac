"""Dynamic models with continuous states or a continuous control."""
