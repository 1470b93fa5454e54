"""Running on many devices and hosts: sharding, agreement and stopping."""
