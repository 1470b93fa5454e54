"""How many segments to restore at once, from the memory that the devices have."""

from collections.abc import Sequence
from typing import Any

import jax

from loudar_jax.priors.prior import Prior

MOST_A_DEVICE = 64  # more would only delay the first result
USABLE = 0.8  # of a device's memory; the allocator wastes some
ACTIVATIONS = 48  # float32 values that the backward pass keeps, for each frame, layer and unit of width
BYTES_A_SAMPLE = 64  # two batches of stereo audio in flight, before and after


def default_batch_size(prior: Prior, devices: Sequence[Any] | None = None) -> int:
    """Over all local devices."""
    devices = devices or jax.local_devices()
    if devices[0].platform == "cpu":
        # A core gains little from a batch. M2L's large products fill every core, and each copy would take gigabytes.
        return len(devices) if prior.codec.is_cheap else 1
    limit = (devices[0].memory_stats() or {}).get("bytes_limit", 0)
    fitting = int((USABLE * limit - fixed_bytes(prior)) // segment_bytes(prior))
    # A power of two keeps the shapes in the compile cache few.
    return len(devices) * min(1 << (max(fitting, 1).bit_length() - 1), MOST_A_DEVICE)


def segment_bytes(prior: Prior) -> float:
    """An upper estimate of what each further segment of a batch takes."""
    frames = prior.typed.segment.frames
    units = sum(sizes.width * sizes.depth for sizes in prior.typed.networks.values())
    return 4 * ACTIVATIONS * frames * (units + 2 * prior.codec.channels) + BYTES_A_SAMPLE * frames * prior.codec.hop


def fixed_bytes(prior: Prior) -> float:
    weights = sum(leaf.nbytes for leaf in jax.tree.leaves((prior.weights, prior.codec)))
    decoder = prior.codec.bytes_a_frame * prior.typed.segment.frames  # it takes a device's segments in turn
    return 2 * weights + decoder  # with room for a narrowed or transposed copy
