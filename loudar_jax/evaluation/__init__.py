"""Degrading clips, scoring systems against clean ones, and listening tests."""
