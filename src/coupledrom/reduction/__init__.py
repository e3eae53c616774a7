"""The alternating eigendecomposition, its bounds, the choice of ranks, and the baselines."""

from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.driver import reduce
from coupledrom.reduction.goal import Goal, GoalLike
from coupledrom.reduction.norm import OutputNorm
from coupledrom.reduction.pick_freeze import optimal_error
from coupledrom.reduction.result import Reduction
from coupledrom.reduction.stability import Stability, subspace_stability

__all__ = [
    "Bounds",
    "Goal",
    "GoalLike",
    "OutputNorm",
    "Reduction",
    "Stability",
    "optimal_error",
    "reduce",
    "subspace_stability",
]
