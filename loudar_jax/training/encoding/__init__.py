"""`loudar encode`: a corpus as a folder of latents, which any number of runs can train on."""
