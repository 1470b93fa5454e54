"""The loss at fixed noise levels, on the same examples and the same noise every time."""

import math

import numpy as np

from loudar_jax.priors.kinds import KINDS
from loudar_jax.training.cluster.sharding import local_rows, make_assembler
from loudar_jax.training.data.batches import VALIDATION, Source
from loudar_jax.training.step import Params, Trainer

NOISE_LEVELS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


class Validation:
    def __init__(self, trainer: Trainer, source: Source, held_out: bool) -> None:
        self.held_out = held_out
        config = trainer.config
        rows, assemble = local_rows(trainer.mesh, config.batch), make_assembler(trainer.mesh, config.batch)
        self._evaluate = trainer.evaluate
        self._batches = [
            assemble(source([np.random.default_rng([config.seed, VALIDATION, index, row]) for row in rows]))
            for index in range(math.ceil(config.log.validation_examples / config.batch))
        ]
        noisy = {f"sigma={sigma:g}": sigma for sigma in NOISE_LEVELS}
        self._levels = noisy if KINDS[config.kind].noisy else {"all": 0.0}

    def losses(self, params: Params) -> dict[str, float]:
        return {
            name: float(np.mean([self._loss(params, index, sigma) for index in range(len(self._batches))]))
            for name, sigma in self._levels.items()
        }

    def is_sound(self, params: Params) -> bool:
        """Whether these weights give a finite loss. Weights that are finite themselves can still be past saving."""
        return math.isfinite(self._loss(params, 0, 1.0))

    def _loss(self, params: Params, index: int, sigma: float) -> float:
        return float(self._evaluate(params, self._batches[index], np.int32(index), np.float32(sigma / (1 + sigma))))
