"""Running on many devices and hosts: sharding, agreement and stopping.

It imports nothing else of training.
"""
