"""What a stage of the waveform fit is."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jax import Array
from jax.typing import ArrayLike

Params = Any

BLOCK = 294_912  # samples: 6.1 s at 48 kHz. Every hop of every stage divides it


@dataclass(frozen=True)
class Inverse:
    """The inverse of a family of effects, as pure functions. Audio is (samples, channels), and `rate` is static.

    Attributes:
        init: `init(key, audio, rate)` gives parameters that change nothing.
        undo: `undo(params, audio, rate)` gives the undone audio, and log |det| of its Jacobian.
        fit: `fit(audio, estimate, rate)` gives parameters and their evidence; the stage stays if that is positive.
            Without it, L-BFGS maximises the likelihood, and the evidence is the gain on held-out frames.
        penalty: `penalty(params)`, in nats for the whole take, is added to what L-BFGS minimises.
        describe: `describe(params, rate)` gives scalars to report, by name.
        kind: The kind of effect that it removes, if it is one of those that can be kept.
        guided: Whether it needs `estimate`, the prior's guess at the dry take. Otherwise that is the audio itself.
        channels: The most that it takes together. A take with more gives it one at a time. None is all.
        blockwise: Whether a take may come in windows, each fitted alone and padded with zeros to whole `BLOCK`s.
    """

    init: Callable[[Array, Array, int], Params]
    undo: Callable[[Params, Array, int], tuple[Array, ArrayLike]]
    _: KW_ONLY
    fit: Callable[[Array, Array, int], tuple[Params, Array]] | None = None
    penalty: Callable[[Params], ArrayLike] | None = None
    describe: Callable[[Params, int], Mapping[str, ArrayLike]] | None = None
    kind: str = ""
    guided: bool = True
    channels: int | None = None
    blockwise: bool = False
