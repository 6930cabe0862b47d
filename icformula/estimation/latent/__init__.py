"""The full likelihood of latent(): the values of X, its model, the fit, and its inference."""
