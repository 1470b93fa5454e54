"""The page that shows one result, and its pictures."""
