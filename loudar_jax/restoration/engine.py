"""The compiled part: batches of one fixed shape, vmapped, and sharded over this process's devices."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from loudar_jax.codecs.codec import Codec
from loudar_jax.codecs.m2l.codec import M2LCodec
from loudar_jax.codecs.mel import MelCodec
from loudar_jax.numerics import resolve_precision
from loudar_jax.priors.prior import Prior
from loudar_jax.repair.chain import Repairs, repair
from loudar_jax.sampling.em import Info

# A quiet passage is raised by at most this much before the prior sees it, or a lone tail would pass for singing.
MAX_RAISE_DB = 10.0


class Row(NamedTuple):
    """One entry of a batch: audio at the prior's rate and level, whose channels share a latent."""

    audio: np.ndarray  # (samples, channels), no longer than a segment
    number: int  # of the segment in its recording. With the seed, it alone decides the noise.
    warm_start: "WarmStart | None" = None


@dataclass(eq=False)
class WarmStart:
    """Shared by a recording's rows. The engine fits the excerpts when it meets the first of those rows."""

    excerpts: list[Row]
    operator_params: Any = None


class Result(NamedTuple):
    audio: Any  # (segment samples, channels of the batch)
    operator_params: Any
    trace: Info | None
    repairs: Repairs | None


def keeps_phase(codec: Codec) -> bool:
    """Whether the codec decodes by filtering the recording, rather than by generating a waveform."""
    return isinstance(codec, MelCodec)


def starts_warm(prior: Prior) -> bool:
    """Only the spectral operator's parameters mean the same in every fit, so that their median is a fit too."""
    return prior.operator is not None and prior.spec["operator"]["name"] == "spectral"


class Engine:
    def __init__(self, prior: Prior, seed: int, strength: float, batch_size: int) -> None:
        devices = jax.local_devices()[:batch_size]
        self.size = -(-batch_size // len(devices)) * len(devices)
        self._mesh = Mesh(np.array(devices), ("rows",))
        self._frames = prior.spec["segment"]["frames"]
        self._repair = _repairer(**prior.repairs) if any(prior.repairs.values()) else None
        self._cold_start = None
        if prior.operator and starts_warm(prior):
            self._cold_start = jax.device_get(prior.operator.init(jax.random.key(0), jnp.zeros((1, 1))))
        self._min_level = 10 ** ((prior.level_db - MAX_RAISE_DB) / 10)
        codec = prior.codec
        if isinstance(codec, M2LCodec):
            codec = replace(codec, precision=resolve_precision(prior.spec["precision"]))
        self._codec, self._estimate, self._seed, self._strength = jax.device_put(
            (codec, prior.estimate, np.uint32(seed), np.float32(strength)),
            NamedSharding(self._mesh, PartitionSpec()),
        )

    def submit(self, rows: Sequence[Row]) -> Callable[[], list[Result]]:
        """Start on up to `size` rows, waiting only for new warm starts. Call the result to wait for the rows."""
        self._fit({row.warm_start: None for row in rows if row.warm_start and row.warm_start.excerpts})
        samples, channels = self._codec.samples_for(self._frames), max(row.audio.shape[1] for row in rows)
        audio = np.zeros((self.size, samples, channels), np.float32)
        valid = np.zeros((self.size, self._frames), np.float32)
        min_levels, numbers = np.zeros(self.size, np.float32), np.zeros(self.size, np.uint32)
        lengths = np.zeros(self.size, np.int32)
        filled = [rows[min(slot, len(rows) - 1)] for slot in range(self.size)]
        starts = _stack([row.warm_start.operator_params if row.warm_start else self._cold_start for row in filled])
        for slot, row in enumerate(filled):
            length, used = row.audio.shape
            audio[slot, :length, :used], lengths[slot] = row.audio, length
            valid[slot, : self._frames - (samples - length) // self._codec.hop] = 1
            # Unused channels dilute the power that is averaged over them.
            min_levels[slot], numbers[slot] = self._min_level * used / channels, row.number
        audio, lengths, valid, min_levels, numbers, starts = jax.device_put(
            (audio, lengths, valid, min_levels, numbers, starts), NamedSharding(self._mesh, PartitionSpec("rows"))
        )
        # Separate programs, so that a new channel count does not compile the sampler again.
        repaired, repairs = audio, None
        if self._repair:
            repaired, repairs = _over_rows(self._repair, self._mesh, False)(None, (audio, lengths))
        z_y = _over_rows(_encode, self._mesh, False)(self._codec, (repaired, min_levels))
        estimate = _over_rows(_estimate, self._mesh, True)
        z0, params, trace = estimate((self._estimate, self._seed), (z_y, valid, numbers, starts))
        decode = _over_rows(_decode, self._mesh, False)
        restored = decode((self._codec, self._seed, self._strength), (audio, repaired, z_y, z0, numbers))
        batch, count = Result(restored, params, trace, repairs), len(rows)

        def wait() -> list[Result]:
            # Ctrl-C interrupts block_until_ready, but not a copy to the host.
            ready = jax.device_get(jax.block_until_ready(batch))
            return [_take(ready, slot) for slot in range(count)]

        return wait

    def _fit(self, warm_starts: Collection[WarmStart]) -> None:
        rows = [row for warm_start in warm_starts for row in warm_start.excerpts]
        batches = [self.submit(rows[first : first + self.size]) for first in range(0, len(rows), self.size)]
        fits = (result.operator_params for wait in batches for result in wait())
        for warm_start in warm_starts:
            own = _stack([next(fits) for _ in warm_start.excerpts])
            warm_start.operator_params = jax.tree.map(lambda values: np.median(values, axis=0), own)
            warm_start.excerpts = []


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _take(batch: Result, slot: int) -> Result:
    return jax.tree.map(lambda leaf: leaf[slot], batch)


@cache
def _over_rows(function: Callable[[Any, Any], Any], mesh: Mesh, together: bool) -> Callable[[Any, Any], Any]:
    """A device takes its rows `together` under vmap, or in turn: M2L's decoder needs gigabytes for each."""

    def on_device(shared: Any, rows: Any) -> Any:
        if together and len(rows[0]) > 1:  # on a CPU, a batch axis of one costs a fifth more
            return jax.vmap(function, in_axes=(None, 0))(shared, rows)
        return jax.lax.map(lambda row: function(shared, row), rows)

    whole, split = PartitionSpec(), PartitionSpec("rows")
    return jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False))


def _keys(seed: Array, number: Array) -> Array:
    return jax.random.split(jax.random.fold_in(jax.random.key(seed), number))


@cache
def _repairer(clipping: bool, echoes: bool) -> Callable[[None, tuple[Array, Array]], tuple[Array, Repairs]]:
    return lambda _, row: repair(*row, clipping, echoes)


def _encode(codec: Codec, row: tuple[Array, Array]) -> Array:
    audio, min_level = row
    return codec.encode(audio, min_level) if isinstance(codec, MelCodec) else codec.encode(audio[:, 0])


def _estimate(shared: tuple[Any, Array], row: tuple[Array, Array, Array, Any]) -> tuple[Array, Any, Info | None]:
    (estimate, seed), (z_y, valid, number, start) = shared, row
    fit = estimate(_keys(seed, number)[0], z_y, operator_params=start, valid=valid)
    return fit.z0, fit.operator_params, fit.trace


def _decode(shared: tuple[Codec, Array, Array], row: tuple[Array, ...]) -> Array:
    (codec, seed, strength), (audio, repaired, z_y, z0, number) = shared, row
    change = strength * (z0 - z_y)
    if isinstance(codec, MelCodec):
        return jnp.where(strength > 0, codec.filter(audio + strength * (repaired - audio), change), audio)
    return codec.decode(z_y + change, _keys(seed, number)[1], reference=audio[:, 0])[:, None]
