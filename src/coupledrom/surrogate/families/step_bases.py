"""The bases of one step, for a drive or an output with many channels.

Repeated at every time, they are a pair of bases like any other, so the same bounds hold. The best such U has the
leading eigenvectors of H_X summed over the times, and V those of the covariance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._blocks import evenly_spaced
from coupledrom._linalg import sums_after
from coupledrom.surrogate.families.assembly import UNSEEN_ENERGY
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.families.decoding import Examples

# Up to the first rank every channel is kept. Past it, a basis may lose this share of the squares, up to the second.
RANKS, LOSS = (4, 16), 1e-6
# The rows from which principal axes are taken.
MOST_ROWS = 2048


@dataclass(frozen=True)
class StepBases:
    """For each of the `drives` and for the `constants`, (channels, rank), and for all the `outputs`, (rank, channels).

    `bounds` are their names in the logs and their sizes as relative errors. There are none where nothing is left out.
    """

    drives: list[Tensor]
    constants: Tensor
    outputs: Tensor
    bounds: dict[str, float]

    @staticmethod
    def of(data: TrainingData, examples: Examples) -> "StepBases":
        """Those for `examples`."""
        (gradients, unseen), others = _gradients(data), examples.others
        lost, bases = torch.zeros_like(gradients), list[Tensor]()
        for source, field in zip(examples.sources, examples.given.fields, strict=True):
            basis, left = _input_basis(field.flatten(0, 1), (own := source.of(gradients)).flatten(0, 1))
            bases, lost[:, source.place] = [*bases, basis], source.flat(left.view_as(own))
        constants, lost[:, others] = _input_basis(examples.given.constants, gradients[:, others])
        outputs, outside = _output_basis(data, examples)
        bounds = {"bound/step_lower": math.sqrt(outside)} if outputs.shape[0] < outputs.shape[1] else {}
        if data.reduction.bounds.available and not data.has_goal and (bounds or lost.any()):
            inputs = float(data.whitening.linear_part.apply_transpose(lost).norm()) + unseen * bool(lost.any())
            bounds["bound/step_sharp"] = math.sqrt(outside + data.poincare * inputs**2 / data.reduction.bounds.variance)
        return StepBases(bases, constants, outputs, bounds)


def _gradients(data: TrainingData) -> tuple[Tensor, float]:
    """Rows g by the physical inputs, for which the sum of g g^T is H_X, and the root of the trace that they miss."""
    reduction, probes, whitening = data.reduction, data.field_probes, data.whitening
    if len(probes) and probes.within is None:
        # The probes of a run add up to its whole Jacobian, in the mean.
        sizes = probes.directions.square().sum(1, keepdim=True).clamp(min=1e-300) / probes.directions.shape[1]
        return whitening.linear_part.solve_transpose(probes.gradients / (len(probes) * sizes).sqrt()), 0.0
    spectrum = reduction.input_spectrum[: reduction.r].clamp(min=0)
    rows = reduction.U.T[: len(spectrum)] * spectrum.sqrt()[:, None]
    return whitening.linear_part.solve_transpose(rows), math.sqrt(reduction.bounds.sharp / data.poincare)


def _input_basis(values: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Functionals with a mean square of 1 on `values`, (rows, channels), and what they leave of the `gradients`."""
    spread = values.square().mean(0).sqrt()
    scale = torch.where(spread > 0, 1 / spread, 0.0)
    if len(scale) <= RANKS[1]:
        return torch.diag(scale)[:, spread > 0], torch.zeros_like(gradients)
    roots, axes = _principal(values * scale)
    whitened, slopes = (axes.T / roots) * scale[:, None], (gradients * spread) @ axes.T * roots
    # The gradients may be a fitted model's, so each direction is taken to matter a little, by its variance.
    prior = torch.diag(roots / roots.norm()) * math.sqrt(UNSEEN_ENERGY) * (float(slopes.norm()) or 1.0)
    _, sizes, turned = torch.linalg.svd(torch.cat([slopes, prior]), full_matrices=False)
    kept = turned[: _rank(sizes)]
    basis = whitened @ kept.T
    return basis * (sizes[: len(kept)] / sizes[0]).sqrt(), gradients - slopes @ kept.T @ basis.T


def _output_basis(data: TrainingData, examples: Examples) -> tuple[Tensor, float]:
    """Rows that turn numbers of about 1 into outputs, and the share of the variance outside their span."""
    diagonal, blocks, outside = data.error_scale.norm.factor.diagonal()[None], [], 0.0
    for target, values in zip(examples.targets, examples.outputs, strict=True):
        if target.layout.channels <= RANKS[0]:
            blocks.append(torch.diag(values.square().mean((0, 1)).sqrt()))
            continue
        weights = target.of(diagonal).mean(1).sqrt()
        roots, axes = _principal(values.flatten(0, 1) * weights)
        axes = axes[: (rank := _rank(roots))]
        blocks.append((roots[:rank, None] * roots.norm()).sqrt() * axes / weights)
        # What the basis misses is measured on runs that did not choose it.
        held = target.of(data.error_scale.of(data.held_out.y))
        held, rest = (held - held.mean(0)) * weights, diagonal.new_zeros(len(held), diagonal.shape[1])
        rest[:, target.place] = target.flat((held - held @ axes.T @ axes) / weights)
        outside += float(data.error_scale.norm.squared(rest).sum()) / max(len(held) - 1, 1) / data.stated_variance
    return torch.block_diag(*blocks), outside


def _principal(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The root mean squares of `rows` along their principal axes, and those axes. Rounding is left out."""
    # An even choice could meet the same time of every run.
    shuffled = rows[torch.arange(len(rows)).mul(0.618034).frac().argsort()]
    chosen = evenly_spaced(shuffled, MOST_ROWS)
    _, roots, axes = torch.linalg.svd(chosen / math.sqrt(len(chosen)), full_matrices=False)
    count = max(1, int((roots > 1e-7 * roots[0]).sum()))
    return roots[:count].clamp(min=1e-300), axes[:count]


def _rank(sizes: Tensor) -> int:
    squares: Sequence[float] = sums_after(sizes.square()).tolist()
    return min(1 + sum(one > LOSS * float(sizes.square().sum()) for one in squares), RANKS[1], len(sizes))
