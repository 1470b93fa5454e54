"""Holding performers out, so that nobody is on two sides of the split."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from ml_collections import ConfigDict

from loudar_jax.errors import UsageError
from loudar_jax.storage.digests import digest_of
from loudar_jax.training.data.corpus import Take, by_performer

_SPARE_SHARE = 0.2


class Split(NamedTuple):
    train: list[Take]
    validation: list[Take]
    test: list[Take]

    def to_json(self) -> str:
        sides = {
            side: {name: [take.name for take in takes] for name, takes in by_performer(recordings).items()}
            for side, recordings in self._asdict().items()
        }
        return json.dumps({"version": 1, **sides}, indent=2) + "\n"


def split_corpus(recordings: Sequence[Take], split: ConfigDict) -> Split:
    """Split by performer, in the order of a hash of their names, which adding a performer does not change."""
    seconds = {name: sum(take.seconds for take in takes) for name, takes in by_performer(recordings).items()}
    test, validation = ([str(name) for name in names] for names in (split.test_names, split.validation_names))
    for name in test + validation:
        if name not in seconds:
            raise UsageError(f"split: there is no performer {name!r}. They are: {', '.join(seconds)}.")
        if name in test and name in validation:
            raise UsageError(f"split: {name!r} is named for both validation and test. Choose one.")
    free = sorted(seconds.keys() - {*test, *validation}, key=lambda name: digest_of([split.seed, name]))
    if not test:
        test, free = free[: split.test], free[split.test :]
    if not validation and split.validation >= 0:
        validation = free[: split.validation]
    elif not validation:
        spare = _SPARE_SHARE * sum(seconds[name] for name in free)
        validation = [name for name in free if seconds[name] <= spare][:1]
    train = [name for name in free if name not in validation]
    if not train:
        raise UsageError(
            f"split: holding out these performers leaves none of the {len(seconds)} to train on. "
            "Lower split.validation and split.test, or tell performers apart with data.performer."
        )
    return Split(*([take for take in recordings if take.performer in side] for side in (train, validation, test)))
