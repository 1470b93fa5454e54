"""From the plain settings in `prior.json` to the objects that the core takes."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import flax.linen as nn
import optax

from loudar_jax.errors import UsageError
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import TIME_INPUTS, FlowDenoiser
from loudar_jax.models.unet import UNet
from loudar_jax.numerics import resolve_precision
from loudar_jax.operators.low_rank import low_rank
from loudar_jax.operators.operator import Operator
from loudar_jax.operators.spectral import spectral
from loudar_jax.sampling import rules
from loudar_jax.sampling.scheme import Scheme
from loudar_jax.settings import Settings

T = TypeVar("T")

ARCHITECTURES: dict[str, Callable[..., nn.Module]] = {"dit": DiT, "unet": UNet}
OPERATORS: dict[str, Callable[..., Operator]] = {"low_rank": low_rank, "spectral": spectral}
M_STEP_LOSSES = {"absolute": rules.absolute_error, "smooth": rules.smooth_error}
GUIDANCE = {"normalised": rules.normalised_guidance, "direct_sound": rules.direct_sound_guidance}
READOUTS = {"denoised": rules.denoised, "unexplained": rules.unexplained}


def choose(options: Mapping[Any, T], name: Any, setting: str) -> T:
    if name not in options:
        raise UsageError(f"{setting}: expected one of {', '.join(map(str, options))}, got {name!r}.")
    return options[name]


def build_mode(spec: Settings) -> str:
    """What restores: "blind" EM, a "supervised" network, or "both"."""
    if spec["kind"] != "hybrid":
        return "blind" if spec["kind"] == "diffusion" else "supervised"
    return choose({mode: mode for mode in ("both", "blind", "supervised")}, spec["hybrid"]["mode"], "hybrid.mode")


def build_network(spec: Settings, name: str = "network") -> nn.Module:
    sizes = spec["networks"][name]
    architecture = choose(ARCHITECTURES, sizes["architecture"], "architecture")
    is_regressor = name == "refiner" or spec["kind"] == "regressor"
    if architecture is UNet and not (is_regressor and spec["codec"]["name"] == "mel" and sizes["width"] >= 8):
        raise UsageError("architecture: unet is a regressor on the mel codec, of width 8 or more. Use dit.")
    precision = resolve_precision(spec["precision"])
    return architecture(sizes["channels"], sizes["width"], sizes["depth"], sizes["heads"], precision)


def build_denoiser(spec: Settings) -> FlowDenoiser:
    sizes = spec["networks"]["network"]
    choose(TIME_INPUTS, sizes["time_input"], "time_input")
    choose({-1: None, 1: None}, sizes["sign"], "sign")
    return FlowDenoiser(build_network(spec), sizes["frames"], sizes["sign"], sizes["time_input"])


def build_sampler(spec: Settings) -> Settings:
    """Keywords for `restore_latent`, or for `sample_latent` where the prior fits no operator."""
    sampler = dict(spec["sampler"])
    if sampler and not (0 < sampler["sigma_min"] <= sampler["sigma_max"] and sampler["rho"] > 0 <= sampler["churn"]):
        raise UsageError("sampler: expected 0 < sigma_min ≤ sigma_max, rho above 0, and churn of at least 0.")
    if spec["operator"]:
        options = dict(spec["operator"])
        decay = sampler.pop("weight_decay")
        parts = {
            "operator": optax.adamw(sampler.pop("learning_rate"), weight_decay=decay),
            "residual": optax.adamw(rate, weight_decay=decay)
            if (rate := sampler.pop("residual_learning_rate"))
            else optax.set_to_zero(),
        }
        sampler.update(
            operator=choose(OPERATORS, options.pop("name"), "operator.name")(**options),
            optimizer=optax.partition(parts, {name: name for name in parts}),
            loss=choose(M_STEP_LOSSES, sampler["loss"], "sampler.loss"),
            guidance=choose(GUIDANCE, sampler["guidance"], "sampler.guidance"),
            readout=choose(READOUTS, sampler["readout"], "sampler.readout"),
        )
    Scheme(**sampler)  # refuses impossible values now, before any audio is read
    return sampler
