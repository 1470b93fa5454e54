"""The full-size programs lower for accelerators that this machine need not have. Nothing is compiled or run."""

import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from loudar_jax import load_prior, restore, restore_waveform
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.backend import products
from loudar_jax.codecs.m2l import codec as m2l
from loudar_jax.codecs.m2l.sizes import Sizes
from loudar_jax.codecs.mel import MelCodec
from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.hybrid.losses import Pair, pair_loss
from loudar_jax.hybrid.networks.two_stage import TwoStage
from loudar_jax.hybrid.waveform.calls import Answer
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import FlowDenoiser, parameter_shapes
from loudar_jax.restoration import batching
from loudar_jax.sampling.scheme import restore_latent
from tests.lowering import check_program

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("precision", ["float32", "bfloat16"])]

KEYS = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), 8))


@pytest.fixture(autouse=True)
def as_on_an_accelerator(monkeypatch):
    """Products take their form when they are traced, so nothing that was traced for the CPU may be kept."""
    monkeypatch.setattr(products, "is_cpu", lambda: False)
    jax.clear_caches()
    yield
    jax.clear_caches()


SHARDED_TRAINING = """
import sys, jax
from loudar_jax import load_config
from loudar_jax.backend import products
from loudar_jax.training.model import make_model, spec_of
from loudar_jax.training.cluster.sharding import make_mesh
from loudar_jax.training.step import Trainer

products.is_cpu = lambda: False
compute = {"precision": sys.argv[1], "remat": True, "fsdp": 4}
config = load_config("paper", {"compute": compute, "optimizer.name": sys.argv[2], "network.depth": int(sys.argv[3])})
trainer = Trainer(make_model(spec_of(config), config.compute), config, make_mesh(config))
assert {leaf.dtype.name for leaf in jax.tree.leaves(trainer.template.params)} == {"float32"}
batch = jax.ShapeDtypeStruct((16, 1, 128, 64), "float32")
print(jax.export.export(trainer.step, platforms=["tpu", "cuda"])(trainer.template, batch).mlir_module())
"""


def check_lowering(function, precision, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["tpu", "cuda"])(*arguments).mlir_module()
    check_program(text, precision)


def test_the_sampler(precision):
    network = DiT(precision=precision)
    denoise = Partial(FlowDenoiser(network, 128), parameter_shapes(network, 64, False))
    z_y = jax.ShapeDtypeStruct((8, 128, 64), jnp.float32)
    check_lowering(jax.vmap(restore_latent, (0, 0, None)), precision, KEYS, z_y, denoise)


def test_the_whole_default_restore(precision):
    prior, takes = load_prior("voice").with_settings({"precision": precision}), jnp.zeros((8, 96_000, 2))
    check_lowering(jax.vmap(restore_waveform, (0, 0, None)), precision, KEYS, takes, prior)


def test_every_program_that_the_command_runs(precision, monkeypatch):
    """`restore` is called, and each batch that it would run is exported instead."""
    texts = {}

    def exporting(self, program, lock, shared, calls):
        rows = jax.tree.map(lambda leaf: np.stack([leaf] * 2), calls[0].row)
        function = batching._over_rows(calls[0].function, self._mesh, calls[0].is_heavy, calls[0].is_brief)
        texts[function.__name__] = jax.export.export(function, platforms=["tpu", "cuda"])(shared, rows).mlir_module()
        if function.__name__ in ("_listen", "_gram"):  # They decide how the rest is grouped.
            return compute(self, program, lock, shared, calls)
        return [Answer(jax.tree.map(lambda leaf: leaf + np.float32(1e-3), call.otherwise)) for call in calls]

    compute, phrase = batching.Batcher._compute, sung_phrase(2.0, 44_100)
    monkeypatch.setattr(batching.Batcher, "_compute", exporting)
    prior = load_prior("voice").with_settings({"precision": precision})
    with pytest.warns(UserWarning, match="removed no"):
        restore(np.stack([phrase, 0.5 * phrase], axis=1), 44_100, prior, only=EFFECT_KINDS)
    stages = {f"undo_{stage.name}" for stage in prior.plan().unguided + prior.plan().guided}
    assert texts.keys() == stages | {"_listen", "_gram", "_encode", "_estimate", "_decode", "measure_block"}
    check_program("\n".join(texts.values()), precision)


@pytest.mark.parametrize(("optimizer", "depth"), [("adamw", "16"), ("muon", "2")])
def test_the_training_step_on_eight_devices(precision, optimizer, depth):
    command, environment = (
        [sys.executable, "-c", SHARDED_TRAINING, precision, optimizer, depth],
        os.environ | {"JAX_NUM_CPU_DEVICES": "8"},
    )
    text = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert "num_partitions = 8" in text
    check_program(text, precision, muon=optimizer == "muon")


def test_m2l(precision):
    codec = m2l.M2LCodec(m2l.parameter_shapes(Sizes()), precision=precision)
    clips = jax.ShapeDtypeStruct((8, 526_080), jnp.float32)

    def round_trip(key, mono, codec):
        return codec.decode(codec.encode(mono), key, mono)

    check_lowering(jax.vmap(round_trip, (0, 0, None)), precision, KEYS, clips, codec)


def test_the_mel_codec(precision):
    """It is always exact."""
    codec = MelCodec().with_precision(precision)

    def round_trip(key, audio):
        z = codec.encode_segment(audio, 0.0)
        return codec.decode_segment(audio, z, -z, key), codec.decode(z, key)

    segments = jax.ShapeDtypeStruct((8, codec.samples_for(384), 2), jnp.float32)
    check_lowering(jax.vmap(round_trip), "float32", KEYS, segments)


def test_the_two_stage_network_and_its_gradient(precision):
    network = TwoStage(precision=precision)
    audio = jax.ShapeDtypeStruct((MelCodec().samples_for(256),), jnp.float32)
    pair = Pair(audio, audio, audio, jax.ShapeDtypeStruct((256, 128), jnp.float32))
    check_lowering(jax.grad(partial(pair_loss, network)), precision, parameter_shapes(network, 128, False), pair)
