"""Which sets of sensors may be chosen, and searches that keep to those."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# What each sensor would add to those chosen.
Score = Callable[[list[int]], Tensor]

MOST_EXCHANGE_PASSES = 10
SOLVER_SECONDS = 60.0
_SLACK = 1 + 1e-9


@dataclass(frozen=True)
class Constraints:
    """The rules for adding `k` sensors, or with None as many as `budget` buys, to those `installed`.

    Attributes:
        allowed: A mask of the sensors that may be added.
        costs: The cost of each sensor. Installed ones are paid for.
        positions: (sensors, space dimensions), between which `spacing` holds.
    """

    k: int | None
    installed: list[int]
    allowed: Tensor
    costs: Tensor
    budget: float = math.inf
    positions: Tensor | None = None
    spacing: float = 0.0

    def open_to(self, added: list[int]) -> Tensor:
        """A mask of the sensors that may join `added`, and still leave money for those to come."""
        free = self.allowed.clone()
        free[self.installed + added] = False
        for sensor in self.installed + added if self.positions is not None else ():
            assert self.positions is not None
            free &= (self.positions - self.positions[sensor]).norm(dim=1) * _SLACK >= self.spacing
        if math.isinf(self.budget):
            return free
        to_come = 0 if self.k is None else self.k - len(added) - 1
        cheapest = self.costs[free].sort().values[: to_come + 1]
        if len(cheapest) <= to_come:
            return torch.zeros_like(free)
        needed = cheapest[:-1].sum() + self.costs.clamp(min=cheapest[-1])
        return free & (self.costs[added].sum() + needed <= self.budget * _SLACK)

    def fill(self, score: Score, added: list[int] | None = None, per_cost: bool = False) -> list[int]:
        """Add the best open sensor, again and again."""
        added = list(added or [])
        while len(added) != self.k and (free := self.open_to(added)).any():
            gains = score(self.installed + added).cpu() / (self.costs.clamp(min=1e-300) if per_cost else 1)
            added.append(int(gains.masked_fill(~free, -math.inf).argmax()))
        if len(added) < (self.k or 1):
            return self._any_feasible(score(self.installed).cpu())
        return added

    def exchange(self, score: Score, added: list[int]) -> list[int]:
        """Swap one sensor at a time for the best open one, until no swap gains."""
        added = list(added)
        for _ in range(MOST_EXCHANGE_PASSES):
            before = list(added)
            for place, current in enumerate(before):
                others = added[:place] + added[place + 1 :]
                gains = score(self.installed + others).cpu()
                best = int(gains.masked_fill(~self.open_to(others), -math.inf).argmax())
                if gains[best] > gains[current] * _SLACK + 1e-12:
                    added[place] = best
            added = self.fill(score, added)
            if added == before:
                break
        return added

    def _any_feasible(self, gains: Tensor) -> list[int]:
        """After greedy choices have reached a dead end, settle by an integer program whether any set fits."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import coo_array
        from scipy.spatial import KDTree

        k = self.k or 1
        free = Constraints(k, self.installed, self.allowed, self.costs, math.inf, self.positions, self.spacing)
        pool = free.open_to([]).nonzero().flatten().numpy()
        if len(pool) < k:
            raise ValueError(
                f"{k} sensors are wanted, but only {len(pool)} are allowed, not installed, and clear of those "
                "installed. Ask for fewer, or allow more."
            )
        costs = self.costs.numpy()[pool]
        if (least := np.sort(costs)[:k].sum()) > self.budget * _SLACK:
            raise ValueError(f"The {k} cheapest sensors cost {least:g}, which is over the budget of {self.budget:g}.")
        rules = [LinearConstraint(np.ones(len(pool)), k, k), LinearConstraint(costs, ub=self.budget * _SLACK)]
        if self.positions is not None:
            pairs = KDTree(self.positions.numpy()[pool]).query_pairs(self.spacing / _SLACK, output_type="ndarray")
            entries = np.ones(pairs.size), (np.arange(len(pairs)).repeat(2), pairs.ravel())
            rules.append(LinearConstraint(coo_array(entries, (len(pairs), len(pool))), ub=1))
        worth = gains.numpy()[pool] / max(float(gains.abs().max()), 1e-300)
        options = {"time_limit": SOLVER_SECONDS, "mip_rel_gap": 0.1}
        result = milp(-worth, integrality=1, bounds=Bounds(0, 1), constraints=rules, options=options)
        if result.x is None:
            verdict = "cannot be placed" if result.status == 2 else "were not found in a minute's search"
            money = "" if math.isinf(self.budget) else f" within the budget of {self.budget:g}"
            raise ValueError(
                f"{k} sensors at least {self.spacing:g} apart{money} {verdict}. Ask for fewer, or lower min_spacing."
            )
        return pool[result.x > 0.5].tolist()
