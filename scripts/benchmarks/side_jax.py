"""Our side of paper_system.py. It draws the weights, and leaves them in the run's folder for the peer."""

import itertools
import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict
from jax.tree_util import Partial
from safetensors.numpy import save_file

import loudar_jax as lj
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.backend.cpu import keep_freed_memory, low_memory_options, reuse_training_memory
from loudar_jax.backend.operations import einsum
from loudar_jax.codecs.m2l import codec as m2l
from loudar_jax.codecs.m2l.sizes import Sizes
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import FlowDenoiser, parameter_shapes
from loudar_jax.priors.convert.m2l_release import SIZE_NAMES, released_names
from loudar_jax.priors.convert.stable_audio import released_name
from loudar_jax.restoration.demo import RATE, in_a_hall
from loudar_jax.sampling.loop import Fit
from loudar_jax.sampling.scheme import restore_latent
from loudar_jax.sampling.state import Solver, unchanged
from loudar_jax.training.cluster.sharding import make_mesh
from loudar_jax.training.config import load_config
from loudar_jax.training.model import make_model, spec_of
from loudar_jax.training.step import Trainer

Setup = dict[str, Any]
Variants = dict[str, tuple[Callable[[], Any], float]]

STEPS_A_RUN, M_STEPS_A_RUN = 10, 100
TINY_M2L = Sizes(64, 8, (1, 2), (1, 1), (0, 1), (1, 1), (0, 1), (0,), 16, 1, 64, 8)


def describe() -> dict[str, str]:
    return {"version": jax.__version__, "device": jax.devices()[0].device_kind}


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def compiled(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    function, arguments = jax.jit(function, compiler_options=low_memory_options()), jax.device_put(arguments)
    return lambda: jax.block_until_ready(function(*arguments))


def shared_params(setup: Setup, name: str, shapes: Any, name_of: Callable[[str], str]) -> Any:
    """Drawn twice, so that the peer's copy does not count as our memory."""

    def drawn(keep: Callable[[np.ndarray], Any]) -> Any:
        rng = np.random.default_rng(0)
        return jax.tree.map(lambda leaf: keep(0.03 * rng.standard_normal(leaf.shape, np.float32)), shapes)

    tensors = {name_of(path): value for path, value in flatten_dict(drawn(lambda x: x.T.copy()), sep="/").items()}
    save_file(tensors, setup["folder"] / f"{name}.safetensors")
    del tensors
    return drawn(jax.device_put)


def denoisers(setup: Setup) -> dict[str, Partial]:
    network = DiT(64, setup["width"], setup["depth"], setup["heads"])
    params = shared_params(setup, "dit", parameter_shapes(network, 64, False), released_name)
    return {name: Partial(FlowDenoiser(network.clone(precision=name)), params) for name in setup["precisions"]}


def autoencoder(setup: Setup) -> m2l.M2LCodec:
    sizes = TINY_M2L if setup["tiny"] else Sizes()
    (setup["folder"] / "m2l.json").write_text(json.dumps({key: asdict(sizes)[n] for key, n in SIZE_NAMES.items()}))
    return m2l.M2LCodec(shared_params(setup, "m2l", m2l.parameter_shapes(sizes), released_names(sizes)), sizes=sizes)


def matmul(setup: Setup) -> Variants:
    a = noise(setup["matrix"], setup["matrix"])
    names = dict.fromkeys(["float32", *setup["precisions"]])
    return {name: (compiled(partial(einsum, "ij,jk->ik", precision=name), a, a), 1) for name in names}


def restore(setup: Setup) -> Variants:
    """From arrays to arrays, as the command does between reading and writing."""
    keep_freed_memory()
    seconds = 2 if setup["tiny"] else 6
    clips = [(in_a_hall(sung_phrase(seconds, RATE, seed=seed % 4)), RATE) for seed in range(max(setup["batches"]))]
    priors = {name: lj.load_prior("voice").with_settings({"precision": name}) for name in setup["precisions"]}
    return {
        f"{name}, batch {len(clips)}": (lambda prior=prior: list(lj.restore_many(clips, prior)), seconds * len(clips))
        for name, prior in priors.items()
    }


def step(setup: Setup) -> Variants:
    keep_freed_memory()  # as the command does

    def run(keys: jax.Array, z_y: jax.Array, denoise: Partial) -> jax.Array:
        restore = partial(restore_latent, denoise=denoise, steps=STEPS_A_RUN)
        return (jax.vmap(restore)(keys, z_y) if len(z_y) > 1 else restore(keys[0], z_y[0])).z0  # as the command does

    return {
        f"{precision}, batch {batch}": (
            compiled(run, jax.random.split(jax.random.key(0), batch), noise(batch, setup["frames"], 64), denoise),
            STEPS_A_RUN * batch,
        )
        for precision, denoise in denoisers(setup).items()
        for batch in setup["batches"]
    }


def inner(setup: Setup) -> Variants:
    def run(key: jax.Array, z0: jax.Array, z_y: jax.Array) -> Fit:
        only_fits = Solver(unchanged, lambda state, level, m_step: m_step(state, z0, state.z, level.sigma))
        return restore_latent(key, z_y, lambda z, sigma: z, solver=only_fits, steps=M_STEPS_A_RUN)

    return {"float32": (compiled(run, jax.random.key(0), *noise(2, setup["frames"], 64)), M_STEPS_A_RUN)}


def codec(setup: Setup) -> Variants:
    model = autoencoder(setup)
    mono = 0.1 * noise(model.samples_for(setup["codec_frames"]))
    run = compiled(lambda model, mono, key: model.decode(model.encode(mono), key), model, mono, jax.random.key(0))
    return {"float32": (run, len(mono) / 48_000)}


def clip(setup: Setup) -> Variants:
    def run(model: m2l.M2LCodec, denoise: Partial, mono: jax.Array, key: jax.Array) -> jax.Array:
        return model.decode(restore_latent(key, model.encode(mono), denoise, steps=setup["steps"]).z0, key)

    model, denoise = autoencoder(setup), denoisers({**setup, "precisions": ["float32"]})["float32"]
    mono = 0.1 * noise(model.samples_for(setup["frames"]))
    return {"float32": (compiled(run, model, denoise, mono, jax.random.key(0)), 1)}


def train(setup: Setup) -> Variants:
    keep_freed_memory()
    reuse_training_memory()  # as the command does
    batch = jax.device_put(noise(setup["train_batch"], 1, setup["frames"], 64))
    state = None  # one for all the variants, as the peer has

    def stepper(precision: str, parts: int) -> Callable[[], None]:
        nonlocal state
        settings = {f"network.{name}": setup[name] for name in ("width", "depth", "heads", "frames")}
        settings |= {"batch": len(batch), "compute.precision": precision, "compute.accumulate": parts}
        config = load_config("paper", settings)
        trainer = Trainer(make_model(spec_of(config), config.compute), config, make_mesh(config, jax.devices()[:1]))
        state = state or trainer.init(denoisers({**setup, "precisions": ["float32"]})["float32"].args[0])

        def run() -> None:
            nonlocal state
            state, _ = jax.block_until_ready(trainer.step(state, batch))

        return run

    choices = itertools.product(setup["precisions"], setup["parts"])
    return {f"{precision}, parts {parts}": (stepper(precision, parts), 1) for precision, parts in choices}
