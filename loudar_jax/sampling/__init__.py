"""Diffusion sampling with an operator that EM fits: the schedule, the M-step and the loop. Pure.

It imports the operator protocol and the paper's default, and knows no network or codec.
"""
