"""The page that shows one result, and its pictures.

It imports restoration and all that lies under it; matplotlib is imported here alone.
"""
