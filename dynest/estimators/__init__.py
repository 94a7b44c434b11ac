"""One module a method: a model and a panel to estimates."""
