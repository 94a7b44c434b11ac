"""What is done with a model once it has values: fit tests, returns and counterfactuals."""
