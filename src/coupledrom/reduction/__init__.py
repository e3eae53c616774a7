"""The alternating eigendecomposition, its bounds, the choice of ranks, and the baselines."""

from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.driver import reduce
from coupledrom.reduction.norm import OutputNorm
from coupledrom.reduction.pick_freeze import optimal_error
from coupledrom.reduction.result import Reduction

__all__ = ["Bounds", "OutputNorm", "Reduction", "optimal_error", "reduce"]
