"""Kernels of growing freedom, from a length for each input to a full metric.

1. Each input gets a length of its own. For a rough response, there is a second fit that keeps the lengths closer.
2. The inputs that matter most are warped. The later stages do without that.
3. The axes turn to the eigenvectors of the mean outer product of the model's own gradients, and get lengths again.
   Repeating that finds ridges that lie across the inputs.
4. Every entry of the metric is adjusted a little.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from coupledrom._blocks import evenly_spaced
from coupledrom._linalg import descending_eigh, identity
from coupledrom.kernels.kernel import KNOTS, Kernel, hinges
from coupledrom.kernels.likelihood import STEPS, Fit, first_kernel
from coupledrom.kernels.regression import Regression

# The prior deviations of the log lengths, and of the entries of a full metric.
INPUT_DEVIATION, CAUTIOUS_DEVIATION, TURNED_DEVIATION, ENTRY_DEVIATION = 1.5, 0.4, 0.7, 0.2
# The most inputs that are warped, and the prior deviation of a hinge beside a slope of 1.
MOST_WARPED, HINGE_DEVIATION = 12, 0.04
# An input's mean response is over this many rows. It is a start if it holds this share of the input's effect.
EFFECT_ROWS, MAIN_SHARE = 16, 0.3
# The ridge on the hinges of such a start.
SMOOTHING = 0.05
# A relative error above this after the first stage marks a rough response.
ROUGH = 0.2
MOST_TURNS, MOST_AXES = 3, 128
# A further turn is tried if the last one lowered the error by this factor.
WORTH_TURNING = 0.95
# The weight of the gradients' varying part, which is what bends the response, beside the whole gradients.
BENDING_SHARE = 0.5
# The metric along an eigenvector is its eigenvalue to this power.
POWER = 0.35


def stages(inputs: Tensor, targets: Tensor, error_of: Callable[[Kernel], float]) -> Iterator[tuple[Kernel, Fit]]:
    """Each stage's kernel, and the way to fit it to more rows. `error_of` gives a relative error on other rows."""
    start = first_kernel(inputs, identity(inputs.shape[1], inputs))
    fit = Fit.of_lengths(start, INPUT_DEVIATION)
    yield (kernel := fit(inputs, targets, 2 * STEPS)), fit
    yield _warping(kernel, inputs, targets, error_of)
    if inputs.shape[1] == 1:
        return
    if error_of(kernel) > ROUGH:
        fit = Fit.of_lengths(start, CAUTIOUS_DEVIATION)
        yield fit(inputs, targets), fit
    turns: list[tuple[float, Kernel, Fit]] = []
    while len(turns) < 2 or (len(turns) < MOST_TURNS and turns[-1][0] < WORTH_TURNING * turns[-2][0]):
        start = first_kernel(inputs, _turned_axes(Regression(kernel, inputs, targets)))
        # A Gaussian that was of no use along the old axes gets another chance.
        fit = Fit.of_lengths(Kernel(start.metric, (start.weights * kernel.weights).sqrt()), TURNED_DEVIATION)
        kernel = fit(inputs, targets)
        turns.append((error_of(kernel), kernel, fit))
    _, kernel, fit = min(turns, key=lambda turn: turn[0])
    yield kernel, fit
    fit = Fit.of_entries(kernel, ENTRY_DEVIATION)
    yield fit(inputs, targets, 2 * STEPS), fit


def _warping(
    kernel: Kernel, inputs: Tensor, targets: Tensor, error_of: Callable[[Kernel], float]
) -> tuple[Kernel, Fit]:
    """Each fit shows the weaker inputs' shapes more clearly, so it is repeated for as long as that pays."""
    tries = list[tuple[Kernel, Fit]]()
    while len(tries) < MOST_TURNS:
        shapes, energies = _main_effects(Regression(kernel, inputs, targets))
        warped = tuple(energies.topk(min(MOST_WARPED, len(energies))).indices.tolist())
        start = first_kernel(inputs, torch.diag(_lengths(energies)))
        fit = Fit.of_warps(start, warped, shapes[warped, :], (INPUT_DEVIATION, HINGE_DEVIATION))
        before, kernel = kernel, fit(inputs, targets, 2 * STEPS)
        tries.append((kernel, fit))
        if error_of(kernel) > WORTH_TURNING * error_of(before):
            break
    return min(tries, key=lambda one: error_of(one[0]))


def _lengths(energies: Tensor) -> Tensor:
    """The metric along axes that have these gradient `energies`."""
    return (energies / energies.max().clamp(min=1e-300)).clamp(min=1e-8) ** POWER


def _main_effects(model: Regression) -> tuple[Tensor, Tensor]:
    """For each input, a shape to start its warp from, and the variance of its effect.

    A search cannot fold a straight line, but the mean response shows a fold. The model's errors are added to that,
    since they hold the shapes that it has missed.
    """
    centres, rows, shapes, energies = model.centres, evenly_spaced(model.centres, EFFECT_ROWS), [], []
    for index, column in enumerate(centres.T):
        grid = evenly_spaced(column.sort().values, len(KNOTS))
        points = rows.repeat(len(grid), 1)
        points[:, index] = grid.repeat_interleave(len(rows))
        responses = model(points).unflatten(0, (len(grid), -1))
        responses = responses - responses.mean(0)
        effects = responses.mean(1)[(column[:, None] - grid).abs().argmin(1)] + model.left_out_errors
        features = torch.cat([column[:, None], hinges(column[:, None])], 1)
        features, line = features - features.mean(0), identity(features.shape[1], grid)[0]
        ridge = torch.diag(SMOOTHING * len(column) * (1 - line) + 1e-9)
        weights = torch.linalg.solve(features.T @ features + ridge, features.T @ effects)
        _, sizes, directions = torch.linalg.svd(features @ weights / len(column) ** 0.5, full_matrices=False)
        energies.append(responses.square().sum(2).mean().maximum(sizes[0] ** 2))
        shapes.append(weights @ directions[0] / sizes[0] if sizes[0] ** 2 > MAIN_SHARE * energies[-1] else line)
    return torch.stack(shapes), torch.stack(energies)


def outer_product(whole: Tensor, varying: Tensor) -> Tensor:
    """That of the gradients, (n, k, p), with a share added for their `varying` part."""
    whole, varying = whole.flatten(0, 1), varying.flatten(0, 1)
    energy = whole.square().sum()
    share = BENDING_SHARE * energy / (varying.square().sum() + 1e-12 * energy + 1e-300)
    return whole.T @ whole + share * varying.T @ varying


def _turned_axes(model: Regression) -> Tensor:
    gradients = model.vjp(model.centres, identity(model.targets.shape[1], model.centres)[None])
    values, vectors = descending_eigh(outer_product(gradients, gradients - gradients.mean(0)))
    return (vectors * _lengths(values))[:, :MOST_AXES]
