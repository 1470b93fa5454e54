"""Between a waveform and a latent."""
