"""The alternating eigendecomposition (Algorithm 1 of the paper), for the upper bound or for the sharp one.

    coupled:  U <- leading eigenvectors of H_X(V),   V <- those of H_Y(U)
    sharp:    U <- leading eigenvectors of H_X(V),   V <- those of Cov G - C (H_Y(I) - H_Y(U))

Each half sweep minimises the bound over one basis, so the bound never rises.
"""

from dataclasses import dataclass

from torch import Tensor

from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.eigen import Eigen


@dataclass(frozen=True)
class Pair:
    """Two bases, and what the search for them found on the way.

    Attributes:
        inputs: The eigenpairs of H_X(V), if they were computed.
        outputs: Those of H_Y(U).
        objective: What the sweeps maximise, after each of them. It is a constant less the in-sample bound.
        bound: The in-sample bound, without the energy outside the core, which no sweep can change.
    """

    method: str
    U: Tensor
    V: Tensor
    inputs: Eigen | None = None
    outputs: Eigen | None = None
    objective: tuple[float, ...] = ()
    bound: float = 0.0
    converged: bool = True


@dataclass(frozen=True)
class Stopping:
    """Stop after `sweeps`, or once a sweep lowers the bound by less than the share `tolerance` of it."""

    sweeps: int
    tolerance: float

    def reached(self, objective: list[float], bound: float) -> bool:
        """Whether the last sweep gained too little."""
        rounding = 1e-14 * abs(objective[-1])
        return len(objective) > 1 and objective[-1] - objective[-2] <= self.tolerance * bound + rounding


def alternate_coupled(core: Core, V: Tensor, r: int, stopping: Stopping, start: Eigen | None = None) -> Pair:
    """Minimise the upper bound from the warm start `V`, by maximising E||V^T J U||^2."""
    s, objective, inputs, outputs = V.shape[1], list[float](), start, None
    while True:
        passes = 2 if inputs is None and core.held else 1
        inputs = core.input_eigen(V, r, inputs.vectors if inputs else None, passes)
        U = inputs.vectors[:, :r]
        objective.append(float(inputs.values[:r].sum()))
        if isinstance(core, HeldCore):
            bound = max(0.0, core.operator.average_of(core.row_energies) - objective[-1])
        else:
            bound = inputs.tail(r) + (outputs.tail(s) if outputs else 0.0)
        converged, out_of_sweeps = stopping.reached(objective, bound), len(objective) >= stopping.sweeps
        if core.held or outputs is None or not (converged or out_of_sweeps):
            outputs = core.output_eigen(U, s, outputs.vectors if outputs else V, 1)
            # U is exactly the best for V, so if V is also the best for U, another sweep would change nothing.
            converged |= inputs.exact and stopping.reached([objective[-1], float(outputs.values[:s].sum())], bound)
        if converged or out_of_sweeps:
            return Pair("coupled", U, V, inputs, outputs, tuple(objective), bound, converged)
        V = outputs.vectors[:, :s]


def alternate_sharp(core: Core, V: Tensor, r: int, stopping: Stopping) -> Pair:
    """Minimise the sharp bound from the warm start `V`, by maximising the variance in V less the input residual."""
    assert core.basis is not None
    operator, covariance = core.operator, core.covariance()
    squares = sum(float(block.square().sum()) for block in operator.deviations())
    variance = squares / max(1, len(operator.value_rows) - 1)
    s, objective, inputs = V.shape[1], list[float](), None
    while True:
        inputs = core.input_eigen(V, r, inputs.vectors if inputs else None, 2 if inputs is None else 1)
        U, mixing = inputs.vectors[:, :r], core.basis.T @ V
        objective.append(float((mixing.T @ covariance @ mixing).trace()) - operator.prior.poincare * inputs.tail(r))
        bound = max(0.0, variance - objective[-1])
        converged = stopping.reached(objective, bound)
        if converged or len(objective) >= stopping.sweeps:
            return Pair("sharp", U, V, inputs, None, tuple(objective), bound, converged)
        V = sharp_output_basis(core, U, s, covariance)


def sharp_output_basis(core: Core, U: Tensor, s: int, covariance: Tensor) -> Tensor:
    """The V that minimises the sharp bound for this U. The matrix is indefinite, so signs count."""
    input_residual = core.operator.prior.poincare * core.input_residual_matrix(U)
    return core.eigen_in_basis(covariance - input_residual).vectors[:, :s]
