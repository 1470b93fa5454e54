import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import safetensors.numpy

from loudar_jax.errors import LoudarError
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import FlowDenoiser
from loudar_jax.priors.codec_files import CODEC_FILE
from loudar_jax.priors.convert.checkpoint import Reading, choose_reading, denoising_errors, possible_readings
from loudar_jax.priors.convert.stable_audio import ImportedDiT, read_dit
from loudar_jax.priors.folder import read_spec
from loudar_jax.priors.loading import load_prior
from tests.checkpoints import dit_params, dit_state, write_checkpoint, write_release
from tests.stand_in_hub import hub  # noqa: F401
from tests.tiny_m2l import tiny_m2l

pytestmark = pytest.mark.usefixtures("hub")


@pytest.fixture
def codec(tmp_path):
    return write_release(tmp_path / "codec", tiny_m2l())


@pytest.fixture
def checkpoint(tmp_path):
    return write_checkpoint(tmp_path / "model.pt", {"network": dit_state(dit_params(seed=1)), "ema": dit_state()})


def test_a_converted_prior_has_the_ema_weights_and_works_offline(loudar, tmp_path, checkpoint, codec, hub):  # noqa: F811
    outcome = loudar("convert", checkpoint, "-o", tmp_path / "prior", "--codec", codec)
    assert outcome.status == 0
    assert "hardly denoises" in outcome.stderr
    assert "width 64, depth 1, heads=2 sign=-1 time_input=t." in outcome.stderr
    shutil.rmtree(codec)
    prior = load_prior(tmp_path / "prior")
    jax.tree.map(np.testing.assert_array_equal, prior.weights["network"], dit_params())
    assert (prior.codec.name, prior.sample_rate, prior.sampler["inner_steps"]) == ("m2l", 48_000, 10)
    assert not hub.requests


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_sign_is_measured(loudar, tmp_path, codec, sign):
    params = jax.tree.map(np.zeros_like, dit_params())
    params["project_in"]["kernel"], params["project_out"]["kernel"] = np.eye(64), sign * np.eye(64)
    checkpoint = write_checkpoint(tmp_path / "model.pt", dit_state(params))
    loudar("convert", checkpoint, "-o", tmp_path / "prior", "--codec", codec)
    network = read_spec(tmp_path / "prior").networks["network"]
    assert (network.sign, network.time_input, network.heads) == (sign, "t", 2)


@pytest.mark.parametrize(
    ("errors", "chosen"), [([0.5, 0.48, 2], 0), ([0.5, 0.3, 2], 1), ([2, 0.31, 0.3], 1), ([3, 1.1, np.inf], 0)]
)
def test_our_reading_gives_way_only_to_a_clearly_better_one(errors, chosen):
    readings = possible_readings([16], -1, None)
    assert choose_reading(dict(zip(readings, errors, strict=True))) == readings[chosen]


@pytest.mark.slow
def test_the_reading_of_a_trained_network_is_found():
    truth = Reading(heads=2, sign=1, time_input="log")
    network, optimizer = DiT(8, 32, 1, 2), optax.adam(optax.cosine_decay_schedule(1e-2, 400))
    denoiser = FlowDenoiser(network, None, truth.sign, truth.time_input)

    def clean(key):
        return jax.random.normal(key, (16, 1)) * jnp.ones((1, 8))

    def loss(params, key):
        clean_key, time_key, noise_key = jax.random.split(key, 3)
        z0, t = clean(clean_key), jax.random.uniform(time_key, minval=0.1, maxval=0.9)
        sigma = t / (1 - t)
        return jnp.mean((denoiser(params, z0 + sigma * jax.random.normal(noise_key, z0.shape), sigma) - z0) ** 2) / t**2

    def update(carry, keys):
        params, moments = carry
        gradient = jax.grad(lambda params: jax.vmap(loss, (None, 0))(params, keys).mean())(params)
        updates, moments = optimizer.update(gradient, moments)
        return (optax.apply_updates(params, updates), moments), None

    @jax.jit
    def train(key):
        params = network.init(key, clean(key), 0.5)["params"]
        return jax.lax.scan(update, (params, optimizer.init(params)), jax.random.split(key, (400, 8)))[0][0]

    dit = ImportedDiT(train(jax.random.key(0)), 8, 32, 1, [2])
    assert choose_reading(denoising_errors(dit, possible_readings([2], 0, ""), clean(jax.random.key(1)))) == truth


def test_without_the_codec_nothing_is_measured(loudar, tmp_path, checkpoint, hub):  # noqa: F811
    hub.go_offline()
    settings = "--set", "recipe=released", "--set", "heads=1", "--set", "codec=lin-cae", "--set", "sign=1"
    outcome = loudar("convert", checkpoint, "-o", tmp_path / "prior", *settings)
    assert outcome.status == 0
    assert "nothing can be measured" in outcome.stderr
    spec = read_spec(tmp_path / "prior")
    assert (spec.codec.name, spec.sampler.inner_steps) == ("lin-cae", 1)
    assert (spec.networks["network"].heads, spec.networks["network"].sign) == (1, 1)
    assert "not checked" in (tmp_path / "prior" / "README.md").read_text()


def test_nothing_is_replaced_unasked(loudar, tmp_path, checkpoint, codec, hub):  # noqa: F811
    prior = tmp_path / "prior"
    assert loudar("convert", checkpoint, "-o", codec, "--overwrite").status == 2
    assert loudar("convert", checkpoint, "-o", prior, "--codec", codec).status == 0
    assert "--overwrite" in loudar("convert", checkpoint, "-o", prior, "--codec", codec).stderr
    (prior / "notes.txt").write_text("mine")
    hub.go_offline()
    assert loudar("convert", checkpoint, "-o", prior, "--overwrite", "--set", "codec=lin-cae").status == 0
    assert (prior / "notes.txt").exists()
    assert not (prior / CODEC_FILE).exists()


@pytest.mark.parametrize(
    "setting", ["sign=2", "time_input=sigma", "heads=5", "frames=0", "sample_rate=4", "recipe=mel", "codec=x", "a=1"]
)
def test_wrong_settings_leave_no_folder(loudar, tmp_path, checkpoint, codec, setting):
    outcome = loudar("convert", checkpoint, "-o", tmp_path / "prior", "--codec", codec, "--set", setting)
    assert (outcome.status, outcome.stderr.count("\n")) == (2, 1)
    assert not (tmp_path / "prior").exists()


def test_a_network_for_another_codec(loudar, tmp_path, codec):
    checkpoint = write_checkpoint(tmp_path / "model.pt", dit_state(dit_params(channels=32)))
    assert "takes 32 channels" in loudar("convert", checkpoint, "-o", tmp_path / "prior", "--codec", codec).stderr


def test_the_moving_average_of_a_lightning_file_is_found_under_its_prefix(tmp_path):
    state = dit_state(dit_params(seed=1), "diffusion.model.model.") | dit_state(prefix="diffusion_ema.ema_model.model.")
    state |= {"diffusion_ema.step": np.zeros(1), "diffusion.pretransform.model.weight": np.zeros(3)}
    safetensors.numpy.save_file({key: value.copy() for key, value in state.items()}, tmp_path / "model.safetensors")
    for path in write_checkpoint(tmp_path / "model.ckpt", {"state_dict": state}), tmp_path / "model.safetensors":
        jax.tree.map(np.testing.assert_array_equal, read_dit(path).params, dit_params())


@pytest.mark.parametrize(("pairs", "heads"), [(16, [4, 2]), (32, [1])])
def test_sizes_are_inferred(tmp_path, pairs, heads):
    state = dit_state(dit_params(128, 2)) | {"transformer.rotary_pos_emb.inv_freq": np.ones(pairs)}
    assert read_dit(write_checkpoint(tmp_path / "model.pt", state))[1:] == (64, 128, 2, heads)


@pytest.mark.parametrize("name", ["to_cond_embed.0.weight", "transformer.layers.0.pre_norm.beta"])
def test_weights_that_would_be_lost_are_refused(tmp_path, name):
    with pytest.raises(LoudarError, match=f"1 unexpected: {name}"):
        read_dit(write_checkpoint(tmp_path / "model.pt", dit_state() | {name: np.ones(64)}))
