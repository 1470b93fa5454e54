"""Reading weights that PyTorch wrote, without running their code."""
