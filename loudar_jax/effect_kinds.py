"""The kinds of effect that can be removed or kept."""

EFFECT_KINDS = ("reverb", "echo", "modulation", "distortion", "noise", "hum", "clicks", "dynamics", "tone")
