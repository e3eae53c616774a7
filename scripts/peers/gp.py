"""A Gaussian process on principal components, with a length for each input, as a baseline.

The leading components get kernels of their own, and the rest share one. Each kernel is squared exponential or
Matern 5/2, whichever has the higher marginal likelihood.
"""

import math

import torch
from scipy.optimize import minimize

# The first component of each group that shares a kernel.
GROUPS = (0, 1, 2, 4, 8)
MOST_COMPONENTS, MOST_INPUTS = 100, 128
LIKELIHOOD_ROWS, STEPS = 700, 60


def covariance(a, b, parameters, smooth):
    a, b = a * parameters[1:].exp(), b * parameters[1:].exp()
    squares = ((a * a).sum(1, True) + (b * b).sum(1) - 2 * a @ b.T).clamp(1e-30, 1e3)
    if smooth:
        return (-squares.clamp(max=100) / 2).exp()
    distance = (5 * squares).sqrt()
    return (1 + distance + 5 * squares / 3) * (-distance).exp()


def with_nugget(x, parameters, smooth):
    return covariance(x, x, parameters, smooth) + parameters[0].exp() * torch.eye(len(x), dtype=x.dtype)


def fitted(x, y, smooth):
    """The negative log likelihood at its minimum, and the log nugget and log inverse lengths there."""

    def objective(values):
        parameters = torch.tensor(values, requires_grad=True)
        matrix = with_nugget(x, parameters, smooth)
        with torch.no_grad():
            factor = torch.linalg.cholesky(matrix)
            solved = torch.cholesky_solve(y, factor)
            misfits = (solved * y).sum(0)
            value = len(x) * misfits.log().mean() / 2 + factor.diagonal().log().sum()
            slope = (torch.cholesky_inverse(factor) - len(x) * (solved / misfits) @ solved.T / y.shape[1]) / 2
        return float(value) / len(x), torch.autograd.grad(matrix, parameters, slope)[0].numpy() / len(x)

    d = x.shape[1]
    start, limits = [-5.0, *[-math.log(2 * float(x.var(0).sum())) / 2] * d], [(-23, 3), *[(-10, 3)] * d]
    result = minimize(objective, start, jac=True, bounds=limits, options={"maxiter": STEPS, "maxfun": 2 * STEPS})
    return result.fun, torch.tensor(result.x)


def train_gp(x, y):
    """The predictor for flat inputs `x` and outputs `y`."""
    centre, mean = x.mean(0), y.mean(0)
    axes = torch.diag(1 / x.std(0))
    if x.shape[1] > MOST_INPUTS:
        axes = axes @ torch.linalg.svd((x - centre) @ axes, full_matrices=False).Vh[:MOST_INPUTS].T
    inputs = (x - centre) @ axes
    _, sizes, basis = torch.linalg.svd(y - mean, full_matrices=False)
    basis, parts = basis[: min(MOST_COMPONENTS, int((sizes > 1e-8 * sizes[0]).sum()))], []
    for group in basis.tensor_split([start for start in GROUPS[1:] if start < len(basis)]):
        targets, some = (y - mean) @ group.T, slice(LIKELIHOOD_ROWS)
        fits = {smooth: fitted(inputs[some], targets[some], smooth) for smooth in (True, False)}
        smooth = min(fits, key=lambda kind: fits[kind][0])
        parameters = fits[smooth][1]
        parts.append((parameters, smooth, torch.linalg.solve(with_nugget(inputs, parameters, smooth), targets), group))

    def predict(new):
        new = (new.flatten(1) - centre) @ axes
        return mean + sum(covariance(new, inputs, *kernel) @ weights @ group for *kernel, weights, group in parts)

    return predict
