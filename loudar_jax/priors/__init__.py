"""Priors as stored and as loaded. Here, and only here, names and settings become objects."""
