"""A recording as a stream: its levels, and how it is cut."""
