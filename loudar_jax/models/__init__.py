"""Networks, and the denoisers and losses built on them."""
