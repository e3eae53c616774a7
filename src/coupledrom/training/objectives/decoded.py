"""The objective of a decoder."""

import torch
from lightning import Trainer
from torch import Tensor

from coupledrom._blocks import CACHE, block_size
from coupledrom.sampling import Samples
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.decoded import DecodedSurrogate
from coupledrom.surrogate.points import own_units
from coupledrom.surrogate.precision import widest_dtype
from coupledrom.training.batches import Steps
from coupledrom.training.field_batches import NODES_A_STEP, FieldBatches, Fields
from coupledrom.training.objectives.contract import Batch
from coupledrom.training.objectives.whole_fields import WholeFields, in_norm, relative
from coupledrom.training.point_batches import PointFields

# The fewest and the most runs of a step.
DECODED_RUNS = (8, 16)


class DecodedFields(WholeFields):
    """That of a surrogate with a decoder. Each member is judged alone, and on the scale that errors are stated on."""

    surrogate: DecodedSurrogate

    def loss(self, batch: Batch, weight: float) -> Tensor:
        surrogate, probed = self.surrogate, weight > 0 and "gradients" in batch
        entries = surrogate.entries(batch["x"], surrogate.basis.dtype).requires_grad_(probed)
        squares, changes = _squares(surrogate, entries, batch, averaged=False, whole=probed)
        if probed:
            squares = squares + weight * self._probe_squares(relative(surrogate, changes.mean(0)), entries, batch)
        # The root keeps a few hard runs from ruling a step, and the logarithm keeps the gradients from fading.
        loss = (squares + 1e-12).sqrt().mean(1).log().mean()
        return loss if surrogate.has_rest else self._with_idle_network(loss)

    @staticmethod
    def batch_squares(surrogate: Surrogate, batch: Batch) -> tuple[Tensor, Tensor]:
        assert isinstance(surrogate, DecodedSurrogate)
        squares = _squares(surrogate, surrogate.entries(batch["x"], surrogate.basis.dtype), batch, averaged=True)[0][0]
        return squares, torch.zeros_like(squares)

    def training_batches(self, weight: float, size: int | None, steps: int, trainer: Trainer | None) -> Steps:
        data, path = self.data, self.surrogate.operator
        size = size or block_size(data.samples.output_dim, CACHE, least=DECODED_RUNS[0], most=DECODED_RUNS[1])
        # A probe needs every point of its run.
        runs = block_size(path.nodes, NODES_A_STEP, most=size)
        sparing = (min(0.25, NODES_A_STEP / (4 * path.nodes)), runs / size) if path.is_pointwise else None
        probes = data.field_probes if weight else None
        return FieldBatches(self._training_fields(), probes, size, steps, data.seed, trainer, sparing)

    def before_step(self, step: int, steps: float) -> None:
        """The network between the bases stays out of the targets."""

    def _fields(self, rows: Tensor, samples: Samples | None = None) -> Fields:
        data, surrogate = self.data, self.surrogate
        if not surrogate.operator.is_pointwise:
            return super()._fields(rows, samples)

        def units(runs: Samples) -> dict[str, float]:
            names = (one.name for one in surrogate.operator.targets if one.is_field)
            return {name: own_units(data.error_scale, runs.packing, runs.y, name) for name in names}

        if "own units" not in data.tuning:
            data.tuning["own units"] = units(data.held_out)
        own = (data.samples, data.tuning["own units"]) if samples is None else (samples, units(samples))
        return PointFields(own[0], data.reduction, rows, surrogate, own[1])

    @torch.no_grad()
    def _squared_errors(self, fields: Fields) -> float:
        device = self.surrogate.basis.device
        batches = ({name: one.to(widest_dtype(device)).to(device) for name, one in batch.items()} for batch in fields)
        total = sum(float(self.batch_squares(self.surrogate, one)[0].sum()) for one in batches)
        return total * self.surrogate.bounds.variance


def _squares(
    surrogate: DecodedSurrogate, entries: Tensor, batch: Batch, averaged: bool, whole: bool = False
) -> tuple[Tensor, Tensor]:
    """The squared relative errors, (members or 1, n), and the changes. Unless `whole`, those skip what has points."""
    path, squares, changes = surrogate.operator, entries.new_zeros(()), entries.new_zeros(())
    points = {i: batch[f"points {i}"] for i in range(len(path.targets)) if f"points {i}" in batch and not whole}
    for index, values in path(surrogate.inputs_of(entries), points).items() if points else ():
        gaps = (values.mean(0, True) if averaged else values) - batch[f"values {index}"].to(values.dtype)
        squares = squares + (gaps * batch[f"weights {index}"].to(values.dtype)).square().sum((2, 3))
    if "y" in batch:
        changes = surrogate.changes(entries, averaged, (points, y := batch["y"].to(entries.dtype)))
        gaps = (surrogate.on_stated_scale(changes) - surrogate.on_stated_scale(y)) / surrogate.deviation
        errors = in_norm(surrogate.error_scale.norm, gaps.flatten(0, 1), 1.0)
        squares = squares + errors.square().sum(1).view(len(changes), -1)
    return squares, changes
