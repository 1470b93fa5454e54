"""Restoring files and folders: where each result goes, and what is finished already.

It imports restoration and all that lies under it.
"""
