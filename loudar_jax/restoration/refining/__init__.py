"""A take's segments through the prior: repaired, levelled, batched and run on the devices."""
