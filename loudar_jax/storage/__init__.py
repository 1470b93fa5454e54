"""Places on a disk or in a bucket, and writing to them safely."""
