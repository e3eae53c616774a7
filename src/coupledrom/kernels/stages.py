"""Kernels of growing freedom, from a length for each input to a full metric.

1. Each input gets a length of its own. For a rough response, there is a second fit that keeps the lengths closer.
2. The axes turn to the eigenvectors of the mean outer product of the model's own gradients, and get lengths again.
   Repeating that finds ridges that lie across the inputs.
3. Every entry of the metric is adjusted a little.
"""

from collections.abc import Callable, Iterator

from torch import Tensor

from coupledrom._linalg import descending_eigh, identity
from coupledrom.kernels.kernel import Kernel
from coupledrom.kernels.likelihood import STEPS, Fit, first_kernel
from coupledrom.kernels.regression import Regression

# The prior deviations of the log lengths, and of the entries of a full metric.
INPUT_DEVIATION, CAUTIOUS_DEVIATION, TURNED_DEVIATION, ENTRY_DEVIATION = 1.5, 0.4, 0.7, 0.2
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


def _turned_axes(model: Regression) -> Tensor:
    gradients = model.vjp(model.centres, identity(model.targets.shape[1], model.centres)[None])
    whole, varying = (part.flatten(0, 1) for part in (gradients, gradients - gradients.mean(0)))
    energy = whole.square().sum()
    share = BENDING_SHARE * energy / (varying.square().sum() + 1e-12 * energy + 1e-300)
    values, vectors = descending_eigh(whole.T @ whole + share * varying.T @ varying)
    return (vectors * (values / values[0].clamp(min=1e-300)).clamp(min=1e-8) ** POWER)[:, :MOST_AXES]
