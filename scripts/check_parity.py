"""Check loudar-jax against the PyTorch packages, stage by stage, on weights that you have.

    pip install torch einops omegaconf packaging
    pip install --no-deps stable-audio-tools==0.0.19 linear-cae==0.1.4 music2latent==0.1.8
    python scripts/check_parity.py --checkpoint GuitarFx-175000.pt [--source FOLDER] [--audio take.wav]

Each side reads the files with its own reader. The exit status is 1 if a relative error is over 1e-4.
"""

import argparse
import pkgutil
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import numpy as np
import torch
import yaml

from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import loudest_rms, resample
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.codecs.m2l.codec import RULES, M2LCodec, analyse, decode_from_noise, synthesise
from loudar_jax.codecs.m2l.networks import SIGMA_MAX, Decoder, Encoder, UNet
from loudar_jax.errors import LoudarError
from loudar_jax.models.dit import DiT
from loudar_jax.priors.codec_files import release_files
from loudar_jax.priors.convert.m2l_release import RELEASES, read_release
from loudar_jax.priors.convert.stable_audio import read_dit
from loudar_jax.priors.downloads import fetch_files

TOLERANCE = 1e-4
RATE = 48_000

_DATA_CLASSES = ("builtins.dict", "builtins.list", "builtins.int", "collections.defaultdict", "typing.Any")
_NUMPY_SCALARS = ("numpy.dtype", "numpy.core.multiarray.scalar", "numpy._core.multiarray.scalar")


def torch_load(path: Path) -> Any:
    """PyTorch's restricted loader, allowing only the classes of settings and scalars that the releases hold."""
    names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    names = [name for name in names if name in _DATA_CLASSES + _NUMPY_SCALARS or _is_omegaconf_class(name)]
    allowed = [(pkgutil.resolve_name(name.replace("numpy.core", "numpy._core")), name) for name in names]
    with torch.serialization.safe_globals([*allowed, *(type(np.dtype(code)) for code in "fdil")]):
        return torch.load(path, map_location="cpu", weights_only=True)


def _is_omegaconf_class(name: str) -> bool:
    modules = ("omegaconf.base", "omegaconf.dictconfig", "omegaconf.listconfig", "omegaconf.nodes")
    module, _, member = name.rpartition(".")
    return module in modules and member.endswith(("Config", "Metadata", "Node"))


def relative_error(ours: Any, theirs: torch.Tensor) -> float:
    """`theirs` is a batch of one, whose axes are the reverse of ours."""
    expected, found = to_ours(theirs).astype(np.float64), np.asarray(ours)
    if found.shape != expected.shape:
        return np.inf
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def to_ours(batch: torch.Tensor) -> np.ndarray:
    return batch.detach().numpy()[0].T


def to_theirs(array: Any) -> torch.Tensor:
    return torch.from_numpy(np.array(np.asarray(array).T, np.float32, order="C"))[None]


def codec_oracle(name: str, files: list[Path]) -> SimpleNamespace:
    """The authors' own package, loaded from `files`."""
    if name == "music2latent":
        from music2latent import audio, inference, models

        sony = object.__new__(inference.EncoderDecoder)  # Its constructor would download the weights.
        sony.device, sony.gen = "cpu", models.UNet().eval()
        sony.gen.load_state_dict(torch_load(files[0])["gen_state_dict"])
        front_end = {"analyse": audio.to_representation, "synthesise": audio.to_waveform}
        return SimpleNamespace(networks=sony.gen, encode=sony.encode, decode=sony.decode, **front_end)

    from linear_cae import Autoencoder

    if len(files) < len(RELEASES[name].files):
        raise LoudarError(f"{files[0].parent}: linear-cae needs its three *_kwargs_last.yaml too. Fetch them.")
    model = Autoencoder(*(yaml.safe_load(path.read_bytes()) for path in files[1:]), name=name).eval()
    model.load_state_dict({key: value for key, value in torch_load(files[0]).items() if not key.startswith("encoder.")})
    front_end = {"analyse": model.frontend.to_representation, "synthesise": model.frontend.to_waveform}
    return SimpleNamespace(networks=model.generator, encode=model.encode, decode=model.decode, **front_end)


@torch.no_grad()
def compare_whole(codec: M2LCodec, oracle: SimpleNamespace, mono: np.ndarray) -> dict[str, float]:
    """Encoding and decoding as users call them. Both decoders get the same noise."""
    z = oracle.encode(to_theirs(mono))
    shape = z.shape[-1] * codec.sizes.spectra_per_frame, codec.sizes.bins, 2
    noise = np.random.default_rng(0).standard_normal(shape, np.float32)
    with mock.patch("torch.randn", return_value=to_theirs(noise)):
        decoded = oracle.decode(z)
    return {
        "encode": relative_error(codec.encode(mono), z),
        "decode": relative_error(decode_from_noise(codec, to_ours(z), noise), decoded),
    }


@jax.jit(static_argnums=0)
def _apply(network: Any, params: Any, *inputs: Any) -> Any:
    return network.apply({"params": params}, *inputs)


@torch.no_grad()
def compare_stages(codec: M2LCodec, oracle: SimpleNamespace, mono: np.ndarray) -> dict[str, float]:
    """Each of our stages is given the oracle's input to that stage."""

    def ours(network: Any, name: str, *inputs: Any) -> Any:
        return _apply(network(codec.sizes), codec.params[name], *jax.tree.map(to_ours, inputs))

    spectrum = oracle.analyse(to_theirs(mono))
    code = oracle.networks.encoder(spectrum)
    pyramid = oracle.networks.decoder(code)
    shape = 1, 2, *pyramid[0].shape[2:]
    noisy = SIGMA_MAX * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    unet = getattr(oracle.networks, "forward_generator", oracle.networks)
    clean = unet(code, noisy, SIGMA_MAX, pyramid)
    synthesised = jax.jit(synthesise)(to_ours(clean))
    synthesised = synthesised.clip(-1, 1) if RULES[codec.name].clamps else synthesised
    levels = zip(ours(Decoder, "decoder", code), pyramid, strict=True)
    return {
        "STFT": relative_error(jax.jit(analyse, static_argnums=1)(mono, codec.sizes.stft_hop), spectrum),
        "encoder": relative_error(ours(Encoder, "encoder", spectrum), code),
        **{f"feature decoder, level {level}": relative_error(*pair) for level, pair in enumerate(levels)},
        "U-Net": relative_error(ours(UNet, "unet", noisy, pyramid), clean),
        "inverse STFT": relative_error(synthesised, oracle.synthesise(clean)),
    }


def compare_dit(checkpoint: Path, heads: int | None = None, frames: int = 128) -> dict[str, float]:
    """The output and the gradient with respect to the input, which guidance uses, at the worst of three times."""
    from stable_audio_tools.models.dit import DiffusionTransformer

    dit = read_dit(checkpoint)
    heads = heads or dit.possible_heads[0]
    sizes = {"io_channels": dit.channels, "embed_dim": dit.width, "depth": dit.depth, "num_heads": heads}
    oracle = DiffusionTransformer(**sizes, diffusion_objective="rectified_flow").eval()
    content = torch_load(checkpoint)
    state = content.get("ema", content)
    prefix = next(key for key in state if key.endswith("preprocess_conv.weight")).removesuffix("preprocess_conv.weight")
    # A buffer that the file lacks keeps its value; `read_dit` has made sure that no parameter is lacking.
    oracle.load_state_dict({key: state.get(prefix + key, value) for key, value in oracle.state_dict().items()})
    network = DiT(dit.channels, dit.width, dit.depth, heads)

    @jax.jit
    def ours(params: Any, x: Any, t: float, cotangent: Any) -> tuple[Any, Any]:
        output, pullback = jax.vjp(lambda x: network.apply({"params": params}, x, t), x)
        return output, pullback(cotangent)[0]

    errors, params = [], jax.device_put(dit.params)
    for seed, t in enumerate((0.01, 0.5, 0.97)):
        x, cotangent = np.random.default_rng(seed).standard_normal((2, frames, dit.channels), np.float32)
        their_x = to_theirs(x).requires_grad_()
        output = oracle(their_x, torch.tensor([t]))
        (gradient,) = torch.autograd.grad(output, their_x, to_theirs(cotangent))
        errors.append(list(map(relative_error, ours(params, x, t, cotangent), (output, gradient))))
    return dict(zip(("DiT output", "DiT input gradient"), np.max(errors, axis=0).tolist(), strict=True))


def excerpt(path: Path | None, seconds: float) -> np.ndarray:
    """The middle of a recording, or a synthesised phrase, at the priors' rate and level."""
    if path is None:
        mono = sung_phrase(seconds, RATE)
    else:
        audio, rate = read_audio(path)
        start = max(len(audio) - round(seconds * rate), 0) // 2
        mono = resample(audio[start : start + round(seconds * rate)].mean(axis=1), rate, RATE)
    if len(mono) < RATE / 8 or not mono.any():
        raise LoudarError(f"{path or '--seconds'}: too short, or silent. Give at least an eighth of a second of sound.")
    return mono * np.float32(10 ** (-18 / 20) / loudest_rms(mono, RATE))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--checkpoint", type=Path, help="a DiT's PyTorch checkpoint; without it, only the codec")
    parser.add_argument("--heads", type=int, help="the DiT's heads, if they are not of 32 dimensions")
    parser.add_argument("--codec", choices=RELEASES, default="m2l")
    parser.add_argument("--source", type=Path, help="a copy of the codec's files; without it they are downloaded")
    parser.add_argument("--audio", type=Path, help="a recording; without it, a synthesised phrase")
    parser.add_argument("--seconds", type=float, default=1.0)
    options = parser.parse_args(arguments)
    try:
        mono, (repo, names, _) = excerpt(options.audio, options.seconds), RELEASES[options.codec]
        errors = compare_dit(options.checkpoint, options.heads) if options.checkpoint else {}
        files = (
            release_files(options.codec, options.source) if options.source else [*fetch_files({repo: names}).values()]
        )
        codec, oracle = read_release(options.codec, files[0], files[1:]), codec_oracle(options.codec, files)
    except LoudarError as error:
        sys.exit(str(error))
    errors |= compare_stages(codec, oracle, mono) | compare_whole(codec, oracle, mono)
    for stage, error in errors.items():
        print(f"{stage:28} {error:8.1e}  {'ok' if error <= TOLERANCE else 'DIFFERS'}")
    return int(not all(error <= TOLERANCE for error in errors.values()))


if __name__ == "__main__":
    sys.exit(main())
