"""Places that may be on a disk or in a bucket."""
