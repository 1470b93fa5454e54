"""Diffusion sampling with an operator fitted by EM."""
