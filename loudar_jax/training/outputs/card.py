"""The model card: what the run knows by itself, and what the config's `card` section adds."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ml_collections import ConfigDict

from loudar_jax.priors.kinds import KINDS, Spec
from loudar_jax.training.config import MATERIAL
from loudar_jax.training.data.corpus import by_performer
from loudar_jax.training.data.split import Split

PARTS = {"network": "diffusion prior", "refiner": "supervised network"}
_LIMIT = "It knows only the sounds it was trained on, and may pull other sources towards them."


def _literal(text: str) -> str:
    """A file's name as plain text in Markdown."""
    return re.sub(r"([\\`*_\[\]<>|&~#!])", r"\\\1", "".join(c if c.isprintable() else " " for c in text))


def _bullets(lines: list[str]) -> str:
    return "\n".join(f"- {line}" for line in lines)


def _pairs(config: ConfigDict, split: Split) -> str:
    if split.train[0].degraded:
        return "It learned from recorded pairs of degraded and clean audio."
    unseen = ", ".join(config.pairs.exclude) or "none"
    made = f"Its pairs were simulated, for {config.pairs.instrument}. Effect families left out: {unseen}."
    if config.network.architecture != "two_stage":
        return made
    measured = ", ".join(name for name in MATERIAL if config.pairs[name]) or "none"
    return f"{made} Measured material: {measured}."


def _facts(config: ConfigDict, training: Mapping[str, Any], split: Split) -> list[str]:
    network, kind = config.network, KINDS[config.kind]
    losses = ", ".join(f"{loss:.4f} ({level})" for level, loss in training["validation"].items())
    return [
        f"Network: a `{network.architecture}` of width {network.width}, depth {network.depth} and "
        f"{network.heads} heads, with {training['parameters']:,} parameters (EMA), on {network.frames} frames.",
        f"{training['steps']:,} steps at batch {config.batch}, with {config.optimizer.name} at a learning rate of "
        f"{config.optimizer.learning_rate:g}. `training.json` holds every setting.",
        *([_pairs(config, split)] if kind.trains != "network" else []),
        *([f"Loss on {'held-out' if split.validation else 'its training'} performers: {losses}."] if losses else []),
    ]


def _training(stages: Sequence[ConfigDict], records: Sequence[Mapping[str, Any]], split: Split, spec: Spec) -> str:
    trained = [KINDS[stage.kind].trains for stage in stages]
    if len(stages) > 1:
        return "\n\n".join(
            f"{order}, its {PARTS[name]} was tuned on this data:\n\n{_bullets(_facts(stage, record, split))}"
            for order, name, stage, record in zip(("First", "Then"), trained, stages, records, strict=True)
        )
    kept = [
        f"Only its {PARTS[trained[0]]} was trained here. Its {PARTS[name]} is unchanged from the prior below."
        for name in spec.networks
        if name not in trained
    ]
    return _bullets(kept + _facts(stages[0], records[0], split))


def write_card(
    name: str,
    stages: Sequence[ConfigDict],
    records: Sequence[Mapping[str, Any]],
    split: Split,
    spec: Spec,
    base_card: str = "",
) -> str:
    config = stages[0]
    card, beside_base = config.card, KINDS[config.kind].trains != "network"
    rows = [
        f"| {_literal(performer)} | {use} | {len(takes)} | {sum(take.seconds for take in takes) / 60:.1f} |"
        for use, recordings in split._asdict().items()
        for performer, takes in by_performer(recordings).items()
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
        _training(stages, records, split, spec),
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
