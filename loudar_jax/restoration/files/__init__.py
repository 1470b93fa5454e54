"""Restoring files and folders: where each result goes, and what is finished already."""
