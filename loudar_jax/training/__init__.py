"""Training a prior: corpus, latents, train step, loop, checkpoints."""
