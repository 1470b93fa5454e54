"""What is run. Each trial gives arrays to compare, and times a call that is already compiled."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial

from loudar_jax.audio.synth import sung_phrase
from loudar_jax.audio.writing import write_audio
from loudar_jax.codecs.m2l import codec as m2l
from loudar_jax.codecs.m2l.sizes import Sizes
from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import FlowDenoiser, parameter_shapes
from loudar_jax.priors.loading import load_prior
from loudar_jax.restoration.arrays import restore_many
from loudar_jax.restoration.demo import RATE, in_a_hall
from loudar_jax.sampling.scheme import init, restore_latent, step
from loudar_jax.storage.locations import scratch_folder
from loudar_jax.training.events import Record
from loudar_jax.training.train import train_prior

CHANNELS = 64
TRAINED_STEPS = 4  # The one before the last is timed, as it neither compiles nor validates.
COMPARED_STEPS = 4  # of the sampler. Later, its L1 loss has amplified mere rounding

# Its hop and channels are the real one's.
TINY_M2L = Sizes(
    stft_hop=2048,
    base_width=4,
    multipliers=(1, 1),
    pyramid_blocks=(1, 1),
    pyramid_attention=(0, 0),
    unet_blocks=(1, 1),
    unet_attention=(0, 0),
    frequency_only=(0,),
    bottleneck_width=8,
    bottleneck_blocks=0,
    embedding_width=4,
)


class Setting(NamedTuple):
    quick: bool
    precision: str
    rows: int  # of a batch
    is_reference: bool = False  # it works out the last row alone, with no vmap, sharding or checkpoint

    @property
    def sizes(self) -> dict[str, int]:
        return {"width": 64, "depth": 2, "heads": 2} if self.quick else {"width": 512, "depth": 16, "heads": 16}

    @property
    def frames(self) -> int:
        return 32 if self.quick else 128


class Trial(NamedTuple):
    results: list[Any]
    seconds: float
    flops: float | None = None  # on each device that it ran on


def _timed(call: Callable[[], Any], setting: Setting) -> tuple[Any, float]:
    result = jax.block_until_ready(call())
    began = time.perf_counter()
    result = result if setting.is_reference else jax.block_until_ready(call())
    return result, time.perf_counter() - began


def _latents(setting: Setting) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((setting.rows, setting.frames, CHANNELS), np.float32)


def _denoiser(setting: Setting) -> tuple[Partial, float]:
    network = DiT(CHANNELS, **setting.sizes, precision=setting.precision)  # type: ignore[arg-type]
    return Partial(FlowDenoiser(network), random_params(parameter_shapes(network, CHANNELS, False))), _flops(setting)


def _flops(setting: Setting) -> float:
    """One device's in a forward pass of the DiT: two for each weight and frame."""
    weights = 16 * setting.sizes["depth"] * setting.sizes["width"] ** 2
    return 2 * weights * setting.frames * setting.rows / jax.local_device_count()


def _last_row(function: Callable[[Partial, jax.Array], Any], denoise: Partial, setting: Setting) -> tuple[Any, float]:
    if setting.is_reference:
        return jax.jit(function)(denoise, _latents(setting)[-1]), 0.0
    mesh = Mesh(np.array(jax.local_devices()), ("rows",))
    layouts = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("rows"))
    arguments = jax.device_put((denoise, _latents(setting)), layouts)
    program = jax.jit(jax.vmap(function, (None, 0))).lower(*arguments).compile()
    began = time.perf_counter()
    results = jax.block_until_ready(program(*arguments))
    return jax.tree.map(lambda rows: np.asarray(rows)[-1], results), time.perf_counter() - began


def denoiser(setting: Setting) -> Trial:
    denoise, flops = _denoiser(setting)
    z0, seconds = _last_row(lambda denoise, z: denoise(5 * z, 5.0), denoise, setting)
    return Trial([z0], seconds, flops)


def sampler(setting: Setting) -> Trial:
    (denoise, flops), steps = _denoiser(setting), 20 if setting.quick else 300

    def first_steps(denoise: Partial, z_y: jax.Array) -> list[jax.Array]:
        start = init(jax.random.key(0), z_y, steps=steps)
        state, info = jax.lax.scan(
            lambda state, _: step(state, z_y, denoise, steps=steps), start, length=COMPARED_STEPS
        )
        return [state.z0, info.loss, jnp.ones(())]

    def all_steps(denoise: Partial, z_y: jax.Array) -> list[jax.Array]:
        fit = restore_latent(
            jax.random.key(0), z_y, denoise, steps=steps, record=lambda state, info: (state.z0, info.loss)
        )
        z0, loss = fit.trace
        return [z0[COMPARED_STEPS - 1], loss[:COMPARED_STEPS], jnp.isfinite(fit.z0).mean()]

    return Trial(*_last_row(first_steps if setting.is_reference else all_steps, denoise, setting), 2 * steps * flops)


def codec(setting: Setting) -> Trial:
    sizes = TINY_M2L if setting.quick else Sizes()
    model = m2l.M2LCodec(jax.device_put(random_params(m2l.parameter_shapes(sizes))), "m2l", sizes, setting.precision)
    mono = sung_phrase(1.0)[: model.samples_for(8)]

    def round_trip(model: m2l.M2LCodec, mono: jax.Array) -> list[jax.Array]:
        return [z := model.encode(mono), model.decode(z, jax.random.key(0), mono)]

    program = jax.jit(round_trip).lower(model, mono).compile()
    counts: Any = program.cost_analysis()
    return Trial(*_timed(lambda: program(model, mono), setting), counts.get("flops") if counts else None)


def fft(setting: Setting) -> Trial:
    """A TPU works out its FFTs by products, and ignores the precision that is asked of those."""
    noise, transform = _latents(setting).reshape(-1, 2048), jax.jit(lambda x: jnp.fft.irfft(1j * jnp.fft.rfft(x)))
    shifted, seconds = _timed(lambda: transform(noise), setting)
    return Trial([shifted], seconds)


def _damaged(setting: Setting) -> np.ndarray:
    wet = in_a_hall(sung_phrase(2.0 if setting.quick else 6.0, RATE))
    return wet.clip(-0.6 * wet.max(), 0.6 * wet.max())


def bundled(setting: Setting) -> Trial:
    """`restore`, on a take for each row. At full size it is asked for every kind, so that every stage runs."""
    prior, wet = load_prior("voice").with_settings({"precision": setting.precision}), _damaged(setting)
    if setting.quick:
        prior = prior.with_settings({"repair": {"inverses": [], "clipping": False, "curve": False, "echoes": False}})
    takes = [(wet, RATE)] * (1 if setting.is_reference else setting.rows)
    with warnings.catch_warnings(action="ignore"):  # of the kinds that are not there
        restored, seconds = _timed(lambda: list(restore_many(takes, prior, only=EFFECT_KINDS)), setting)
    return Trial([wet - restored[-1]], seconds)


def training(setting: Setting) -> Trial:
    """`train`, with the state sharded over the devices, and resumed from a checkpoint after its first step."""
    compute = {"precision": setting.precision, "fsdp": 0, "accumulate": setting.rows if setting.is_reference else 1}
    settings = {"batch": setting.rows, "compute": compute, "network": setting.sizes | {"frames": setting.frames}}
    settings |= {"codec.name": "mel", "log": {"every": 1, "validation_examples": 1, "previews": 0}}
    records: list[Record] = []
    with scratch_folder() as folder:
        write_audio(folder / "dry" / "phrase.wav", sung_phrase(6.0, RATE), RATE)
        for steps in (TRAINED_STEPS,) if setting.is_reference else (1, TRAINED_STEPS):
            overrides = settings | {"steps": steps}
            train_prior(folder / "dry", folder / "prior", "paper", overrides, callback=lambda x, _: records.append(x))
    figures = [np.array([record[name] for record in records]) for name in ("loss", "gradient_norm")]
    return Trial(figures, 1 / records[-2]["steps_per_second"], 3 * _flops(setting))


TRIALS = {"fft": fft, "denoiser": denoiser, "m2l": codec, "sampler": sampler, "restore": bundled, "training": training}


def random_params(shapes: Any, seed: int = 0) -> Any:
    """Draw weights that are never zero or one, scaled to keep the activations near unit size."""
    rng = np.random.default_rng(seed)

    def draw(path: Any, leaf: Any) -> np.ndarray:
        noise = rng.standard_normal(leaf.shape, np.float32)
        if leaf.ndim > 1:
            return noise * np.float32(np.prod(leaf.shape[:-1]) ** -0.5)
        return 0.1 * noise + (path[-1].key != "bias")

    return jax.tree.map_with_path(draw, shapes)
