"""Results as tables, plots and files.

It imports evaluation's scores, and computes none.
"""
