"""Sobol' indices by pick-freeze. With A and B two draws, and C equal to A but for the set t taken from B,

Var(q) total_t = E||q(A) - q(C)||^2 / 2   (Jansen),      Var(q) closed_t = E[q(B) . (q(C) - q(A))]   (Saltelli)
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import as_count, ordinary_mode, require_memory
from coupledrom._names import dataframe
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.analysis.arguments import GroupsLike
from coupledrom.analysis.sobol.groups import sets_of
from coupledrom.models.failures import tolerating
from coupledrom.priors.draws import SOBOL_DIMENSIONS, normal_blocks
from coupledrom.reduction.goal import FunctionGoalLike, read_goal, varying_values
from coupledrom.sampling import Problem
from coupledrom.sampling.faults import why_none_ran

# Leaving failed runs out correlates the inputs, which is harmless only while they are this rare.
MOST_FAILED = 0.05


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

    def to_dataframe(self) -> Any:
        """The indices and their standard errors as a pandas DataFrame, with a row for each entry."""
        columns = ("total", "closed", "total_stderr", "closed_stderr")
        return dataframe({name: getattr(self, name).cpu().numpy() for name in columns}, self.names, "input")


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
    sets = sets_of(groups, prior, prior.names)
    require_memory(2 * n * prior.dim, f"With n = {n:,}, the draws")
    problem.require_repeatable()
    blocks = normal_blocks(n, 2 * prior.dim, seed, "sobol" if 2 * prior.dim <= SOBOL_DIMENSIONS else "random")
    first, second = map(prior.from_normal, torch.cat([block for _, block in blocks])[:n].to(prior.mean).chunk(2, 1))

    failed = 0

    def run(x: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal failed
        with tolerating() as failures:
            y = problem.values(x)
        ran = y.flatten(1).isfinite().all(1)
        if (~ran).sum() > max(1, MOST_FAILED * n):
            cause = failures.sentence if ran.any() else f" {why_none_ran(y, problem.output_names, failures)}"
            raise ValueError(
                f"The model failed at {int((~ran).sum())} of {n} draws. Leaving so many out would correlate the "
                f"inputs: narrow the prior.{cause}"
            )
        failed += int((~ran).sum())
        return y, ran

    (y_first, ran_first), (y_second, ran_second) = run(first), run(second)
    quantity = read_goal(goal, "output", y_first[ran_first], "goal", problem.output_names, functions=True)
    results = []
    for index in range(sets.count):
        mixed, ran = run(torch.where(sets.mask(index).to(first.device), second, first))
        a, b, c = (varying_values(quantity, y[ran & ran_first & ran_second]) for y in (y_first, y_second, mixed))
        centre = (a + b).mean(0) / 2
        variances = ((a - centre).square() + (b - centre).square()).sum(1) / 2
        terms = torch.stack([(c - a).square().sum(1) / 2, ((b - centre) * (c - a)).sum(1)])
        ratios = terms.mean(1) / variances.mean()
        stderr = (terms - ratios[:, None] * variances).std(1) / (variances.mean() * len(a) ** 0.5)
        results.append(torch.cat([ratios, stderr]))
    if failed:
        warn(f"The model failed on {failed:,} of {n * (sets.count + 2):,} runs, whose draws are left out.")
    total, closed, total_stderr, closed_stderr = torch.stack(results, 1)
    return SobolIndices(total, closed, total_stderr, closed_stderr, sets.names, Counts(values=n * (sets.count + 2)))
