"""The paper's four embeddings, through their own projects' loaders. `source` is a local copy of the weights."""

from pathlib import Path

from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.embeddings import torch_host
from loudar_jax.evaluation.embeddings.embedding import Embedding
from loudar_jax.evaluation.embeddings.transformers_models import load_transformers


def load_afx_rep(source: str | None) -> Embedding:
    """The mid embedding of AFx-Rep (Steinmetz et al.). Its config.yaml lies beside the checkpoint."""
    st_ito = torch_host.require("st_ito.utils", "Clone github.com/csteinmetz1/st-ito, and pip install -e the clone")
    checkpoint = _find(source, "csteinmetz1/afx-rep", "afx-rep.ckpt", "config.yaml")
    model = st_ito.load_param_model(str(checkpoint), use_gpu=torch_host.device() == "cuda")
    rate = 48_000
    embed = torch_host.on_arrays(lambda audio: st_ito.get_param_embeds(audio[None], model, rate)["mid"])
    return Embedding("afx-rep", torch_host.fingerprint(model, "afx-rep 1"), rate, embed, stereo=True)


def load_fxencoder(source: str | None) -> Embedding:
    """Fx-Encoder++ (Yeh et al.), licensed CC BY-NC."""
    package = torch_host.require("fxencoder_plusplus", torch_host.extra("fxencoder"))
    checkpoint = str(_local(source, "fxenc_plusplus_default.pt")) if source else None
    model = package.load_model("default", model_path=checkpoint, device=torch_host.device())
    embed = torch_host.on_arrays(lambda audio: model.get_fx_embedding(audio[None]))
    return Embedding("fxencoder", torch_host.fingerprint(model, "fxencoder 1"), 44_100, embed, stereo=True)


def load_clap(source: str | None) -> Embedding:
    """LAION's CLAP (Wu et al.), of a clip's first 10 s."""
    return load_transformers(source or "laion/clap-htsat-unfused", name="clap")


def load_singer(source: str | None) -> Embedding:
    """The BYOL singer identity encoder (Torres et al.), as TorchScript."""
    torch = torch_host.require("torch", torch_host.extra("singer"))
    script = _find(source, "BernardoTorres/singer-identity", "byol/model.ts")
    model = torch.jit.load(str(script), map_location=torch_host.device()).eval()
    return Embedding("singer", torch_host.fingerprint(model, "singer 1"), 44_100, torch_host.on_arrays(model))


def _find(source: str | None, repo: str, file: str, *beside: str) -> Path:
    from huggingface_hub import snapshot_download  # slow to import

    return _local(source or snapshot_download(repo, allow_patterns=[file, *beside]), file)


def _local(source: str, file: str) -> Path:
    path = Path(source).expanduser()
    path = path / file if path.is_dir() else path
    if not path.is_file():
        raise LoudarError(f"{path}: no such file. Give the path of {file}, or of the folder that holds it.")
    return path
