"""A recording as a stream: its levels, pauses and offset, and how it is cut and joined."""
