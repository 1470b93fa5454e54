"""Places that may be on a disk or in a bucket.

It imports only files and errors, and a bucket's client only when one is named.
"""
