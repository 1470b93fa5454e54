"""The metrics as columns of a table, and a user's choice among them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from loudar_jax.errors import UsageError
from loudar_jax.evaluation import metrics


class Metric(NamedTuple):
    key: str
    label: str
    decimals: int

    @property
    def higher_is_better(self) -> bool:
        return self.label.endswith("↑")


def cosine_metric(embedding: str) -> Metric:
    return Metric(f"cosine/{embedding}", f"Cosine {embedding} ↓", 4)


def kad_metric(embedding: str) -> Metric:
    return Metric(f"kad/{embedding}", f"KAD {embedding} ↓", 1)


MEL, STFT = Metric("mel_db", "Mel dB ↓", 2), Metric("stft", "STFT ↓", 2)
SI_SDR, ESTOI = Metric("si_sdr_db", "SI-SDR dB ↑", 1), Metric("estoi", "ESTOI ↑", 3)
OF_SIGNALS = {MEL: metrics.mel_distance, STFT: metrics.stft_distance, SI_SDR: metrics.si_sdr, ESTOI: metrics.estoi}
OF_EMBEDDINGS = {"cosine": cosine_metric, "kad": kad_metric}
_BY_NAME = {"mel": MEL, "stft": STFT, "si-sdr": SI_SDR, "estoi": ESTOI}
NAMES = (*_BY_NAME, *OF_EMBEDDINGS)


def metric_names(given: str | Iterable[str]) -> list[str]:
    """Read names, which commas may join. None at all means every metric."""
    names = [name.strip() for each in ([given] if isinstance(given, str) else given) for name in each.split(",")]
    if unknown := [name for name in names if name not in NAMES]:
        raise UsageError(f"metrics: there is no {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    return list(dict.fromkeys(names or NAMES))


def columns_for(names: Sequence[str], embeddings: Sequence[str]) -> list[Metric]:
    """One column for a metric of the signal, and one for each embedding for the others."""
    return [
        column
        for name in names
        for column in (map(OF_EMBEDDINGS[name], embeddings) if name in OF_EMBEDDINGS else [_BY_NAME[name]])
    ]
