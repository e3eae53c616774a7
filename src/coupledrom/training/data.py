"""Samples in reduced coordinates, served to Lightning.

The part of an output outside V is the same for every network, so one number a sample stands in for it, and
errors in the full output space cost nothing of size m.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from coupledrom._arrays import as_count, ordinary_mode
from coupledrom._blocks import block_size
from coupledrom._random import random_stream, standard_normal
from coupledrom._warnings import warn
from coupledrom.reduction import Reduction
from coupledrom.reduction.split import held_out_rows
from coupledrom.sampling import Samples

VALIDATION_SHARE = 0.2
EVALUATION_BATCH = 1024
# A Jacobian's weight is capped where its energy passes this multiple of the median.
JACOBIAN_CAP = 3.0


@dataclass(frozen=True)
class Reduced:
    """Samples between the bases.

    Attributes:
        features: U^T z, (n, r).
        coefficients: V^T (y - mean), (n, s).
        output_residual: The squared norm of y - mean outside V, (n,).
        jacobians: V^T J U, (k, s, r), of the first k rows.
    """

    features: Tensor
    coefficients: Tensor
    output_residual: Tensor
    jacobians: Tensor

    @cached_property
    def jacobian_weights(self) -> Tensor:
        """Weights, (k,), that keep a few huge Jacobians from ruling the loss."""
        energies = self.jacobians.square().sum((1, 2))
        typical = energies[energies > 0].median() if energies.any() else energies.new_ones(())
        return (JACOBIAN_CAP * typical / energies).clamp(max=1)


class SurrogateData(LightningDataModule):
    """The training and validation samples of a surrogate. It validates on the rows that `reduction` held out.

    Args:
        samples: Runs of the simulator, with or without derivatives.
        reduction: The bases.
        test: Samples for `Trainer.test` and `Trainer.predict`. By default, the validation rows.
        batch_size: The rows of a step, over all processes together.
        steps_per_epoch: The steps between two validations. An epoch is not one pass, which may be one step.
        seed: Picks the batches, and the validation rows if the reduction has none for these samples.

    Attributes:
        training: The `Reduced` training samples.
        validation: The `Reduced` validation samples.
    """

    @ordinary_mode()
    def __init__(
        self,
        samples: Samples,
        reduction: Reduction,
        test: Samples | None = None,
        batch_size: int = 128,
        steps_per_epoch: int = 50,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(samples, Samples) or not isinstance(reduction, Reduction):
            raise ValueError("Training takes the samples and their reduction, in that order.")
        self.samples, self.reduction, self.seed = samples, reduction, as_count(seed, "seed", least=0)
        self.batch_size = as_count(batch_size, "batch_size")
        self.steps_per_epoch = as_count(steps_per_epoch, "steps_per_epoch")
        held = validation_mask(samples, reduction, seed)
        self.held_out = samples[held]
        self.validation = _reduced(self.held_out, reduction)
        rows = samples.derivative_rows[~held[samples.derivative_rows]]
        order = torch.cat([rows, (~held).index_fill(0, rows, False).nonzero().flatten()])
        jacobians = reduction.reduced_jacobians(samples, rows)
        self.training = replace(_reduced(samples, reduction, order), jacobians=jacobians)
        if not reduction.was_made_under(samples.prior):
            warn("The reduction was made under another prior, so its bounds and its variance do not apply here.")
        self._test, self.counts = self.held_out if test is None else test, samples.counts

    def train_dataloader(self) -> "_Steps":
        return _Steps(self)

    def val_dataloader(self) -> "_Batches":
        return _Batches(self.validation)

    def test_dataloader(self) -> "_Batches":
        return _Batches(_reduced(self._test, self.reduction))

    def predict_dataloader(self) -> DataLoader[Tensor]:
        return DataLoader(self._test.x, batch_size=EVALUATION_BATCH, generator=torch.Generator())  # type: ignore[arg-type]


def validation_mask(samples: Samples, reduction: Reduction, seed: int) -> Tensor:
    """The rows that `reduction` held out of these samples, or if there are none, a share picked by `seed`."""
    if len(reduction.holdout) and reduction.was_made_from(samples):
        return torch.zeros(len(samples), dtype=torch.bool).index_fill(0, reduction.holdout.cpu(), True)
    return held_out_rows(samples, VALIDATION_SHARE, seed)


class _Batches:
    """Every process evaluates all the rows, so none is padded or counted twice against the others."""

    def __init__(self, reduced: Reduced) -> None:
        names = ("features", "coefficients", "output_residual")
        columns = (getattr(reduced, name).split(EVALUATION_BATCH) for name in names)
        self._batches = [dict(zip(names, parts, strict=True)) for parts in zip(*columns, strict=True)]

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        return iter(self._batches)


class _Steps:
    """The batches of one epoch. They depend on the seed and the epoch alone, so a resumed run repeats them."""

    def __init__(self, data: SurrogateData) -> None:
        self._data = data

    def __len__(self) -> int:
        return self._data.steps_per_epoch

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        data, reduced, trainer = self._data, self._data.training, self._data.trainer
        epoch, rank, size = (
            (0, 0, 1) if trainer is None else (trainer.current_epoch, trainer.global_rank, trainer.world_size)
        )
        stream = random_stream(data.seed, "batches", epoch)
        n, (k, s, _) = len(reduced.features), reduced.jacobians.shape

        def share(count: int) -> Tensor:
            rows = torch.from_numpy(
                stream.permutation(count)[: data.batch_size]
                if count < 4096
                else stream.integers(count, size=data.batch_size)
            )
            return rows if len(rows) < size else rows[rank::size]

        for _ in range(len(self)):
            rows = share(n)
            # Where value-only rows outnumber the others, those with derivatives are drawn on their own.
            with_jacobian = rows if k == n else share(k)
            probes = standard_normal(stream, size, data.batch_size, s, like=reduced.features)[
                rank, : len(with_jacobian)
            ]
            probes = probes * (math.sqrt(s) / probes.norm(dim=1, keepdim=True))
            batch = {
                "features": reduced.features[rows],
                "coefficients": reduced.coefficients[rows],
                "probes": probes,
                "gradients": (probes[:, None] @ reduced.jacobians[with_jacobian])[:, 0],
                "weights": reduced.jacobian_weights[with_jacobian],
            }
            yield batch if k == n else batch | {"gradient_features": reduced.features[with_jacobian]}


def _reduced(samples: Samples, reduction: Reduction, rows: Tensor | None = None) -> Reduced:
    parts = []
    for chunk in (torch.arange(len(samples)) if rows is None else rows).split(block_size(len(reduction.V))):
        coefficients = reduction.project(samples.y[chunk])
        output_residual = samples.y[chunk].flatten(1).to(coefficients) - reduction.mean - coefficients @ reduction.V.T
        parts.append((reduction.encode(samples.x[chunk]), coefficients, reduction.norm.squared(output_residual)))
    features, coefficients, output_residual = (torch.cat(column) for column in zip(*parts, strict=True))
    return Reduced(features, coefficients, output_residual, features.new_empty(0, reduction.s, reduction.r))
