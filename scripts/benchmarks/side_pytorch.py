"""The peer in scripts/benchmarks/paper_system.py: the paper's loop on the stable-audio-tools DiT and linear-cae.

The weights are frozen, a step makes one forward and one backward pass, and the optimisers are fused.
"""

import contextlib
import copy
import functools
import itertools
import json
import math
from collections.abc import Callable
from typing import Any

import torch
from linear_cae import Autoencoder
from safetensors.torch import load_file
from torch import Tensor, nn

with contextlib.redirect_stdout(None):  # It would print into the table.
    from stable_audio_tools.models.dit import DiffusionTransformer

Setup = dict[str, Any]
Variants = dict[str, tuple[Callable[[], Any], float]]

STEPS_A_RUN, M_STEPS_A_RUN = 4, 100
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
torch.backends.cudnn.allow_tf32 = False  # Our float32 is true float32 too.


def describe() -> dict[str, Any]:
    return {"version": torch.__version__, "device": DEVICE.type, "threads": torch.get_num_threads()}


def waited(function: Callable[..., Any], *arguments: Any) -> Callable[[], None]:
    def run() -> None:
        function(*arguments)
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()

    return run


def with_shared_weights(module: nn.Module, setup: Setup, name: str) -> nn.Module:
    state = module.state_dict()
    for key, value in load_file(setup["folder"] / f"{name}.safetensors").items():
        state[key].copy_(value.reshape(state[key].shape))
    return module.to(DEVICE).eval().requires_grad_(False)


def dit(setup: Setup) -> nn.Module:
    sizes = {"io_channels": 64, "embed_dim": setup["width"], "depth": setup["depth"], "num_heads": setup["heads"]}
    network = DiffusionTransformer(**sizes, diffusion_objective="rectified_flow")
    # By default it saves memory by running every block again in the backward pass.
    network.forward = functools.partial(network.forward, use_checkpointing=False)
    return with_shared_weights(network, setup, "dit")


def autoencoder(setup: Setup) -> nn.Module:
    sizes = json.loads((setup["folder"] / "m2l.json").read_text())
    front_end = {"hop_size": sizes["hop"], "n_fft_factor": 4, "alpha_rescale": 0.65, "beta_rescale": 0.34}
    model = Autoencoder(front_end, sizes, {}, name="m2l").to(DEVICE)
    with_shared_weights(model.generator, setup, "m2l")
    return model


def hiss(model: nn.Module, frames: int) -> Tensor:
    return 0.1 * torch.randn(1, model.get_decoded_size(frames), device=DEVICE)


def modes(setup: Setup) -> dict[str, Callable[[Any], Any]]:
    eager = {"": lambda module: module}
    return eager if setup["no_compile"] else {**eager, ", compiled": lambda m: torch.compile(m, dynamic=False)}


class Fit(nn.Module):
    """The operator and the residual of each clip of a batch. Latents are (clips, channels, frames)."""

    def __init__(self, z_y: Tensor) -> None:
        super().__init__()
        clips, channels, _ = z_y.shape
        self.down = nn.ParameterList(torch.randn(clips, 12, 3 * channels) / math.sqrt(3 * channels) for _ in range(3))
        self.up = nn.ParameterList(0.01 * torch.randn(clips, channels, 12) / math.sqrt(12) for _ in range(3))
        self.bias = nn.ParameterList(torch.zeros(clips, channels, 1) for _ in range(3))
        self.residual, self.z_y = nn.Parameter(torch.zeros_like(z_y)), z_y
        self.optimizer = torch.optim.AdamW(self.to(DEVICE).parameters(), lr=1e-4, weight_decay=1.0, fused=True)

    def forward(self, z: Tensor) -> Tensor:
        """The mismatch between the prediction and the recording."""
        for layer, (down, up, bias) in enumerate(zip(self.down, self.up, self.bias, strict=True)):
            history = torch.cat([nn.functional.pad(z, (lag, -lag)) for lag in range(3)], dim=1)
            change = torch.baddbmm(bias, up, down @ history)
            z = z + (change.relu() if layer < 2 else change)
        return z + self.residual - self.z_y

    def m_step(self, z0: Tensor) -> None:
        for _ in range(10):
            self.optimizer.zero_grad()
            self(z0).abs().sum().backward()
            self.optimizer.step()


def restore(network: Any, dtype: torch.dtype, fit: Fit, z: Tensor, steps: int, churn: float = 20.0) -> Tensor:
    levels = [*(torch.linspace(30 ** (1 / 7), 1e-4 ** (1 / 7), steps) ** 7).tolist(), 0.0]
    for level, following in itertools.pairwise(levels):
        sigma = level * (1 + min(churn / steps, math.sqrt(2) - 1))
        z = (z + math.sqrt(sigma**2 - level**2) * torch.randn_like(z)).requires_grad_()
        x, t = z / (1 + sigma), sigma / (1 + sigma)
        z0 = x - t * network(x.to(dtype), torch.full((len(z),), t, dtype=dtype, device=DEVICE)).float()
        fit.m_step(z0.detach())
        (guidance,) = torch.autograd.grad(fit(z0).square().sum(), z)
        with torch.no_grad():
            guidance /= guidance.square().mean((1, 2), keepdim=True).sqrt()
            z = z + (following - sigma) * ((z - z0) / sigma + 0.3 * guidance)
    return z0.detach()


def from_noise(network: Any, dtype: torch.dtype, z_y: Tensor, steps: int) -> Tensor:
    return restore(network, dtype, Fit(z_y), 30 * torch.randn_like(z_y), steps)


def matmul(setup: Setup) -> Variants:
    a = torch.randn(setup["matrix"], setup["matrix"], device=DEVICE)
    names = dict.fromkeys(["float32", *setup["precisions"]])
    return {name: (waited(torch.mm, *[a.to(getattr(torch, name))] * 2), 1) for name in names}


def step(setup: Setup) -> Variants:
    variants = {}
    for precision in setup["precisions"]:
        dtype = getattr(torch, precision)
        network = dit(setup).to(dtype)
        for (mode, prepare), batch in itertools.product(modes(setup).items(), setup["batches"]):
            z_y = torch.randn(batch, 64, setup["frames"], device=DEVICE)
            run = waited(from_noise, prepare(network), dtype, z_y, STEPS_A_RUN)
            variants[f"{precision}, batch {batch}{mode}"] = run, STEPS_A_RUN * batch
    return variants


def inner(setup: Setup) -> Variants:
    z0, z_y = torch.randn(2, 1, 64, setup["frames"], device=DEVICE)
    fit = Fit(z_y)
    return {"float32": (waited(lambda: [fit.m_step(z0) for _ in range(M_STEPS_A_RUN)]), M_STEPS_A_RUN)}


def codec(setup: Setup) -> Variants:
    plain = autoencoder(setup)
    mono, models = hiss(plain, setup["codec_frames"]), {"float32": plain}
    models["float32, channels last"] = copy.deepcopy(plain).to(memory_format=torch.channels_last)
    if not setup["no_compile"]:
        model = models["float32, compiled"] = copy.deepcopy(plain)
        model.generator.encoder.compile(dynamic=False)
        model.generator.forward_generator = torch.compile(model.generator.forward_generator, dynamic=False)
    run = torch.inference_mode()(lambda model: model.decode(model.encode(mono)))
    return {name: (waited(run, model), mono.shape[1] / 48_000) for name, model in models.items()}


def clip(setup: Setup) -> Variants:
    def run(network: Any) -> Tensor:
        return model.decode(from_noise(network, torch.float32, model.encode(mono), setup["steps"]))

    model, network = autoencoder(setup), dit(setup)
    mono = hiss(model, setup["frames"])
    return {f"float32{mode}": (waited(run, prepare(network)), 1) for mode, prepare in modes(setup).items()}


def train(setup: Setup) -> Variants:
    network = dit(setup).train().requires_grad_()
    params, batch = list(network.parameters()), torch.randn(setup["train_batch"], 64, setup["frames"], device=DEVICE)
    average = [param.detach().clone() for param in params]
    optimizer = torch.optim.AdamW(params, lr=1e-4, weight_decay=0.01, fused=True)

    def run(network: Any, precision: str, parts: int) -> None:
        optimizer.zero_grad()
        for z0 in batch.chunk(parts):
            noise, t = torch.randn_like(z0), torch.rand(len(z0), device=DEVICE)
            with torch.autocast(DEVICE.type, torch.bfloat16, enabled=precision == "bfloat16"):
                velocity = network(torch.lerp(z0, noise, t[:, None, None]), t)
            (nn.functional.mse_loss(velocity.float(), noise - z0) / parts).backward()
        nn.utils.clip_grad_norm_(params, 1.0)
        optimizer.step()
        with torch.no_grad():
            torch._foreach_lerp_(average, params, 1e-4)

    choices = itertools.product(setup["precisions"], setup["parts"], modes(setup).items())
    return {
        f"{precision}, parts {parts}{mode}": (waited(run, prepare(network), precision, parts), 1)
        for precision, parts, (mode, prepare) in choices
    }
