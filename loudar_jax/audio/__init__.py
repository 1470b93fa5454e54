"""Reading and writing audio files, their tags, resampling and level.

It imports only files and errors, and no JAX.
"""
