"""Any audio model that the transformers library knows, CLAP among them. No code from a model's repository is run."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.embeddings import torch_host
from loudar_jax.evaluation.embeddings.embedding import Embedding

_WINDOW_SECONDS = 10
_UNUSED_WEIGHTS = ("masked_spec_embed", "decoder.", "text_")


def load_transformers(source: str, name: str | None = None) -> Embedding:
    """Load an encoder from a hub repo or a folder. The vector is its last layer, averaged over time."""
    torch = torch_host.require("torch", torch_host.extra("transformers"))
    transformers = torch_host.require("transformers", torch_host.extra("transformers"))
    with _quiet(transformers.logging):
        extractor = transformers.AutoFeatureExtractor.from_pretrained(source, trust_remote_code=False)
        model, loading = transformers.AutoModel.from_pretrained(
            source, trust_remote_code=False, output_loading_info=True
        )
    if lacking := sorted(key for key in loading["missing_keys"] if not key.startswith(_UNUSED_WEIGHTS)):
        raise LoudarError(f"{source}: has no weights for {lacking[0]}. Give a complete checkpoint.")
    model = model.float().eval().to(torch_host.device())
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
    fingerprint = torch_host.fingerprint(model, recipe, ignore=loading["missing_keys"])
    return Embedding(name or Path(source).absolute().name, fingerprint, rate, embed)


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
