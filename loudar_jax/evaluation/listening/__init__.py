"""MUSHRA listening tests: building them for webMUSHRA, and analysing its results."""
