"""A model of the limit state g: the surrogate's own, plus a Gaussian process of what that gets wrong.

The process sees the surrogate's g, and the inputs along the leading eigenvectors of E[grad g grad g^T] near the limit
state. Those are the coupled basis for this one goal. A surrogate that misleads is dropped for the process alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._blocks import block_size, evenly_spaced
from coupledrom.analysis.quantity import Quantity
from coupledrom.kernels.mixture import FEWEST_ROWS, QUICK_ROWS, Mixture
from coupledrom.priors import Prior

# Up to this many inputs each have an axis. Of more, the basis keeps at most the second number of directions.
FEW_INPUTS, MOST_AXES = 24, 12
# Before any run, the surrogate's g is taken to be wrong by so much.
FIRST_DOUBT = 0.25
MOST_GRADIENTS = 128
# Those of the scale for g. With 0 or 2, one of its tails is taken logarithmically.
POWERS = (1.0, 0.0, 0.5, 1.5, 2.0)


@dataclass(frozen=True, eq=False)
class LimitRuns:
    """Runs that did not crash: their flat inputs `x`, and their `g`.

    Attributes:
        is_fresh: Which of them the surrogate has not seen.
        gradients: Those of g at the `probed` rows, (k, d).
    """

    x: Tensor
    g: Tensor
    is_fresh: Tensor
    probed: Tensor
    gradients: Tensor


class LimitState:
    """The user's function, or the least of its values, on a scale with the same zero.

    On that scale, the surrogate's values at the draws `x` are about normal, with a deviation of 1 (Yeo and Johnson,
    2000). Otherwise a long tail would pass for a large error everywhere.
    """

    def __init__(self, quantity: Quantity, prior: Prior, x: Tensor) -> None:
        from scipy.stats import yeojohnson_llf

        self.quantity, self.prior, values = quantity, prior, quantity.predicted(x).amin(1)
        if len(values := values[values.isfinite()]) < 2:
            raise ValueError("limit_state gives no finite number for the surrogate's outputs.")
        if (values == 0).any() and ((values == 0) | (values == 1)).all():
            raise ValueError(
                "limit_state must give a margin that is at most 0 at failure, and not True or False. For y > 3, give "
                "3 - y."
            )
        self._median, deviations = float(values.median()), (values - values.median()).abs()
        self._spread = float(deviations.median()) or float(deviations.max()) or abs(self._median) or 1.0
        standard = ((values - self._median) / self._spread).cpu().numpy()
        self._power = max(POWERS, key=lambda power: yeojohnson_llf(power, standard)) if deviations.any() else 1.0
        self._unit = float(self._bent(values).std()) or 1.0
        self.median = float(self._scaled(values).median())

    def __call__(self, y: Tensor) -> Tensor:
        """g at a batch of outputs. It is NaN for a run that has crashed."""
        return self._scaled(self.quantity(y).amin(1))

    def predicted(self, x: Tensor) -> Tensor:
        """g by the surrogate."""
        g = self._scaled(self.quantity.predicted(x).amin(1))
        return g.where(g.isfinite(), self.median)

    def directions(self, x: Tensor) -> Tensor:
        """The gradients of g by the outputs that are predicted at `x`, (n, 1, m)."""
        return gradients_of(self, self.quantity.outputs_at(x))[:, None]

    def _scaled(self, values: Tensor) -> Tensor:
        g = (self._bent(values) - self._bent(values.new_zeros(()))) / self._unit
        # Rounding must not turn a safe run into a failure.
        return torch.where(values > 0, g.clamp(min=1e-300), g.clamp(max=0.0))

    def _bent(self, values: Tensor) -> Tensor:
        standard = (values - self._median) / self._spread
        power = torch.where(standard > 0, self._power, 2 - self._power).to(standard).clamp(min=1e-3)
        return torch.where(standard > 0, 1, -1) * (power * standard.abs().log1p()).expm1() / power


@dataclass(frozen=True, eq=False)
class LimitModel:
    """g is about `gain` b + `offset` + `size` `mixture`(inputs), where b is the surrogate's g.

    Attributes:
        axes: They take x less its mean to the inputs of the process, (d, k).
        deviation: The factor on the process's own deviations. Without a process, that of the error.
        error: Its mean error near the limit state, at runs that were left out.
    """

    limit_state: LimitState
    axes: Tensor
    deviation: float = FIRST_DOUBT
    error: float = FIRST_DOUBT
    gain: float = 1.0
    offset: float = 0.0
    size: float = 1.0
    mixture: Mixture | None = None

    def refitted(self, runs: LimitRuns, seed: int) -> "LimitModel":
        """The one that best predicts the `runs` near the limit state, with the surrogate or without."""
        if runs.is_fresh.sum() < FEWEST_ROWS:
            return self
        blank, fresh = replace(self, axes=self._axes(runs)), runs.is_fresh.nonzero().flatten()
        near = torch.zeros_like(runs.is_fresh)
        near[fresh[runs.g[fresh].abs().argsort()[: max(FEWEST_ROWS, 2 * len(fresh) // 3)]]] = True
        fits = [replace(blank, gain=gain)._fitted(runs.x, runs.g, near, seed) for gain in (1.0, 0.0)]
        return min(fits, key=lambda fit: fit.error)

    def inputs_at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the process at flat physical ones, and `gain` b."""
        inputs = (x - self.limit_state.prior.mean.flatten()) @ self.axes
        if not self.gain:
            return inputs, x.new_zeros(len(x))
        own = self.limit_state.predicted(x)
        return torch.column_stack([inputs, own - self.limit_state.median]), own

    def mean(self, x: Tensor) -> Tensor:
        """The g that it expects."""
        return self._mean(*self.inputs_at(x))

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The same, and the deviation of its error."""
        inputs, own = self.inputs_at(x)
        variances = torch.ones_like(own) if self.mixture is None else self.mixture.parts[0].variances(inputs)
        return self._mean(inputs, own), self.deviation * variances.sqrt()

    def at_normal(self, u: Tensor) -> Tensor:
        """The same at standard normal inputs, (n, 2)."""
        return torch.column_stack(self(self.limit_state.prior.from_normal(u)))

    def _mean(self, inputs: Tensor, own: Tensor) -> Tensor:
        return own if self.mixture is None else own + self.offset + self.size * self.mixture(inputs)[:, 0]

    def _fitted(self, x: Tensor, g: Tensor, near: Tensor, seed: int) -> "LimitModel":
        """That of these runs. It is judged by those that are `near` the limit state."""
        inputs, own = self.inputs_at(x)
        offset = float((g - own).mean())
        size = max(float((g - own).std()), 1e-9)
        mixture = Mixture.fit(inputs, (g - own - offset)[:, None] / size, seed, quick=len(x) > QUICK_ROWS)
        errors, near = size * mixture.left_out_errors[:, 0], mixture.chosen(near)
        # Left-out errors are too small where the same runs have shaped the kernels, and the held ones show by how much.
        held, left_out = (float(one.abs().mean()) for one in (mixture.held_errors, mixture.left_out_errors))
        luck = max(1.0, held / max(left_out, 1e-300))
        standard = errors / mixture.parts[0].left_out_variances.sqrt()
        deviation = max(luck * float(standard[near].square().mean().sqrt()), 1e-6)
        error = luck * float(errors[near].abs().mean())
        return replace(self, deviation=deviation, error=error, offset=offset, size=size, mixture=mixture)

    def _axes(self, runs: LimitRuns) -> Tensor:
        prior = self.limit_state.prior
        if int((prior.std > 0).sum()) <= FEW_INPUTS:
            return torch.diag(1 / prior.std)[:, prior.std > 0]
        rows = evenly_spaced(runs.probed if len(runs.probed) else runs.is_fresh.nonzero().flatten(), MOST_GRADIENTS)
        sets = [own := gradients_of(self.limit_state.predicted, runs.x[rows])]
        if len(runs.probed):
            sets = [real := evenly_spaced(runs.gradients, MOST_GRADIENTS), real - own]
        whitened = [prior.factor.apply_transpose(one * ~prior.discrete) for one in sets]
        stacked = torch.cat([one / one.norm(dim=1, keepdim=True).clamp(min=1e-300) for one in whitened])
        _, sizes, directions = torch.linalg.svd(stacked, full_matrices=False)
        count = min(MOST_AXES, max(1, int(runs.is_fresh.sum()) // 5), int((sizes > 1e-3 * sizes[0]).sum()) or 1)
        return prior.factor.solve_transpose(torch.cat([directions[:count], prior.level_directions.T])).T


def gradients_of(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Those of a scalar `function` at each row of `x`. They are 0 where it has none."""
    found = []
    for part in x.split(block_size(x.shape[1], most=32)):
        with torch.enable_grad():
            values = function(leaf := part.detach().clone().requires_grad_())
            slopes = torch.autograd.grad(values.sum(), leaf, allow_unused=True)[0] if values.requires_grad else None
        found.append(0 * part if slopes is None else slopes.nan_to_num(0.0, 0.0, 0.0))
    return torch.cat(found)
