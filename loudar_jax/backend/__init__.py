"""Precision, and all that differs between CPU, GPU and TPU."""
