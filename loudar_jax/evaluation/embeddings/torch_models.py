"""Embeddings that run in PyTorch: the paper's four, and any audio model that the transformers library knows.

`source` is a local copy of the weights. No code from a transformers model's repository is run.
"""

import hashlib
import importlib
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.embeddings.embedding import Embedding

_WINDOW_SECONDS = 10
_UNUSED_WEIGHTS = ("masked_spec_embed", "decoder.", "text_")


def load_afx_rep(source: str | None) -> Embedding:
    """The mid embedding of AFx-Rep (Steinmetz et al.). Its config.yaml lies beside the checkpoint."""
    st_ito = require("st_ito.utils", "Clone github.com/csteinmetz1/st-ito, and pip install -e the clone")
    checkpoint = _find(source, "csteinmetz1/afx-rep", "afx-rep.ckpt", "config.yaml")
    model = st_ito.load_param_model(str(checkpoint), use_gpu=device() == "cuda")
    rate = 48_000
    embed = on_arrays(lambda audio: st_ito.get_param_embeds(audio[None], model, rate)["mid"])
    return Embedding("afx-rep", fingerprint(model, "afx-rep 1"), rate, embed, stereo=True)


def load_fxencoder(source: str | None) -> Embedding:
    """Fx-Encoder++ (Yeh et al.), licensed CC BY-NC."""
    package = require("fxencoder_plusplus", extra("fxencoder"))
    checkpoint = str(_local(source, "fxenc_plusplus_default.pt")) if source else None
    model = package.load_model("default", model_path=checkpoint, device=device())
    embed = on_arrays(lambda audio: model.get_fx_embedding(audio[None]))
    return Embedding("fxencoder", fingerprint(model, "fxencoder 1"), 44_100, embed, stereo=True)


def load_clap(source: str | None) -> Embedding:
    """LAION's CLAP (Wu et al.), of a clip's first 10 s."""
    return load_transformers(source or "laion/clap-htsat-unfused", name="clap")


def load_singer(source: str | None) -> Embedding:
    """The BYOL singer identity encoder (Torres et al.), as TorchScript."""
    torch = require("torch", extra("singer"))
    script = _find(source, "BernardoTorres/singer-identity", "byol/model.ts")
    model = torch.jit.load(str(script), map_location=device()).eval()
    return Embedding("singer", fingerprint(model, "singer 1"), 44_100, on_arrays(model))


def _find(source: str | None, repo: str, file: str, *beside: str) -> Path:
    from huggingface_hub import snapshot_download  # slow to import

    return _local(source or snapshot_download(repo, allow_patterns=[file, *beside]), file)


def _local(source: str, file: str) -> Path:
    path = Path(source).expanduser()
    path = path / file if path.is_dir() else path
    if not path.is_file():
        raise LoudarError(f"{path}: no such file. Give the path of {file}, or of the folder that holds it.")
    return path


def load_transformers(source: str, name: str | None = None) -> Embedding:
    """Load an encoder from a hub repo or a folder. The vector is its last layer, averaged over time."""
    torch = require("torch", extra("transformers"))
    transformers = require("transformers", extra("transformers"))
    with _quiet(transformers.logging):
        extractor = transformers.AutoFeatureExtractor.from_pretrained(source, trust_remote_code=False)
        model, loading = transformers.AutoModel.from_pretrained(
            source, trust_remote_code=False, output_loading_info=True
        )
    if lacking := sorted(key for key in loading["missing_keys"] if not key.startswith(_UNUSED_WEIGHTS)):
        raise LoudarError(f"{source}: has no weights for {lacking[0]}. Give a complete checkpoint.")
    model = model.float().eval().to(device())
    rate = extractor.sampling_rate
    window = getattr(extractor, "n_samples", _WINDOW_SECONDS * rate)

    def embed_piece(mono: np.ndarray) -> np.ndarray:
        inputs = extractor(mono, sampling_rate=rate, return_tensors="pt").to(model.device)
        with torch.no_grad():
            return _pool(model, inputs, len(mono) / window).cpu().numpy()

    def embed(audio: np.ndarray) -> np.ndarray:
        # CLAP's extractor would crop a longer clip at random.
        mono = audio[0, :window] if model.config.model_type == "clap" else audio[0]
        return np.mean([embed_piece(piece) for piece in np.array_split(mono, math.ceil(len(mono) / window))], axis=0)

    recipe = f"transformers 1 {extractor.to_json_string()} {model.config.to_json_string()}"
    weights = fingerprint(model, recipe, ignore=loading["missing_keys"])
    return Embedding(name or Path(source).absolute().name, weights, rate, embed)


def _pool(model: Any, inputs: Any, filled: float) -> Any:
    if model.config.model_type == "clap":
        features = model.get_audio_features(**inputs)
        return getattr(features, "pooler_output", features)[0]  # a bare tensor before transformers 5
    if hasattr(model, "quantizer"):  # a neural codec: its latents before quantisation
        return model.encoder(inputs["input_values"])[0].mean(dim=-1)
    frames = (model.get_encoder() if model.config.is_encoder_decoder else model)(**inputs).last_hidden_state[0]
    if model.config.model_type == "whisper":  # its input is padded to 30 s, and the padding would swamp the mean
        frames = frames[: math.ceil(filled * len(frames))]
    return frames.mean(dim=0)


@contextmanager
def _quiet(logging: Any) -> Iterator[None]:
    """Silence the transformers library's progress bar, and its report of unused task heads."""
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()


def require(module: str, remedy: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise LoudarError(f"this embedding needs {module}, which does not import ({error}). {remedy}.") from error


def extra(name: str) -> str:
    return f'In the loudar-jax checkout, run pip install ".[{name}]"'


def device() -> str:
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu"


def on_arrays(forward: Callable[[Any], Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Turn a function of one tensor into a function of one array, run without gradients."""
    import torch

    def run(audio: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return forward(torch.from_numpy(audio).to(device())).float().cpu().numpy()

    return run


def fingerprint(model: Any, recipe: str, ignore: Collection[str] = ()) -> str:
    """A hash of the weights themselves, so that a changed checkpoint never meets another's cached vectors."""
    digest = hashlib.sha256(recipe.encode())
    for name, tensor in sorted(model.state_dict().items()):
        if name not in ignore:
            digest.update(tensor.detach().cpu().float().contiguous().numpy())
    return digest.hexdigest()
