"""The likelihood of misreported and incomplete data, from simulated histories."""
