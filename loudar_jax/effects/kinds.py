"""The kinds of effect that can be removed or kept."""

from collections.abc import Iterable

from loudar_jax.errors import UsageError

EFFECT_KINDS = ("reverb", "echo", "modulation", "distortion", "noise", "hum", "clicks", "dynamics", "tone")

Kinds = str | Iterable[str]  # a text may list several, with commas


def kinds_to_keep(only: Kinds | None, keep: Kinds | None) -> frozenset[str]:
    if only is not None and keep:
        raise UsageError("only and keep: give one of them. What `only` leaves out is kept.")
    if only is None:
        return _checked("keep", keep or ())
    if not (removed := _checked("only", only)):
        raise UsageError(f"only: names no kind of effect. Choose from {', '.join(EFFECT_KINDS)}.")
    return frozenset(EFFECT_KINDS) - removed


def kinds_to_ask(only: Kinds | None) -> frozenset[str]:
    return _checked("only", only or ())


def _checked(option: str, kinds: Kinds) -> frozenset[str]:
    texts = kinds if isinstance(kinds, Iterable) and not isinstance(kinds, str) else [kinds]
    names = [name.lower() for text in texts for name in str(text).replace(",", " ").split()]
    if unknown := [name for name in names if name not in EFFECT_KINDS]:
        raise UsageError(f"{option}: {unknown[0]!r} is no kind of effect. Choose from {', '.join(EFFECT_KINDS)}.")
    return frozenset(names)
