"""A model as estimators from choice probabilities see it: one player or several, in cells."""
