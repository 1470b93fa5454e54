"""Effects and damage to put on dry audio: studio chains, distortion, rooms and amplifiers.

It imports audio and the core, and neither priors nor a job.
"""
