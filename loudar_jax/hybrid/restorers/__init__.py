"""The ways to estimate a clean latent: the paper's, and a hybrid's."""
