"""The alternating eigendecomposition (Algorithm 1 of the paper), for its bound or for the sharp one.

    coupled:  U <- leading eigenvectors of H_X(V),   V <- those of H_Y(U)
    sharp:    U <- leading eigenvectors of H_X(V),   V <- those of Cov G - C (H_Y(I) - H_Y(U))

Each half sweep minimises the bound over one basis, so the bound never rises.
"""

from dataclasses import dataclass

from torch import Tensor

from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.eigen import Eigen

# Passes for an eigenproblem that has no earlier solution to start from.
COLD_PASSES = {True: 8, False: 3}


@dataclass(frozen=True)
class Pair:
    """Two bases, and what finding them left behind.

    Attributes:
        inputs: The eigenpairs of H_X(V), if they were computed.
        outputs: Those of H_Y(U).
        gains: After each sweep, the bound in sample, negated and up to a constant.
        remainder: As much of the bound, in sample, as is known.
    """

    method: str
    U: Tensor
    V: Tensor
    inputs: Eigen | None = None
    outputs: Eigen | None = None
    gains: tuple[float, ...] = ()
    remainder: float = 0.0
    converged: bool = True


@dataclass(frozen=True)
class Stopping:
    """Stop after `sweeps`, or once a sweep lowers the bound by less than the share `tolerance` of it."""

    sweeps: int
    tolerance: float

    def reached(self, gains: list[float], remainder: float) -> bool:
        """Whether the last sweep gained too little."""
        return len(gains) > 1 and gains[-1] - gains[-2] <= self.tolerance * remainder + 1e-14 * abs(gains[-1])


def alternate_coupled(core: Core, V: Tensor, r: int, stopping: Stopping, start: Eigen | None = None) -> Pair:
    """Minimise the paper's bound from the warm start `V`."""
    s, gains, inputs, outputs = V.shape[1], list[float](), start, None
    while True:
        passes = 2 if inputs is None and core.held else 1
        inputs = core.input_eigen(V, r, inputs.vectors if inputs else None, passes)
        U = inputs.vectors[:, :r]
        gains.append(float(inputs.values[:r].sum()))
        if isinstance(core, HeldCore):
            remainder = max(0.0, core.total_energy() - gains[-1])
        else:
            remainder = inputs.beyond(r) + (outputs.beyond(s) if outputs else 0.0)
        converged, spent = stopping.reached(gains, remainder), len(gains) >= stopping.sweeps
        if core.held or outputs is None or not (converged or spent):
            outputs = core.output_eigen(U, s, outputs.vectors if outputs else V, 1)
            # U is exactly the best for V, so if V is also the best for U, another sweep would change nothing.
            converged |= inputs.exact and stopping.reached([gains[-1], float(outputs.values[:s].sum())], remainder)
        if converged or spent:
            return Pair("coupled", U, V, inputs, outputs, tuple(gains), remainder, converged)
        V = outputs.vectors[:, :s]


def alternate_sharp(core: Core, V: Tensor, r: int, stopping: Stopping, covariance: Tensor, variance: float) -> Pair:
    """Minimise the sharp bound from the warm start `V`, given Q^T Cov G Q and Tr Cov G."""
    assert core.basis is not None
    s, gains, inputs, poincare = V.shape[1], list[float](), None, core.gradients.prior.poincare
    while True:
        inputs = core.input_eigen(V, r, inputs.vectors if inputs else None, 2 if inputs is None else 1)
        U, mixing = inputs.vectors[:, :r], core.basis.T @ V
        gains.append(float((mixing.T @ covariance @ mixing).trace()) - poincare * inputs.beyond(r))
        remainder = max(0.0, variance - gains[-1])
        converged = stopping.reached(gains, remainder)
        if converged or len(gains) >= stopping.sweeps:
            return Pair("sharp", U, V, inputs, None, tuple(gains), remainder, converged)
        V = sharp_output_basis(core, U, s, covariance)


def sharp_output_basis(core: Core, U: Tensor, s: int, covariance: Tensor) -> Tensor:
    """The V that minimises the sharp bound for this U. The matrix is indefinite, so signs count."""
    lost = core.gradients.prior.poincare * core.output_matrix(U, remainder=True)
    return core.within_basis(covariance - lost).vectors[:, :s]
