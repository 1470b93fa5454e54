"""Scoring systems against clean clips."""
