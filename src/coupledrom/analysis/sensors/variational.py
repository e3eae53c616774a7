"""The Barber-Agakov bound I(goal; y) >= E[log q(goal | y) - log p(goal)], for any density q.

Here q is Gaussian. It starts as the linear regression of the goal on y, which is exact for a linear model,
and a small network then bends its mean and covariance. The terms come from pairs that q never saw.
"""

import math

import numpy as np
import torch
from torch import Tensor

from coupledrom._linalg import identity
from coupledrom._random import standard_normal

LARGEST_GOAL = 16
WIDTH = 96
BATCH = 512
STEPS = 1200
CHECK_EVERY = 100


def variational_terms(goal: Tensor, readings: Tensor, stream: np.random.Generator, steps: int = STEPS) -> Tensor:
    """Terms of the bound, from standard normal `goal`, (n, g), and noiseless `readings`, (n, t), in unit noise.

    With `steps=0`, q stays linear.
    """
    n = len(goal)
    fit, tune, test = slice(0, n * 6 // 10), slice(n * 6 // 10, n * 7 // 10), slice(n * 7 // 10, n)
    centred = readings - readings[fit].mean(0)
    data = centred + standard_normal(stream, *readings.shape, like=goal)
    values, axes = torch.linalg.eigh(centred[fit].T @ centred[fit] / len(centred[fit]))
    whitening = axes / (values.clamp(min=0) + 1).sqrt()
    slopes = (centred[fit] @ whitening).T @ goal[fit] / len(goal[fit])
    if goal.shape[1] > LARGEST_GOAL:
        # Any part of the goal gives a valid bound, so keep the part that the readings explain best.
        goal = goal @ torch.linalg.svd(slopes, full_matrices=False).Vh[: 4 * LARGEST_GOAL].T
    features = torch.cat([data @ whitening, torch.ones_like(goal[:, :1])], 1)
    slopes = torch.linalg.solve(features[fit].T @ features[fit], features[fit].T @ goal[fit])
    misses = goal - features @ slopes
    root = torch.linalg.cholesky(misses[fit].T @ misses[fit] / (len(misses[fit]) - len(slopes)))
    unmix = torch.linalg.solve_triangular(root, identity(len(root), root), upper=False).T
    baseline = goal.square().sum(1) / 2 - root.diagonal().log().sum()
    if steps == 0:
        return (baseline - (misses @ unmix).square().sum(1) / 2)[test]

    network = _Network(readings.shape[1], goal.shape[1], stream, goal)
    # Fresh noise on every step costs no run of the model, and keeps the network from learning the noise.
    clean = torch.cat([centred @ whitening, features[:, -1:]], 1)
    inputs, targets = clean[:, :-1].float(), ((goal - clean @ slopes) @ unmix).float()
    to_inputs, to_targets = whitening.float(), (whitening @ slopes[:-1] @ unmix).float()
    held = [(features[part, :-1].float(), (misses[part] @ unmix).float()) for part in (tune, test)]
    best, terms = float(network.log_density(*held[0]).mean()), network.log_density(*held[1])
    optimiser = torch.optim.AdamW(network.parameters, weight_decay=0.05)
    for step in range(1, steps + 1):
        rows = torch.from_numpy(stream.integers(fit.stop, size=BATCH))
        noise = standard_normal(stream, BATCH, readings.shape[1], like=goal).float()
        optimiser.param_groups[0]["lr"] = 1.5e-2 * min(20 * step / steps, 1 - step / steps)
        optimiser.zero_grad()
        with torch.enable_grad():
            batch = inputs[rows] + noise @ to_inputs, targets[rows] - noise @ to_targets
            (-network.log_density(*batch).mean()).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters, 1.0)
        optimiser.step()
        if (step % CHECK_EVERY == 0 or step == steps) and (score := float(network.log_density(*held[0]).mean())) > best:
            best, terms = score, network.log_density(*held[1])
    return baseline[test] + terms.double()


class _Network:
    """The mean, and a triangular root of the precision, of a Gaussian. It starts as the standard one."""

    def __init__(self, inputs: int, size: int, stream: np.random.Generator, like: Tensor) -> None:
        self._size = size
        shapes = [(inputs, WIDTH), (WIDTH, WIDTH), (WIDTH, size * (size + 2))]
        self._weights = [standard_normal(stream, *shape, like=like).float() / math.sqrt(shape[0]) for shape in shapes]
        self._weights[-1].zero_()
        self._biases = [weight.new_zeros(weight.shape[1]) for weight in self._weights]
        self.parameters = [tensor.requires_grad_() for tensor in self._weights + self._biases]

    def log_density(self, inputs: Tensor, targets: Tensor) -> Tensor:
        hidden = inputs
        for weight, bias in zip(self._weights[:-1], self._biases, strict=False):
            hidden = torch.nn.functional.silu(torch.addmm(bias, hidden, weight))
        outputs = torch.addmm(self._biases[-1], hidden, self._weights[-1]).unflatten(1, (self._size + 2, self._size))
        gap, log_scales = targets - outputs[:, 0], 4 * torch.tanh(outputs[:, 1] / 4)
        standard = gap * log_scales.exp() + (outputs[:, 2:].tril(-1) * gap[:, None]).sum(2)
        return log_scales.sum(1) - standard.square().sum(1) / 2
