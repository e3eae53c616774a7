"""The batches of an operator, which hold whole fields."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor

from coupledrom._blocks import BLOCK, block_size
from coupledrom._random import random_stream
from coupledrom.reduction import Reduction
from coupledrom.reduction.products import FieldProbes
from coupledrom.sampling import Samples
from coupledrom.sampling.transform import to_log_scale
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.families.data import capped_weights
from coupledrom.surrogate.precision import widest_dtype
from coupledrom.training.batches import Steps

# A step takes about this many nodes, in between these numbers of fields.
NODES_A_STEP, FIELDS_A_STEP = 2**14, (2, 8)


@dataclass(frozen=True, eq=False)
class Fields:
    """The `rows` of `samples`, with the outputs on the scale of `reduction` and less its mean."""

    samples: Samples
    reduction: Reduction
    rows: Tensor

    def at(self, rows: Tensor) -> dict[str, Tensor]:
        """The batch of any rows of the samples. Those of their `rest` are numbered on, and come last."""
        samples, is_held = self.samples, rows < len(self.samples)
        x, y = samples.x[rows[is_held]].flatten(1), samples.y[rows[is_held]].flatten(1)
        if samples.rest is not None and not is_held.all():
            more = samples.rest.at(rows[~is_held] - len(samples))
            x, y = torch.cat([x, more[0].to(x)]), torch.cat([y, more[1].to(y)])
        return {"x": x, "y": to_log_scale(y, self.reduction.log_outputs) - self.reduction.mean}

    def for_training(self, rows: Tensor, stream: np.random.Generator) -> dict[str, Tensor]:
        """The batch of a training step without probes."""
        return self.at(rows)

    def errors(self, surrogate: Surrogate) -> Iterator[Tensor]:
        """Those of `surrogate`, chunk by chunk, in coordinates in which the output norm is Euclidean."""
        for batch in self:
            x = batch["x"].to(widest_dtype(surrogate.basis.device)).to(surrogate.basis.device)
            with torch.no_grad():
                change = surrogate.change(surrogate.entries(x, surrogate.basis.dtype))
            yield self.reduction.norm.euclidean(change.to(batch["y"].device) - batch["y"])

    def __len__(self) -> int:
        return len(self._chunks)

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        return map(self.at, self._chunks)

    @property
    def _chunks(self) -> tuple[Tensor, ...]:
        return self.rows.split(block_size(max(self.samples.input_dim, self.samples.output_dim), BLOCK // 8))


class FieldBatches(Steps):
    """Training batches of `fields`. With `probes`, some steps take the rows of those, and hold the probes too.

    If those steps are far slower than the others, `sparing` has their share of the steps and of the `size`.
    """

    def __init__(
        self,
        fields: Fields,
        probes: FieldProbes | None,
        size: int,
        steps: int,
        seed: int,
        trainer: Trainer | None,
        sparing: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(size, steps, seed, trainer)
        self.fields, self.probes = fields, probes
        if probes:
            energies = probes.gradients.square().sum(1)
            weights = capped_weights(energies)
            self._weights = (weights / (weights * energies).mean().clamp(min=1e-300)).sqrt()
            self._probed_share, self._size = sparing or (max(0.5, len(probes.rows.unique()) / len(fields.rows)), 1.0)

    def _batch(self, step: int, turn: int, rank: int, size: int) -> dict[str, Tensor]:
        stream = random_stream(self.seed, "batches", step, turn)
        if not self.probes or stream.random() >= self._probed_share:
            rows = self.fields.rows[self._own_rows(stream, len(self.fields.rows), rank, size)]
            return self.fields.for_training(rows, stream)
        places = self._own_rows(stream, len(self.probes), rank, size, self._size)
        # Each probe is scaled so that the gradients have a mean square of 1.
        probes = {
            name: getattr(self.probes, name)[places] * self._weights[places, None]
            for name in ("directions", "gradients")
        }
        return self.fields.at(self.probes.rows[places]) | probes


def usual_batch_size(nodes: int) -> int:
    """The fields of a step. Each holds many nodes to learn from, so few are enough."""
    return min(max(FIELDS_A_STEP[0], math.ceil(NODES_A_STEP / nodes)), FIELDS_A_STEP[1])
