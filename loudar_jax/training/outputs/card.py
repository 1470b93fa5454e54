"""The model card: what the run knows by itself, and what the config's `card` section adds."""

import re
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from loudar_jax.priors.kinds import KINDS, Spec
from loudar_jax.training.data.corpus import by_performer
from loudar_jax.training.data.split import Split

_PARTS = {"network": "diffusion prior", "refiner": "supervised network"}
_LIMIT = "It knows only the sounds it was trained on, and may pull other sources towards them."


def _literal(text: str) -> str:
    """A file's name as plain text in Markdown."""
    return re.sub(r"([\\`*_\[\]<>|&~#!])", r"\\\1", "".join(c if c.isprintable() else " " for c in text))


def _bullets(lines: list[str]) -> str:
    return "\n".join(f"- {line}" for line in lines)


def _pairs(config: ConfigDict) -> str:
    unseen = ", ".join(config.pairs.exclude) or "none"
    return f"Effect families left out of its random chains, where those made the pairs: {unseen}."


def write_card(
    name: str, config: ConfigDict, split: Split, training: Mapping[str, Any], spec: Spec, base_card: str = ""
) -> str:
    card, network, kind = config.card, config.network, KINDS[config.kind]
    beside_base = kind.trains != "network"
    rows = [
        f"| {_literal(performer)} | {use} | {len(takes)} | {sum(take.seconds for take in takes) / 60:.1f} |"
        for use, recordings in split._asdict().items()
        for performer, takes in by_performer(recordings).items()
    ]
    kept = [name for name in spec.networks if name != kind.trains]
    facts = [
        *(
            f"Only its {_PARTS[kind.trains]} was trained here. Its {_PARTS[name]} is unchanged from the prior below."
            for name in kept
        ),
        f"Network: a `{network.architecture}` of width {network.width}, depth {network.depth} and "
        f"{network.heads} heads, with {training['parameters']:,} parameters (EMA), on {network.frames} frames.",
        f"{config.steps:,} steps at batch {config.batch}, with {config.optimizer.name} at a learning rate of "
        f"{config.optimizer.learning_rate:g}. `training.json` holds every setting.",
        *([_pairs(config)] if beside_base else []),
        f"Final loss on {'held-out' if split.validation else 'its training'} performers: "
        + ", ".join(f"{loss:.4f} ({level})" for level, loss in training["validation"].items())
        + ".",
    ]
    unstated = (
        "As for the prior that it started from, below." if base_card else "Not stated. Set `card.{}` before sharing."
    )
    sections = [
        f"# {card.title or _literal(name)}",
        card.summary,
        f"{spec.summary} on `{config.codec.name}` latents, for loudar-jax. "
        "Use it with `loudar restore take.wav --prior` and this folder.",
        "## Data",
        card.data,
        "\n".join(["| Performer | Use | Files | Minutes of sound |", "|---|---|---|---|", *rows]),
        "## Credits",
        _bullets(card.credits) or unstated.format("credits"),
        "## Licence",
        card.licence or unstated.format("licence"),
        "## Training",
        _bullets(facts),
        "## Limits",
        _bullets(card.limits or [_LIMIT]),
    ]
    if base_card:
        quoted = "\n".join(f"> {line}".rstrip() for line in base_card.splitlines())
        if beside_base:
            sections += ["## Built on", "Its credits and licence still apply, and its limits do to blind EM.", quoted]
        else:
            sections += ["## Fine-tuned from", "The credits, licence and limits of this prior still apply.", quoted]
    return "\n\n".join(section for section in sections if section) + "\n"
