"""Prior folders, the hub, PyTorch files and the bundled priors."""
