"""Rows that a table needs beside a blind system: the codec alone, and the same prior with the true effect."""
