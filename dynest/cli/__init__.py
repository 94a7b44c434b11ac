"""Parse options, call, print. Nothing heavy is imported before a command runs."""
