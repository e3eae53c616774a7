"""Bounds on Sobol' indices from gradients.

For a goal q of independent inputs, the total index of a set t is the share of Var q that goes if t is fixed, and its
closed index the share that t explains alone, so that closed_t = 1 - total_(not t). Each input j gives two terms:

    lower_j = ||E dq/dz_j||^2 / Var q          upper_j = C_j E||dq/dx_j||^2 / Var q

Here z_j is x_j mapped to a standard normal, and C_j is the Poincare constant of x_j. lower_j is the share of the
linear effect of z_j, which is part of every index of a set that holds j. So

    sum_t lower_j  <=  closed_t  <=  total_t  <=  sum_t upper_j

and the same for the other inputs bounds closed_t from both sides again. The tighter of each pair is kept. For the set
of all the inputs both indices are 1, which checks the gradients against the values: the upper terms must sum to at
least 1, and the lower ones to at most 1.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import as_count, ordinary_mode
from coupledrom._blocks import RESIDENT, block_size
from coupledrom._names import dataframe
from coupledrom._random import random_stream
from coupledrom._results import Counts, Estimate
from coupledrom.analysis.arguments import GroupsLike
from coupledrom.analysis.sobol.groups import sets_of
from coupledrom.analysis.sobol.terms import Terms, cell_sums
from coupledrom.reduction import contradictions
from coupledrom.reduction.goal import FunctionGoalLike, read_goal, varying_values
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.uncertainty import significantly_above
from coupledrom.sampling import Samples
from coupledrom.sampling.samples import require_samples

NAMES = ("total_lower", "total_upper", "closed_lower", "closed_upper")
REPLICATES = 500


@dataclass(frozen=True, eq=False)
class SobolBounds:
    """Estimated bounds on Sobol' indices, one entry an input or a group. An upper bound may exceed 1.

    Attributes:
        total_lower: Below the total index.
        total_upper: Above it.
        closed_lower: Below the closed index.
        closed_upper: Above it.
        intervals: For each of these four names, the bootstrap interval of the estimate, (2, entries).
        names: The name of each entry.
        variance: That of the goal.
        counts: The simulator work that the bounds took, beyond what the samples had cost.
        certified: Whether the prior is the true one, and there are no `doubts`.
        doubts: What the samples show against the bounds' assumptions, in a few words each.
    """

    total_lower: Tensor
    total_upper: Tensor
    closed_lower: Tensor
    closed_upper: Tensor
    intervals: dict[str, Tensor]
    names: tuple[str, ...]
    variance: float
    counts: Counts
    certified: bool = True
    doubts: tuple[str, ...] = ()

    def to_dataframe(self) -> Any:
        """The four bounds as a pandas DataFrame, with a row for each entry."""
        return dataframe({name: getattr(self, name).cpu().numpy() for name in NAMES}, self.names, "input")

    def keep(self, k: int) -> Tensor:
        """The k entries to keep: the set with the highest guarantee on its closed index."""
        return self.total_upper.topk(as_count(k, "k", most=len(self.names))).indices

    def fix(self, k: int) -> Tensor:
        """The k entries to fix: the set with the lowest bound on its total index, the sum of theirs."""
        return self.total_upper.topk(as_count(k, "k", most=len(self.names)), largest=False).indices


@ordinary_mode()
def sobol_bounds(
    samples: Samples,
    goal: FunctionGoalLike | None = None,
    groups: GroupsLike | None = None,
    *,
    level: float = 0.95,
    seed: int = 0,
) -> SobolBounds:
    """Bound the total and closed Sobol' indices of every input at once.

    Args:
        samples: Runs with derivatives, under a prior with independent inputs.
        goal: Output indices or names, a matrix whose columns span the goal, a torch function of a batch of outputs, or
            a reduction's `output_goal`. By default, all the outputs.
        groups: Lists of inputs, by index or name, or a mapping from names to them. By default, each input alone, or
            each part of a `Joint`. A discrete one has no gradient, so its total index is only known to be at most 1.
        level: That of the bootstrap intervals.
        seed: Picks the bootstrap, and the probes that a large output needs.
    """
    require_samples(samples, "sobol_bounds")
    sets, prior = sets_of(groups, samples.prior, samples.input_names), samples.prior
    samples = samples.held.from_prior
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    rows, spent = samples.require_derivatives("sobol_bounds"), samples.counts
    as_count(len(rows), "The number of samples with derivatives", least=2)
    quantity = read_goal(goal, "output", samples.y, "goal", samples.output_names, functions=True)
    operator = JacobianOperator.of(samples, prior.unwhitened(), output_goal=quantity, seed=seed)
    values = varying_values(quantity, samples.y)
    sums = cell_sums(operator, prior, values - values.mean(0))

    replicates, cells = block_size(operator.d, RESIDENT // 8, least=20, most=REPLICATES), len(sums.sizes)
    draws = random_stream(seed, "bootstrap").multinomial(cells, [1 / cells] * cells, replicates)
    terms = sums.terms(torch.from_numpy(draws).to(values))
    contradictions.warn_if_heavy_tailed(sums.energies)
    for part in (part for part in prior.parts or () if part.is_discrete):
        terms.upper[:, prior.parts.slices[part.name]] = 1 / part.size  # type: ignore[union-attr]
    breaches = _check_sums(terms, len(rows))
    doubts = (*operator.doubts, *breaches, *contradictions.check_unseen_inputs(operator, sums.sketch, values))

    lower, upper = terms.lower.clamp(min=0).minimum(terms.upper), terms.upper
    in_lower, in_upper = sets.sum(lower), sets.sum(upper)
    closed_lower = torch.maximum(1 - (upper.sum(1, keepdim=True) - in_upper), in_lower)
    closed_upper = torch.minimum(1 - (lower.sum(1, keepdim=True) - in_lower), in_upper).clamp(min=0)
    # These two cross just when a sum is on the wrong side of 1. Only a crossing within noise is put in order.
    closed_lower = closed_lower if breaches else closed_lower.minimum(closed_upper)
    bounds = dict(zip(NAMES, (in_lower, in_upper, closed_lower, closed_upper), strict=True))
    tails = values.new_tensor([1 - level, 1 + level]) / 2
    return SobolBounds(
        **{name: bound[0] for name, bound in bounds.items()},
        intervals={
            name: torch.cat([part.quantile(tails, 0) for part in bound[1:].split(block_size(replicates), 1)], 1)
            for name, bound in bounds.items()
        },
        names=sets.names,
        variance=float(terms.variance[0]),
        counts=samples.counts - spent,
        certified=prior.gaussianized().certified and not doubts,
        doubts=doubts,
    )


def _check_sums(terms: Terms, n: int) -> list[str]:
    """Report it if the upper terms sum to significantly less than 1, or the lower ones to more."""
    lower, variance, upper = (
        Estimate(float(replicates[0]), float(replicates[1:].std()))
        for replicates in (terms.lower.sum(1) * terms.variance, terms.variance, terms.upper.sum(1) * terms.variance)
    )
    floor = contradictions.ROUNDING * variance.value
    if significantly_above(variance, upper, n, floor):
        finding = f"the upper bounds on the total indices sum to {float(terms.upper[0].sum()):.3g}, which is below 1"
        return [contradictions.report_excess_variance(finding)]
    if significantly_above(lower, variance, n, floor):
        finding = f"the lower bounds on the closed indices sum to {float(terms.lower[0].sum()):.3g}, which is above 1"
        return [contradictions.report_missing_variance(finding)]
    return []
