"""What the bundled priors add to the paper: a supervised network, its pairs and losses, and a listener."""
