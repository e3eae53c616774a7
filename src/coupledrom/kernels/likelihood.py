"""Fitting a kernel by its marginal likelihood (Rasmussen and Williams, 2006, section 5.4).

All the outputs T share the kernel K and one amplitude, which is profiled out. That leaves

    (n log Tr T^T K^-1 T  +  log det K) / 2,

in which each output counts as much as it adds to the error.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from coupledrom._linalg import identity
from coupledrom.kernels.kernel import NUGGET, RATES, Kernel, cholesky, gaussian, squared_distances

# Limits on the logarithms of the weights before they are scaled to a sum of 1, and on every other parameter.
LOG_WEIGHT_RANGE, PARAMETER_RANGE = (-26.0, 4.0), (-9.0, 9.0)
STEPS = 30
# The degrees of freedom of the Student prior on log lengths.
FREEDOM = 3.0
FIRST_WEIGHTS = (0.4, 0.4, 0.05, 0.005, 0.0005, 0.05, 0.05, 0.005)


def first_kernel(inputs: Tensor, axes: Tensor) -> Kernel:
    """A kernel whose metric is a multiple of `axes`, under which a typical pair of `inputs` is still correlated."""
    spread = (inputs @ axes).var(0).sum().sqrt().clamp(min=1e-100)
    return Kernel(axes / (2 * spread), inputs.new_tensor(FIRST_WEIGHTS))


def negative_log_likelihood(kernel: Kernel, inputs: Tensor, targets: Tensor) -> tuple[float, Tensor, Tensor]:
    """The formula on top, and its gradients by the metric and by the weights."""
    (n, p), weights, u = inputs.shape, kernel.weights, inputs @ kernel.metric
    distances = squared_distances(u, u).clamp_(min=0).fill_diagonal_(0)
    terms = torch.stack([*(gaussian(distances, rate) for rate in RATES), u @ u.T, inputs @ inputs.T / p])
    factor = cholesky(torch.tensordot(weights[:NUGGET], terms, 1) + 1, weights[NUGGET])
    solved = torch.cholesky_solve(targets, factor)
    misfit = (solved * targets).sum().clamp(min=1e-300)
    value = float(n * misfit.log() / 2 + factor.diagonal().log().sum())

    by_matrix = torch.addmm(torch.cholesky_inverse(factor), solved, solved.T, beta=0.5, alpha=-n / 2 / float(misfit))
    by_weights = torch.cat([terms.flatten(1) @ by_matrix.flatten(), by_matrix.trace()[None]])
    slopes = torch.tensordot(weights[: len(RATES)] * weights.new_tensor(RATES), terms[: len(RATES)], 1) * by_matrix
    by_u = 4 * (slopes @ u - slopes.sum(1, keepdim=True) * u) + 2 * weights[len(RATES)] * by_matrix @ u
    return value, inputs.T @ by_u, by_weights


def effective_outputs(targets: Tensor) -> float:
    """Correlated outputs repeat one another's evidence, so they are counted by the spread of their spectrum."""
    gram = targets.T @ targets
    return float(gram.trace() ** 2 / gram.square().sum()) if gram.any() else 1.0


def length_penalty(logs: Tensor, deviation: float) -> Tensor:
    """The negative log prior of log lengths. It has heavy tails, so that some inputs can be idle."""
    return (FREEDOM + 1) / 2 * ((logs / deviation) ** 2 / FREEDOM).log1p().sum()


def minimised(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    limits: list[tuple[float, float]],
    steps: int,
) -> np.ndarray:
    """Where `steps` of L-BFGS end. `objective` gives a value and its gradient."""
    from scipy.optimize import minimize
    from threadpoolctl import ThreadpoolController

    # SciPy's threads would spin against those of torch between its calls.
    with ThreadpoolController().select(internal_api="openblas").limit(limits=1):
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-6, "maxls": 6}
        return minimize(objective, start, jac=True, bounds=limits, options=options).x


class Fit:
    """A family of kernels around `start`. Each call goes on from where the last one ended.

    Args:
        start: The centre of the family.
        size: The number of its parameters.
        metric_of: Gives the metric, and the negative log of its prior, from those. At zero it is that of `start`.
    """

    def __init__(self, start: Kernel, size: int, metric_of: Callable[[Tensor], tuple[Tensor, Tensor]]) -> None:
        self._metric_of, self._count = metric_of, len(start.weights)
        # A weight that has vanished has no gradient, and could never come back.
        logs = (start.weights / start.weights.max()).log().clamp(min=LOG_WEIGHT_RANGE[0] + 2)
        self._values = np.append(logs.cpu().numpy(), np.zeros(size))
        self._limits = [LOG_WEIGHT_RANGE] * self._count + [PARAMETER_RANGE] * size

    @staticmethod
    def of_lengths(start: Kernel, deviation: float) -> "Fit":
        """A length for each column of the metric."""

        def metric_of(logs: Tensor) -> tuple[Tensor, Tensor]:
            return start.metric * (logs[0] + logs[1:]).exp(), length_penalty(logs[1:], deviation)

        return Fit(start, 1 + start.metric.shape[1], metric_of)

    @staticmethod
    def of_entries(start: Kernel, deviation: float) -> "Fit":
        """The metric M (I + deviation E), with a standard normal prior on the entries of E."""
        q = start.metric.shape[1]

        def metric_of(entries: Tensor) -> tuple[Tensor, Tensor]:
            change = identity(q, entries) + deviation * entries[1:].reshape(q, q)
            return entries[0].exp() * start.metric @ change, entries[1:].square().sum() / 2

        return Fit(start, 1 + q * q, metric_of)

    def __call__(self, inputs: Tensor, targets: Tensor, steps: int = STEPS) -> Kernel:
        """The most probable kernel that `steps` of L-BFGS find."""
        outputs = effective_outputs(targets)

        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            with torch.inference_mode(False), torch.enable_grad():
                parameters = inputs.new_tensor(values).requires_grad_()
                kernel, penalty = self._kernel(parameters)
            value, *seeds = negative_log_likelihood(kernel, inputs, targets)
            ends = kernel.metric, kernel.weights, penalty
            (gradient,) = torch.autograd.grad(ends, parameters, (*seeds, penalty.new_tensor(1 / outputs)))
            # The first step of the search is as long as the gradient, which this keeps near 1.
            return (value + float(penalty) / outputs) / len(inputs), gradient.cpu().numpy() / len(inputs)

        with torch.no_grad():
            self._values = minimised(objective, self._values, self._limits, steps)
            return self._kernel(inputs.new_tensor(self._values))[0]

    def _kernel(self, parameters: Tensor) -> tuple[Kernel, Tensor]:
        metric, penalty = self._metric_of(parameters[self._count :])
        return Kernel(metric, parameters[: self._count].softmax(0)), penalty
