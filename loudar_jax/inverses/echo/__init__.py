"""The inverse of discrete echoes, steady or wandering."""
