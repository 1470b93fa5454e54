"""From folders of recordings to batches of examples.

It imports the edges and the core, and of training only its events.
"""
