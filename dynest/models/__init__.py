"""Models, and the protocols through which estimators see them."""
