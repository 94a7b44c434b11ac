"""Single-agent dynamic models with discrete states."""
