"""Small .nam files with random weights, in version 0.5 of the format."""

import json

import numpy as np


def tiny_capture(seed=0, activation="Tanh", gated=False, dilations=(1, 5000)):
    """By default it remembers more than one block."""
    layers, count = [], 0
    for inputs, width, head in (1, 3, 2), (3, 2, 1):
        layers.append(
            {"input_size": inputs, "condition_size": 1, "head_size": head, "channels": width, "kernel_size": 2}
            | {"dilations": list(dilations), "activation": activation, "gated": gated, "head_bias": head == 1}
        )
        inner = 2 * width if gated else width
        count += width * inputs + len(dilations) * (inner * (2 * width + 2) + width * (width + 1))
        count += head * width + (head == 1)
    weights = [*np.random.default_rng(seed).normal(0, 0.5, count).tolist(), 0.3]
    config = {"layers": layers, "head": None, "head_scale": 0.3}
    return {"version": "0.5.4", "architecture": "WaveNet", "config": config, "weights": weights, "sample_rate": 48000}


def write_capture(path, model=None, **settings):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(model or tiny_capture(**settings)))
    return path
