"""Fit the listener to the shards, and set each effect's threshold on the held-out ones."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from safetensors.numpy import save

from listener_training.examples import Labels
from listener_training.sources import KINDS
from loudar_jax.hybrid.cues import BANDS, Cues
from loudar_jax.hybrid.listener import EFFECTS, SOUNDS, decide, summarise
from loudar_jax.storage.atomic import atomic_file

Weights = dict[str, Array]

BATCH, WIDTH, WEIGHT_DECAY = 32, 64, 0.3
OVER_TIME = "moments", "frames", "notes", "phrases"  # the layers that Muon trains. Adam trains the rest
# With few examples the network would learn them by heart. Each effect shows in few statistics, hence the sparsity.
DROPPED, FRAMES_DROPPED, NOISE, SPARSITY = 0.12, 0.25, 0.3, 3e-4
# A threshold is as low as this share of false alarms in plain dry takes allows. There an alarm costs little but time,
# since a stage must still pass its own test and the network is gentle. The other kinds fool both.
ALARMS = dict.fromkeys(EFFECTS, 0.025) | dict.fromkeys(EFFECTS[EFFECTS.index("reverb") :], 0.07) | {"any": 0.2}
LOWEST_THRESHOLD = -3.5  # a chance of 3%
PLAIN_KINDS, HARD_WEIGHT = ("voice", "gated", "guitar", "harmony"), 15.0  # of a dry take of any other kind


def read(folder: Path, side: str) -> tuple[Cues, Labels]:
    shards = [list(np.load(path).values()) for path in sorted(folder.glob(f"{side}-*.npz"))]
    if not shards:
        raise SystemExit(f"{folder}: holds no {side} shards. Render more examples.")
    columns = [np.concatenate(column) for column in zip(*shards, strict=True)]
    return Cues(*columns[: len(Cues._fields)]), Labels(*columns[len(Cues._fields) :])


def scales(cues: Cues) -> dict[str, np.ndarray]:
    """The mean and spread of each cue where there is sound, rounded as they will be stored."""
    quick, slow, live, whole = (each[-2000:] for each in cues)
    rows = {"quick": quick[:, ::4][live > 0], "slow": slow[live > 0], "whole": whole}
    means = {f"{name}.mean": each.mean(axis=0, dtype=float) for name, each in rows.items()}
    spreads = {f"{name}.spread": each.std(axis=0, dtype=float) + 0.01 for name, each in rows.items()}
    return {name: each.astype(np.float16).astype(np.float32) for name, each in (means | spreads).items()}


def initial(rng: np.random.Generator, cues: Cues) -> dict[str, np.ndarray]:
    shapes = {
        "moments": (2 * cues.quick.shape[-1], 48),
        "frames": (2 * 48 + cues.slow.shape[-1], WIDTH),
        "notes": (4 * WIDTH, WIDTH),
        "phrases": (3 * WIDTH, WIDTH),
        "statistics": (cues.whole.shape[-1] + cues.slow.shape[-1], 256),
        "evidence": (6 * WIDTH + 256, 256),
        "verdicts": (256, len(SOUNDS) + len(EFFECTS)),
    }
    kernels = {name: rng.normal(0, shape[0] ** -0.5, shape).astype(np.float32) for name, shape in shapes.items()}
    kernels["statistics"] *= 0.3
    biases = {f"{name}.bias": np.zeros(shape[1], np.float32) for name, shape in shapes.items()}
    biases["verdicts.bias"][len(SOUNDS) : -1] = -2.5
    return kernels | biases


def _varied(key: Array, cues: Cues) -> Cues:
    """In another colour, which keeps the network from knowing a performer by theirs."""
    knots = 0.5 * jax.random.normal(key, (6,))
    colour = jnp.interp(np.linspace(0, 5, BANDS), np.arange(6), knots)
    return cues._replace(quick=cues.quick + jnp.pad(colour, (0, cues.quick.shape[1] - BANDS)))


def _plain(labels: Labels) -> Array:
    return jnp.isin(labels.kind, jnp.array([list(KINDS).index(kind) for kind in PLAIN_KINDS]))


def _dropped(key: Array, x: Array, share: float, shape: tuple[int, ...]) -> Array:
    return x * jax.random.bernoulli(key, 1 - share, shape) / (1 - share)


def _loss(weights: Weights, key: Array, cues: Cues, labels: Labels) -> Array:
    cues, labels = jax.tree.map(jnp.float32, (cues, labels))
    keys = jax.random.split(key, 5)
    frames, whole = summarise(weights, _varied(keys[0], cues))
    frames = _dropped(keys[1], _dropped(keys[2], frames, DROPPED, frames.shape), FRAMES_DROPPED, ())
    whole = _dropped(keys[3], whole + NOISE * jax.random.normal(keys[4], whole.shape), DROPPED, whole.shape)
    sounds, effects = jnp.split(decide(weights, frames, whole), [len(SOUNDS)])
    wanted = optax.smooth_labels(jax.nn.one_hot(labels.sound.astype(int), len(SOUNDS)), 0.02)
    weight = labels.weight * jnp.where(~_plain(labels) & (labels.present[-1] == 0), HARD_WEIGHT, 1)
    errors = optax.sigmoid_binary_cross_entropy(effects, labels.present) * weight
    return 0.5 * optax.softmax_cross_entropy(sounds, wanted) + errors.sum() + errors[-1]  # "any" counts twice


def fit(cues: Cues, labels: Labels, steps: int) -> dict[str, np.ndarray]:
    rng, fixed = np.random.default_rng(0), scales(cues)
    weights, rate = initial(rng, cues), optax.warmup_cosine_decay_schedule(0, 2e-3, steps // 20, steps)
    matrices = {name: optax.contrib.MuonDimensionNumbers() if name in OVER_TIME else None for name in weights}
    decays = {"weight_decay": WEIGHT_DECAY, "adam_weight_decay": WEIGHT_DECAY}
    muon = optax.contrib.muon(rate, consistent_rms=0.2, muon_weight_dimension_numbers=matrices, **decays)
    optimizer = optax.chain(optax.clip_by_global_norm(3), muon)

    def loss(weights: Weights, key: Array, *batch: tuple) -> Array:
        losses = jax.vmap(_loss, (None, 0, 0, 0))(weights | fixed, jax.random.split(key, BATCH), *batch)
        return losses.mean() + SPARSITY * jnp.abs(weights["statistics"]).sum()

    @jax.jit
    def step(weights: Weights, state: optax.OptState, number: int, *batch: tuple) -> tuple:
        value, gradient = jax.value_and_grad(loss)(weights, jax.random.key(number), *batch)
        updates, state = optimizer.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, value

    state, values = optimizer.init(weights), []
    for number in range(1, steps + 1):
        rows = rng.integers(len(labels.kind), size=BATCH)
        batch = Cues(*(each[rows] for each in cues)), Labels(*(each[rows] for each in labels))
        weights, state, value = step(weights, state, number, *batch)
        values.append(float(value))
        if number % 500 == 0:
            print(f"Step {number}: loss {np.mean(values[-500:]):.3f}", flush=True)
    return jax.device_get(weights) | fixed


def verdicts(weights: dict[str, np.ndarray], cues: Cues) -> list[np.ndarray]:
    def one(cues: Cues) -> Array:
        return decide(weights, *summarise(weights, jax.tree.map(jnp.float32, cues)))

    return np.split(np.asarray(jax.lax.map(one, cues)), [len(SOUNDS)], axis=1)


def _dry(labels: Labels) -> np.ndarray:
    return (labels.weight[:, -1] > 0) & (labels.present[:, -1] == 0)


def thresholds(effects: np.ndarray, labels: Labels) -> np.ndarray:
    plain = effects[_dry(labels) & np.asarray(_plain(labels))]
    found = [np.quantile(plain[:, k], 1 - ALARMS[name]) for k, name in enumerate(EFFECTS)]
    return np.maximum(found, LOWEST_THRESHOLD)


def report(sounds: np.ndarray, heard: np.ndarray, labels: Labels) -> None:
    sure, present, dry = labels.weight == 1, labels.present > 0, _dry(labels)
    print(f"Of {len(dry)} held-out examples, heard: where plain, in dry takes, and under other effects")
    for k, name in enumerate(EFFECTS):
        groups = sure[:, k] & present[:, k], dry, present[:, -1] & ~present[:, k] & (labels.weight[:, k] > 0)
        print(f"{name:14}", *(f"{heard[rows, k].sum() / max(rows.sum(), 1):7.1%} of {rows.sum():4}" for rows in groups))
    print('By kind: the right sound, "any" in dry takes, a stage in dry takes, and "any" where plain')
    for k, name in enumerate(KINDS):
        own, right = labels.kind == k, sounds.argmax(axis=1) == labels.sound
        staged = heard[:, : EFFECTS.index("reverb")].any(axis=1)
        groups = right[own], heard[own & dry, -1], staged[own & dry], heard[own & sure[:, -1] & present[:, -1], -1]
        print(f"{name:14}", *(f"{each.sum() / max(len(each), 1):7.1%} of {len(each):4}" for each in groups))


def train(folder: Path, output: Path, steps: int) -> None:
    (cues, labels), training = read(folder, "held_out"), read(folder, "training")
    print(f"Training on {len(training[1].kind)} examples", flush=True)
    weights = fit(*training, steps)
    sounds, effects = verdicts(weights, cues)
    chosen = thresholds(effects, labels)
    weights["verdicts.bias"] = weights["verdicts.bias"] - np.r_[np.zeros(len(SOUNDS)), chosen]
    with atomic_file(output) as temporary:
        temporary.write_bytes(save({name: weight.astype(np.float16) for name, weight in weights.items()}))
    print("Thresholds:", chosen.round(1))
    report(sounds, effects > chosen, labels)
