"""Sobol' indices by pick-freeze. With A and B two draws, and C equal to A but for the set t taken from B,

Var(q) total_t = E||q(A) - q(C)||^2 / 2   (Jansen),      Var(q) closed_t = E[q(B) . (q(C) - q(A))]   (Saltelli)
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._arrays import as_count, ordinary_mode
from coupledrom._results import Counts
from coupledrom.analysis.arguments import GroupsLike
from coupledrom.analysis.sobol.groups import Groups, require_independent
from coupledrom.priors.draws import SOBOL_DIMENSIONS, normal_blocks
from coupledrom.reduction.goal import FunctionGoalLike, read_goal, varying_values
from coupledrom.sampling import Problem


@dataclass(frozen=True, eq=False)
class SobolIndices:
    """Estimated Sobol' indices, one entry an input or a group.

    Attributes:
        total: The total indices.
        closed: The closed indices.
        total_stderr: Standard errors as for random draws, which overstate those of Sobol' points.
        closed_stderr: The same, for the closed indices.
        names: The name of each entry.
        counts: The runs that they took.
    """

    total: Tensor
    closed: Tensor
    total_stderr: Tensor
    closed_stderr: Tensor
    names: tuple[str, ...]
    counts: Counts


@ordinary_mode()
def sobol_indices(
    problem: Problem,
    n: int = 4096,
    goal: FunctionGoalLike | None = None,
    groups: GroupsLike | None = None,
    *,
    seed: int = 0,
) -> SobolIndices:
    """Estimate Sobol' indices from n (2 + entries) runs. `Problem(surrogate, prior)` makes them cheap.

    `goal` and `groups` are as for `sobol_bounds`.
    """
    prior, n = problem.prior, as_count(n, "n", least=2)
    require_independent(prior)
    sets = Groups(groups, prior.dim, prior.names)
    blocks = normal_blocks(n, 2 * prior.dim, seed, "sobol" if 2 * prior.dim <= SOBOL_DIMENSIONS else "random")
    first, second = map(prior.from_normal, torch.cat([block for _, block in blocks])[:n].to(prior.mean).chunk(2, 1))

    def run(x: Tensor) -> Tensor:
        y = problem.evaluate(x)
        if not y.isfinite().all():
            raise ValueError(
                "The model failed at some draws. Leaving them out would correlate the inputs: narrow the prior."
            )
        return y

    outputs = run(first)
    quantity = read_goal(goal, "output", outputs, "goal", functions=True)
    a, b = varying_values(quantity, outputs), varying_values(quantity, run(second))
    centre = (a + b).mean(0) / 2
    variances = ((a - centre).square() + (b - centre).square()).sum(1) / 2
    results = []
    for index in range(sets.count):
        change = varying_values(quantity, run(torch.where(sets.mask(index).to(first.device), second, first))) - a
        terms = torch.stack([change.square().sum(1) / 2, ((b - centre) * change).sum(1)])
        ratios = terms.mean(1) / variances.mean()
        results.append(torch.cat([ratios, (terms - ratios[:, None] * variances).std(1) / (variances.mean() * n**0.5)]))
    total, closed, total_stderr, closed_stderr = torch.stack(results, 1)
    return SobolIndices(total, closed, total_stderr, closed_stderr, sets.names, Counts(values=n * (sets.count + 2)))
