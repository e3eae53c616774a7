"""The batches that `SurrogateData` serves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor

from coupledrom._random import random_stream, standard_normal
from coupledrom.surrogate.families.data import Reduced

EVALUATION_BATCH = 1024
# From this many rows on, a batch is drawn with replacement, which needs no permutation of them all.
MANY_ROWS = 4096
# However few the rows with Jacobians are among all, a batch takes this share of its size from them.
JACOBIAN_SHARE = 0.5


class EvaluationBatches:
    """Every process evaluates all the rows, so none is padded or counted twice against the others."""

    def __init__(self, reduced: Reduced) -> None:
        # A batch holds the residual's norm, since its square could overflow in float32.
        names, columns = ("features", "coefficients", "residual_norm"), (reduced.features, reduced.coefficients)
        chunks = (column.split(EVALUATION_BATCH) for column in (*columns, reduced.output_residual.sqrt()))
        self._batches = [dict(zip(names, parts, strict=True)) for parts in zip(*chunks, strict=True)]

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        return iter(self._batches)


class Steps(ABC):
    """The batches of an epoch. Each depends only on the seed and the optimiser's step, so a resumed run repeats it."""

    def __init__(self, batch_size: int, steps: int, seed: int, trainer: Trainer | None) -> None:
        self.batch_size, self.steps, self.seed, self.trainer = batch_size, steps, seed, trainer

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        trainer, previous, turn = self.trainer, -1, 0
        rank, size = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        for index in range(self.steps):
            step = index if trainer is None else trainer.global_step
            # Under gradient accumulation, several batches belong to one step.
            previous, turn = step, turn + 1 if step == previous else 0
            yield self._batch(step, turn, rank, size)

    @abstractmethod
    def _batch(self, step: int, turn: int, rank: int, size: int) -> dict[str, Tensor]:
        """That of process `rank` among `size`."""

    def _own_rows(self, stream: np.random.Generator, count: int, rank: int, size: int, share: float = 1.0) -> Tensor:
        wanted = math.ceil(share * self.batch_size)
        drawn = stream.permutation(count) if count < MANY_ROWS else stream.integers(count, size=wanted)
        rows = torch.from_numpy(drawn[:wanted])
        return rows if len(rows) < size else rows[rank::size]


class TrainingBatches(Steps):
    """Those of samples between the bases. In each, the rows with Jacobians come first."""

    def __init__(self, reduced: Reduced, batch_size: int, steps: int, seed: int, trainer: Trainer | None) -> None:
        super().__init__(batch_size, steps, seed, trainer)
        self.reduced = reduced

    def _batch(self, step: int, turn: int, rank: int, size: int) -> dict[str, Tensor]:
        stream, reduced = random_stream(self.seed, "batches", step, turn), self.reduced
        n, (k, known, _) = len(reduced.features), reduced.jacobians.shape
        with_jacobian = self._own_rows(stream, k, rank, size, max(k / n, JACOBIAN_SHARE))
        without = k + self._own_rows(stream, n - k, rank, size, 1 - k / n)
        rows = torch.cat([with_jacobian, without])
        # Each kind of row weighs as much among the values of the batch as it does among all.
        value_weights = reduced.features.new_full((len(rows),), k / n / max(1, len(with_jacobian)))
        value_weights[len(with_jacobian) :] = (1 - k / n) / max(1, len(without))
        mixing = standard_normal(stream, size, self.batch_size, known, like=value_weights)[rank, : len(with_jacobian)]
        mixing = mixing * (math.sqrt(known) / mixing.norm(dim=1, keepdim=True))
        probes, gradients = reduced.products.along(mixing, with_jacobian)
        return {
            "features": reduced.features[rows],
            "coefficients": reduced.coefficients[rows],
            "value_weights": value_weights,
            "probes": probes,
            "gradients": gradients,
            "weights": reduced.jacobian_weights[with_jacobian],
        }
