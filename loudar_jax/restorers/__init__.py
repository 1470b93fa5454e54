"""One class for each kind of prior, behind the `Restorer` protocol. Pure, and each a pytree.

It imports the rest of the core, and reads no spec.
"""
