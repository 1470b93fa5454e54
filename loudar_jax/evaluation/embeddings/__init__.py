"""One vector per clip, from any of several models behind one interface."""
