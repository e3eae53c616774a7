"""Fitting a kernel by its marginal likelihood (Rasmussen and Williams, 2006, section 5.4).

All the outputs T share the kernel K and one amplitude, which is profiled out. That leaves

    (n log Tr T^T K^-1 T  +  log det K) / 2,

in which each output counts as much as it adds to the error.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from coupledrom._linalg import identity
from coupledrom._pace import pace
from coupledrom.kernels.kernel import METRIC_SLOPE, NUGGET, RATES, Kernel, cholesky, each_gaussian

# Limits on the logarithms of the weights before they are scaled to a sum of 1, and on every other parameter.
LOG_WEIGHT_RANGE, PARAMETER_RANGE = (-26.0, 4.0), (-9.0, 9.0)
STEPS = 30
# A search ends once so many steps have gained less than this. The objective is about the log of the expected error.
PATIENCE, LEAST_GAIN = 5, 0.003
# The degrees of freedom of the Student prior.
FREEDOM = 3.0
# Neighbouring hinges act alike, so the search takes shorter steps along each.
WARP_STEP = 0.3
FIRST_WEIGHTS = (0.4, 0.4, 0.05, 0.005, 0.0005, 0.05, 0.05, 0.005)


def first_kernel(inputs: Tensor, axes: Tensor) -> Kernel:
    """A kernel whose metric is a multiple of `axes`, under which a typical pair of `inputs` is still correlated."""
    spread = (inputs @ axes).var(0).sum().sqrt().clamp(min=1e-100)
    return Kernel(axes / (2 * spread), inputs.new_tensor(FIRST_WEIGHTS))


def negative_log_likelihood(kernel: Kernel, inputs: Tensor, targets: Tensor) -> tuple[float, Tensor, Tensor]:
    """The formula on top, and its gradients by u and by the weights."""
    (n, p), weights, u = inputs.shape, kernel.weights.tolist(), kernel.coordinates(inputs)
    products = u @ u.T
    distances = (products.diagonal()[:, None] + products.diagonal()).sub_(products, alpha=2).clamp_(min=0)
    terms = [*each_gaussian(distances), products, inputs @ (inputs.T / p)]
    factor = cholesky(_weighted_sum(terms, weights[:NUGGET]).add_(1), weights[NUGGET])
    solved = torch.cholesky_solve(targets, factor)
    misfit = (solved * targets).sum().clamp(min=1e-300)
    value = float(n * misfit.log() / 2 + factor.diagonal().log().sum())

    # The inverse is symmetric and comes by columns, so its transpose is the same in the order of the terms.
    by_matrix = torch.cholesky_inverse(factor).T.addmm_(solved, solved.T, beta=0.5, alpha=-n / 2 / float(misfit))
    by_weights = torch.stack([*(term.flatten() @ by_matrix.flatten() for term in terms), by_matrix.trace()])
    slopes = _weighted_sum(terms[: len(RATES)], [4 * rate * weights[place] for place, rate in enumerate(RATES)])
    pulls = slopes.mul_(by_matrix).sum(1, keepdim=True) * u
    return value, slopes.add_(by_matrix, alpha=2 * weights[METRIC_SLOPE]) @ u - pulls, by_weights


def _weighted_sum(terms: list[Tensor], weights: list[float]) -> Tensor:
    total = weights[0] * terms[0]
    for term, weight in zip(terms[1:], weights[1:], strict=True):
        total.add_(term, alpha=weight)
    return total


def effective_outputs(targets: Tensor) -> float:
    """Correlated outputs repeat one another's evidence, so they are counted by the spread of their spectrum."""
    gram = targets.T @ targets
    return float(gram.trace() ** 2 / gram.square().sum()) if gram.any() else 1.0


def sparse_penalty(values: Tensor, deviation: float) -> Tensor:
    """The negative log of a prior with heavy tails, under which most of the `values` are small and a few large."""
    return (FREEDOM + 1) / 2 * ((values / deviation) ** 2 / FREEDOM).log1p().sum()


def minimised(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    limits: list[tuple[float, float]],
    steps: int,
) -> np.ndarray:
    """Where at most `steps` of L-BFGS end. `objective` gives a value and its gradient."""
    from scipy.optimize import OptimizeResult, minimize
    from threadpoolctl import ThreadpoolController

    values = list[float]()

    def stop_if_flat(intermediate_result: OptimizeResult) -> None:
        values.append(intermediate_result.fun)
        pace().say("fitting a kernel by its likelihood")
        if pace().is_late() or (len(values) > PATIENCE and values[-1 - PATIENCE] - values[-1] < LEAST_GAIN):
            raise StopIteration

    # SciPy's threads would spin against those of torch between its calls.
    with ThreadpoolController().select(internal_api="openblas").limit(limits=1):
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-6, "maxls": 6}
        return minimize(objective, start, jac=True, bounds=limits, callback=stop_if_flat, options=options).x


class Fit:
    """A family of kernels around `start`. Each call goes on from where the last one ended.

    Args:
        start: The centre of the family.
        size: The number of its parameters.
        kernel_of: Gives a kernel but for its weights, and its negative log prior, from those. At zero it is `start`.
    """

    def __init__(self, start: Kernel, size: int, kernel_of: Callable[[Tensor], tuple[Kernel, Tensor]]) -> None:
        self._kernel_of, self._count = kernel_of, len(start.weights)
        # A weight that has vanished has no gradient, and could never come back.
        logs = (start.weights / start.weights.max()).log().clamp(min=LOG_WEIGHT_RANGE[0] + 2)
        self._values = np.append(logs.cpu().numpy(), np.zeros(size))
        self._limits = [LOG_WEIGHT_RANGE] * self._count + [PARAMETER_RANGE] * size

    @staticmethod
    def of_lengths(start: Kernel, deviation: float) -> "Fit":
        """A length for each column of the metric."""

        def kernel_of(logs: Tensor) -> tuple[Kernel, Tensor]:
            return replace(start, metric=start.metric * (logs[0] + logs[1:]).exp()), sparse_penalty(logs[1:], deviation)

        return Fit(start, 1 + start.metric.shape[1], kernel_of)

    @staticmethod
    def of_warps(start: Kernel, warped: tuple[int, ...], shapes: Tensor, deviations: tuple[float, float]) -> "Fit":
        """Lengths again, and a shape for each of the `warped` inputs of a diagonal metric.

        Args:
            start: The kernel without a warp.
            warped: Indices of inputs.
            shapes: Those to start from, (w, 1 + knots): a slope, and the weights of the hinges.
            deviations: Those of the priors on the log lengths and on the hinges.
        """
        p, places = len(start.metric), torch.tensor(warped, device=shapes.device)

        def kernel_of(parameters: Tensor) -> tuple[Kernel, Tensor]:
            common, logs, changes = parameters.split([1, p, shapes.numel()])
            metric, shape = start.metric * (common + logs).exp(), shapes + WARP_STEP * changes.view_as(shapes)
            warp, slopes = (
                shape[:, 1:, None] * metric[warped, None],
                logs.new_ones(p).index_copy(0, places, shape[:, 0]),
            )
            penalty = sparse_penalty(logs, deviations[0]) + sparse_penalty(shape[:, 1:], deviations[1])
            return Kernel(metric * slopes, start.weights, warped, warp.flatten(0, 1)), penalty

        return Fit(start, 1 + p + shapes.numel(), kernel_of)

    @staticmethod
    def of_entries(start: Kernel, deviation: float) -> "Fit":
        """The metric M (I + deviation E), with a standard normal prior on the entries of E."""
        q = start.metric.shape[1]

        def kernel_of(entries: Tensor) -> tuple[Kernel, Tensor]:
            change = identity(q, entries) + deviation * entries[1:].reshape(q, q)
            return replace(start, metric=entries[0].exp() * start.metric @ change), entries[1:].square().sum() / 2

        return Fit(start, 1 + q * q, kernel_of)

    def __call__(self, inputs: Tensor, targets: Tensor, steps: int = STEPS) -> Kernel:
        """The most probable kernel that `steps` of L-BFGS find."""
        outputs = effective_outputs(targets)

        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            with torch.inference_mode(False), torch.enable_grad():
                parameters = inputs.new_tensor(values).requires_grad_()
                kernel, penalty = self._kernel(parameters)
                ends = kernel.coordinates(inputs), kernel.weights, penalty
            value, *seeds = negative_log_likelihood(kernel, inputs, targets)
            (gradient,) = torch.autograd.grad(ends, parameters, (*seeds, penalty.new_tensor(1 / outputs)))
            # The first step of the search is as long as the gradient, which this keeps near 1.
            return (value + float(penalty) / outputs) / len(inputs), gradient.cpu().numpy() / len(inputs)

        with torch.no_grad():
            self._values = minimised(objective, self._values, self._limits, steps)
            return self._kernel(inputs.new_tensor(self._values))[0]

    def _kernel(self, parameters: Tensor) -> tuple[Kernel, Tensor]:
        kernel, penalty = self._kernel_of(parameters[self._count :])
        return replace(kernel, weights=parameters[: self._count].softmax(0)), penalty
