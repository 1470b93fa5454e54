"""Blind restoration of vocal and guitar recordings with LOUDAR, in JAX."""
