"""Models that turn a clip into a vector, for the learned distances."""
