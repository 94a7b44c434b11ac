"""One-way trees of binary decisions, with latent normal factors."""
