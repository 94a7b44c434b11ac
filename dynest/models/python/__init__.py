"""`kind: python`: a model that the user's own function simulates."""
