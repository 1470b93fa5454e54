"""The content of a new `prior.json`: the settings that suit each codec. They also fill what an edited file lacks."""

import copy
from collections.abc import Mapping
from typing import Any

from loudar_jax.codecs import mel
from loudar_jax.errors import UsageError
from loudar_jax.operators.low_rank import low_rank
from loudar_jax.priors.registry import defaults_of
from loudar_jax.sampling.optimizer import LEARNING_RATE, WEIGHT_DECAY
from loudar_jax.sampling.scheme import Scheme
from loudar_jax.settings import Settings

FORMAT_VERSION = 3  # adds the inverses, the learned codec, and networks that can be told what to keep
M2L_CHANNELS = 64

_OF_THE_SCHEME = ("steps", "inner_steps", "sigma_max", "sigma_min", "rho", "churn", "zeta", "start", "readout_steps")
_PAPER: Settings = {
    "segment": {"frames": 128, "context": 16, "fade": 4},
    "repair": None,
    "operator": {"name": "low_rank", **defaults_of(low_rank)},
    "sampler": {
        **{name: getattr(Scheme, name) for name in _OF_THE_SCHEME},
        "learning_rate": LEARNING_RATE,
        "residual_learning_rate": LEARNING_RATE,
        "weight_decay": WEIGHT_DECAY,
        "loss": "absolute",
        "guidance": "normalised",
        "readout": "denoised",
    },
}

RECIPES: dict[str, Settings] = {
    "paper": _PAPER,
    # What the authors ship with their guitar weights.
    "released": {
        **_PAPER,
        "sampler": {
            **_PAPER["sampler"],
            "inner_steps": 1,
            "learning_rate": 1e-3,
            "residual_learning_rate": 1e-3,
            "weight_decay": 0.1,
        },
    },
    # For a small prior over the learned codec. docs/paper-system.md says why the paper's settings do not suit one.
    "learned": {
        **_PAPER,
        "segment": {"frames": 128, "context": 24, "fade": 6},
        "operator": {**_PAPER["operator"], "kernel": 1},
        "sampler": {
            **_PAPER["sampler"],
            "steps": 24,
            "inner_steps": 5,
            "sigma_max": 2.5,
            "sigma_min": 0.15,
            "churn": 10.0,
            "zeta": 1.5,
            "learning_rate": 1.5e-3,
            "residual_learning_rate": 8e-4,
            "start": "recording",
            "loss": "smooth",
            "readout": "unexplained",
            "readout_steps": 8,
        },
    },
    "mel": {
        "segment": {"frames": 384, "context": 96, "fade": 16},
        "repair": {"clipping": True, "echoes": True},
        "operator": {"name": "spectral", "eq_penalty": 3000.0, "compression_penalty": 300.0, "shape_penalty": 100.0},
        "sampler": {
            "steps": 20,
            "inner_steps": 5,
            "sigma_max": 3.0,
            "sigma_min": 0.25,
            "rho": 7.0,
            "churn": 8.0,
            "zeta": 0.4,
            "learning_rate": 0.12,
            "residual_learning_rate": 0.0,
            "weight_decay": 0.0,
            "start": "recording",
            "loss": "smooth",
            "guidance": "direct_sound",
            "readout": "unexplained",
            "readout_steps": 8,
        },
    },
}

# What `--fast` changes in the sampler of a diffusion prior.
FAST: dict[str, Settings] = {
    "mel": {"steps": 6, "inner_steps": 8, "readout_steps": 2},
    "learned": {"steps": 12, "inner_steps": 10, "readout_steps": 4},
    "paper": {"steps": 40, "sigma_max": 4.0, "sigma_min": 0.02, "start": "recording"},
}

_SUITABLE = {"mel": ["mel"], "learned": ["learned", "paper", "released"]}
_HYBRID: Settings = {"mode": "both"}

# The supervised kinds fit no operator.
_SUPERVISED_SAMPLERS: dict[str, Settings] = {
    "conditional": {"steps": 50, "sigma_max": 30.0, "sigma_min": 0.01, "rho": 7.0, "churn": 0.0},
    "regressor": {},
    "codec": {},
}


def recipe_of(kind: str, codec: str | None, recipe: str | None = None) -> Settings:
    suitable = _SUITABLE.get(str(codec), ["paper", "released"])
    if recipe and recipe not in suitable:
        raise UsageError(f"recipe: the {codec} codec takes {' or '.join(suitable)}, got {recipe!r}.")
    settings = copy.deepcopy(RECIPES[recipe or suitable[0]])
    if kind in _SUPERVISED_SAMPLERS:
        settings.update(operator=None, repair=None, sampler=dict(_SUPERVISED_SAMPLERS[kind]))
    return {"sample_rate": mel.RATE, **settings}


def new_spec(*, kind: str, codec: str, network: Mapping[str, Any], recipe: str | None = None) -> Settings:
    """`network` gives the DiT's width, depth, heads and training length in frames, and may set its other keys."""
    channels = mel.BANDS if codec == mel.MelCodec.name else M2L_CHANNELS
    spec = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "codec": {"name": codec},
        "level": {"rule": "loudest_400ms", "rms_db": -18.0},
        "precision": "auto",
        "networks": {
            "network": {"architecture": "dit", "channels": channels, "sign": -1, "time_input": "t", **network}
        },
        **recipe_of(kind, codec, recipe),
    }
    return spec


def with_refiner(spec: Settings, network: Mapping[str, Any]) -> Settings:
    """A hybrid of this diffusion prior and a supervised network, of the given architecture and sizes."""
    if spec["codec"]["name"] != "mel" or spec["kind"] not in ("diffusion", "hybrid"):
        given = f"a {spec['kind']} prior on {spec['codec']['name']}"
        raise UsageError(f"kind: a hybrid is built on a diffusion prior on the mel codec, not {given}.")
    networks = {**spec["networks"], "refiner": {"channels": mel.BANDS, **network}}
    return copy.deepcopy({**spec, "kind": "hybrid", "networks": networks, "hybrid": spec.get("hybrid", _HYBRID)})
