"""Networks, and the losses that train them. Pure.

It imports only codecs and numerics.
"""
