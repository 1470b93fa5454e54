"""Small models of what happened to a recording, fitted while sampling. Pure.

It imports only codecs and numerics.
"""
