"""The batches that `SurrogateData` serves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor

from coupledrom._random import random_stream, standard_normal
from coupledrom.reduction.products import Products

EVALUATION_BATCH = 1024
# A Jacobian's weight is capped where its energy passes this multiple of the median.
JACOBIAN_CAP = 3.0
# From this many rows on, a batch is drawn with replacement, which needs no permutation of them all.
MANY_ROWS = 4096
# However few the rows with Jacobians are among all, a batch takes this share of its size from them.
JACOBIAN_SHARE = 0.5


@dataclass(frozen=True)
class Reduced:
    """Samples between the bases.

    Attributes:
        features: U^T z, (n, r).
        coefficients: V^T (y - mean), (n, s).
        output_residual: The squared norm of y - mean outside V, (n,).
        jacobians: V^T J U, (k, s, r), of the first k rows, or its products with the `directions`.
        directions: Random combinations of the columns of V, (k, probes, s), or None for the columns themselves.
    """

    features: Tensor
    coefficients: Tensor
    output_residual: Tensor
    jacobians: Tensor
    directions: Tensor | None = None

    @property
    def products(self) -> Products:
        """The `jacobians` with their `directions`."""
        return Products(torch.arange(len(self.jacobians)), self.jacobians, self.directions)

    @cached_property
    def jacobian_weights(self) -> Tensor:
        """Weights, (k,), that keep a few huge Jacobians from ruling the loss."""
        return capped_weights(self.jacobians.square().sum((1, 2)))


def capped_weights(energies: Tensor) -> Tensor:
    """Weights under which none of the `energies` is far above their median."""
    typical = energies[energies > 0].median() if energies.any() else energies.new_ones(())
    return (JACOBIAN_CAP * typical / energies).clamp(max=1)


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
        mixing = standard_normal(stream, size, self.batch_size, known, like=reduced.features)[
            rank, : len(with_jacobian)
        ]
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
