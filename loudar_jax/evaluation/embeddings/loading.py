"""Embeddings by name."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from loudar_jax.errors import LoudarError, UsageError, first_line
from loudar_jax.evaluation.embeddings import torch_models
from loudar_jax.evaluation.embeddings.embedding import MEL_STATS, Embedding
from loudar_jax.evaluation.embeddings.torch_models import load_transformers

_PAPER = {
    "afx-rep": torch_models.load_afx_rep,
    "fxencoder": torch_models.load_fxencoder,
    "clap": torch_models.load_clap,
    "singer": torch_models.load_singer,
}
_RUNS_CODE = {"afx-rep": "a PyTorch pickle", "fxencoder": "a PyTorch pickle", "singer": "a TorchScript program"}


def load_embedding(name: str, notify: Callable[[str], None] = lambda message: None) -> Embedding:
    """`mel-stats`; one of the paper's, as NAME or NAME=LOCAL_WEIGHTS; or a transformers hub repo or folder."""
    kind, _, source = name.partition("=")
    if name == MEL_STATS.name:
        return MEL_STATS
    if kind not in _PAPER and not Path(name).is_dir() and (name.count("/") != 1 or name.startswith(("/", "."))):
        raise UsageError(
            f"{name}: no such embedding. Choose {', '.join([MEL_STATS.name, *_PAPER])}, "
            "or a transformers audio model's folder or repo, such as openai/whisper-tiny."
        )
    if kind in _RUNS_CODE:
        notify(f"{kind}: its weights are {_RUNS_CODE[kind]}, and loading them can run code from that file.")
    try:
        # Outside loaders print, and stdout is for results.
        with redirect_stdout(sys.stderr):
            embedding = _PAPER[kind](source or None) if kind in _PAPER else load_transformers(name)
            embedding(np.sin(np.arange(embedding.rate, dtype=np.float32)), embedding.rate)
    except LoudarError:
        raise
    except Exception as error:  # the outside packages document no narrower kinds
        remedy = "Check the name and network, or give a local copy."
        raise LoudarError(f"{name}: does not load as an audio embedding ({first_line(error)}). {remedy}") from error
    return embedding
