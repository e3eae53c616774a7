"""The Barber-Agakov bound I(goal; y) >= E[log q(goal | y) - log p(goal)], for any density q.

Here q is Gaussian. It starts as the linear regression of the goal on y, which is exact for a linear model,
and a small network then bends its mean and covariance. The terms come from pairs that q never saw.

Where p(goal) is unknown, the ratio is normalised on other draws of the goal (van den Oord and others, 2018). That is a
lower bound too, and cannot exceed the logarithm of their number.
"""

import math

import numpy as np
import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._linalg import identity
from coupledrom._random import standard_normal
from coupledrom.analysis.sensors.goals import normal_scores

LARGEST_GOAL = 16
WIDTH = 96
BATCH = 512
STEPS = 1200
CHECK_EVERY = 100
CONTRASTS, TRAINING_CONTRASTS = 2000, 32


def variational_terms(
    goal: Tensor, readings: Tensor, stream: np.random.Generator, steps: int = STEPS, is_normal: bool = True
) -> Tensor:
    """Terms of the bound, from the `goal`, (n, g), and noiseless `readings`, (n, t), in unit noise.

    `is_normal` says that the goal is standard normal. With `steps=0`, q stays linear.
    """
    n = len(goal)
    if not is_normal:
        variances, axes = torch.linalg.eigh(goal.T @ goal / n)
        goal = goal @ axes[:, variances > 1e-4]
        # Entries that nearly fix each other leave an axis with far outliers, which a Gaussian q would pay dearly for.
        goal = normal_scores(goal, goal, stream)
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
    network = _Network(readings.shape[1], goal.shape[1], stream, goal)
    # Fresh noise on every step costs no run of the model, and keeps the network from learning the noise.
    clean = torch.cat([centred @ whitening, features[:, -1:]], 1)
    inputs, targets = clean[:, :-1].float(), ((goal - clean @ slopes) @ unmix).float()
    to_inputs, to_targets = whitening.float(), (whitening @ slopes[:-1] @ unmix).float()
    unmixed, stated = (goal @ unmix).float(), baseline.float()

    def terms(outputs: Tensor, gaps: Tensor, rows: Tensor, others: Tensor) -> Tensor:
        own = stated[rows] + _log_density(outputs, gaps[:, None])[:, 0]
        if is_normal:
            return own
        ratios = stated[others] + _log_density(outputs, unmixed[others] - (unmixed[rows] - gaps)[:, None])
        return own - torch.cat([ratios, own[:, None]], 1).logsumexp(1) + math.log(len(others) + 1)

    @torch.no_grad()
    def held_terms(part: slice, others: Tensor) -> Tensor:
        found = []
        for rows in torch.arange(n)[part].split(block_size(len(others) * goal.shape[1])):
            outputs = network(features[rows, :-1].float())
            found.append(terms(outputs, (misses[rows] @ unmix).float(), rows, others))
        return torch.cat(found)

    some = torch.arange(fit.stop)[:BATCH]
    best, kept = float(held_terms(tune, some).mean()), network.state()
    optimiser = torch.optim.AdamW(network.parameters, weight_decay=0.05)
    for step in range(1, steps + 1):
        rows = torch.from_numpy(stream.integers(fit.stop, size=BATCH))
        noise = standard_normal(stream, BATCH, readings.shape[1], like=goal).float()
        optimiser.param_groups[0]["lr"] = 1.5e-2 * min(20 * step / steps, 1 - step / steps)
        optimiser.zero_grad()
        with torch.enable_grad():
            outputs, gaps = network(inputs[rows] + noise @ to_inputs), targets[rows] - noise @ to_targets
            (-terms(outputs, gaps, rows, rows[:TRAINING_CONTRASTS]).mean()).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters, 1.0)
        optimiser.step()
        if (step % CHECK_EVERY == 0 or step == steps) and (score := float(held_terms(tune, some).mean())) > best:
            best, kept = score, network.state()
    network.restore(kept)
    return held_terms(test, torch.arange(n)[tune][:CONTRASTS]).double()


class _Network:
    """The mean, and a triangular root of the precision, of a Gaussian. It starts as the standard one."""

    def __init__(self, inputs: int, size: int, stream: np.random.Generator, like: Tensor) -> None:
        self._size = size
        shapes = [(inputs, WIDTH), (WIDTH, WIDTH), (WIDTH, size * (size + 2))]
        self._weights = [standard_normal(stream, *shape, like=like).float() / math.sqrt(shape[0]) for shape in shapes]
        self._weights[-1].zero_()
        self._biases = [weight.new_zeros(weight.shape[1]) for weight in self._weights]
        self.parameters = [tensor.requires_grad_() for tensor in self._weights + self._biases]

    def state(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self.parameters]

    def restore(self, state: list[Tensor]) -> None:
        for tensor, saved in zip(self.parameters, state, strict=True):
            tensor.detach().copy_(saved)

    def __call__(self, inputs: Tensor) -> Tensor:
        hidden = inputs
        for weight, bias in zip(self._weights[:-1], self._biases, strict=False):
            hidden = torch.nn.functional.silu(torch.addmm(bias, hidden, weight))
        return torch.addmm(self._biases[-1], hidden, self._weights[-1]).unflatten(1, (self._size + 2, self._size))


def _log_density(outputs: Tensor, targets: Tensor) -> Tensor:
    """That of the Gaussians that the network's `outputs` describe, at k `targets` each, (n, k, g)."""
    log_scales = 4 * torch.tanh(outputs[:, 1] / 4)
    root = outputs[:, 2:].tril(-1) + torch.diag_embed(log_scales.exp())
    return log_scales.sum(1, keepdim=True) - ((targets - outputs[:, :1]) @ root.mT).square().sum(2) / 2
