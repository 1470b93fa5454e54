"""The compiled part: batches of one fixed shape, vmapped, and sharded over this process's devices."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from loudar_jax.audio.samples import MAX_RAISE_DB
from loudar_jax.backend.cpu import low_memory_options
from loudar_jax.backend.precision import resolve_precision
from loudar_jax.backend.programs import start_compiling
from loudar_jax.codecs.codec import Codec
from loudar_jax.operators.operator import PhysicalOperator
from loudar_jax.priors.prior import Prior
from loudar_jax.restorers import Repaired, Restorer
from loudar_jax.sampling.state import Info

export.register_namedtuple_serialization(Info, serialized_name="loudar_jax.Info")


class Row(NamedTuple):
    """One entry of a batch: audio at the prior's rate and level, whose channels share a latent."""

    audio: np.ndarray  # (samples, channels), no longer than a segment
    repaired: np.ndarray  # the same after the waveform repairs
    peak_fill: np.ndarray  # what the repair of its peaks added
    number: int  # of the segment in its recording. With the seed, it alone decides the noise.
    operator_params: Any = None  # to start from


class Batch(NamedTuple):
    audio: Any  # (rows, segment samples, channels), padded with zeros
    repaired: Any
    peak_fill: Any
    valid: Any  # a mask over frames, 0 on the padding
    min_level: Any
    number: Any
    operator_params: Any


class Result(NamedTuple):
    audio: Any  # (segment samples, channels of the batch)
    operator_params: Any
    trace: Info | None


def starts_warm(prior: Prior, restorer: Restorer) -> bool:
    return isinstance(restorer.operator, PhysicalOperator) and prior.sampler.get("operator_params") is None


class Engine:
    def __init__(self, prior: Prior, restorer: Restorer, seed: int, strength: float, batch_size: int) -> None:
        devices, spec = jax.local_devices()[:batch_size], prior.typed
        self.size = -(-batch_size // len(devices)) * len(devices)
        self._mesh = Mesh(np.array(devices), ("rows",))
        self._frames = spec.segment.frames
        self._min_level = 10 ** ((spec.level.rms_db - MAX_RAISE_DB) / 10)
        precision = resolve_precision(spec.precision)
        self._codec, self._restorer, self._seed, self._strength = jax.device_put(
            (prior.codec.with_precision(precision), restorer, np.uint32(seed), np.float32(strength)),
            NamedSharding(self._mesh, PartitionSpec()),
        )
        # M2L's sizes are not all in the spec, and its programs take minutes to run.
        route = type(restorer).__name__, restorer.operator is None
        self._name = f"{spec} {precision} {route}" if prior.is_stock and prior.codec.is_cheap else None
        self._programs: dict[Hashable, Callable[..., Any]] = {}
        self._starts_warm = starts_warm(prior, restorer)

    @cached_property
    def _cold_start(self) -> Any:
        """The operator's initial parameters, for rows with no warm start in a batch with some that have one."""
        return jax.device_get(self._program(_first_fit, self._restorer)(self._restorer)) if self._starts_warm else None

    def submit(self, rows: Sequence[Row]) -> Callable[[], list[Result]]:
        """Start on up to `size` rows. Call the result to wait for them."""
        batch = jax.device_put(self._pack(rows), NamedSharding(self._mesh, PartitionSpec("rows")))
        results, count = self._restore(batch), len(rows)

        def wait() -> list[Result]:
            # Ctrl-C interrupts block_until_ready, but not a copy to the host.
            ready = jax.device_get(jax.block_until_ready(results))
            return [jax.tree.map(itemgetter(slot), ready) for slot in range(count)]

        return wait

    def _restore(self, batch: Batch) -> Result:
        """Encode, estimate and decode as three programs, so that a new channel count recompiles only two."""
        codec, restorer, seed, mesh = self._codec, self._restorer, self._seed, self._mesh

        def estimating(z_y: Any) -> tuple[Any, Any]:
            return (restorer, seed), (z_y, batch.valid, batch.number, batch.operator_params)

        def decoding(z_y: Any, z0: Any) -> tuple[Any, Any]:
            rows = batch.audio, Repaired(batch.repaired, batch.peak_fill, z_y), z0, batch.number
            return (codec, restorer, seed, self._strength), rows

        encoding = codec, (batch.repaired, batch.min_level)
        latents = jax.ShapeDtypeStruct((*batch.valid.shape, codec.channels), np.float32, sharding=batch.valid.sharding)
        # The largest first: it compiles while the others are traced.
        estimate = self._program(_over_rows(_estimate, mesh, together=True), *estimating(latents))
        decode = self._program(_over_rows(_decode, mesh), *decoding(latents, latents))
        z_y = self._program(_over_rows(_encode, mesh), *encoding)(*encoding)
        z0, params, trace = estimate(*estimating(z_y))
        return Result(decode(*decoding(z_y, z0)), params, trace)

    def _program(self, function: Any, *arguments: Any) -> Callable[..., Any]:
        key = function, *(leaf.shape for leaf in jax.tree.leaves(arguments))
        if key not in self._programs:
            name = self._name and f"{function.__name__} {self._name}"
            if not self._codec.is_cheap:
                function = _with_low_memory(function)
            self._programs[key] = start_compiling(function, arguments, name)
        return self._programs[key]

    def _pack(self, rows: Sequence[Row]) -> Batch:
        filled = [rows[min(slot, len(rows) - 1)] for slot in range(self.size)]
        samples, channels = self._codec.samples_for(self._frames), max(row.audio.shape[1] for row in rows)

        def packed(row: Row) -> Batch:
            length, used = row.audio.shape
            padding = (0, samples - length), (0, channels - used)
            return Batch(
                np.pad(row.audio, padding),
                np.pad(row.repaired, padding),
                np.pad(row.peak_fill, padding),
                np.float32(np.arange(self._frames) < self._frames - (samples - length) // self._codec.hop),
                np.float32(self._min_level * used / channels),  # unused channels dilute the mean power
                np.uint32(row.number),
                self._cold_start if row.operator_params is None else row.operator_params,
            )

        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(packed, filled))


@cache
def _over_rows(function: Callable[[Any, Any], Any], mesh: Mesh, together: bool = False) -> Callable[[Any, Any], Any]:
    """Shard a function over rows. A device vmaps its own if `together`, or else takes them in turn to save memory."""

    def on_device(shared: Any, rows: Any) -> Any:
        if together and len(rows[0]) > 1:  # on a CPU, a batch axis of one costs a fifth more
            return jax.vmap(function, in_axes=(None, 0))(shared, rows)
        return jax.lax.map(lambda row: function(shared, row), rows)

    on_device.__name__ = function.__name__
    whole, split = PartitionSpec(), PartitionSpec("rows")
    return jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False))


@cache
def _with_low_memory(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=low_memory_options())


@jax.jit
def _first_fit(restorer: Restorer) -> Any:
    return restorer.operator and restorer.operator.init(jax.random.key(0), jnp.zeros((1, 1)))


def _keys(seed: Array, number: Array) -> Array:
    return jax.random.split(jax.random.fold_in(jax.random.key(seed), number))


def _encode(codec: Codec, row: tuple[Array, Array]) -> Array:
    return codec.encode_segment(*row)


def _estimate(shared: tuple[Restorer, Array], row: tuple[Array, Array, Array, Any]) -> tuple[Array, Any, Info | None]:
    (restorer, seed), (z_y, valid, number, start) = shared, row
    fit = restorer.estimate(_keys(seed, number)[0], z_y, start, valid)
    return fit.z0, fit.operator_params, fit.trace


def _decode(shared: tuple[Codec, Restorer, Array, Array], row: tuple[Array, Repaired, Array, Array]) -> Array:
    (codec, restorer, seed, strength), (audio, repaired, z0, number) = shared, row
    blend = repaired._replace(
        audio=audio + strength * (repaired.audio - audio), peak_fill=strength * repaired.peak_fill
    )
    restored = restorer.decode(codec, blend, strength * (z0 - repaired.z_y), _keys(seed, number)[1])
    return jnp.where(strength > 0, restored, audio) if codec.keeps_phase else restored
