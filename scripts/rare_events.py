"""Problems with a small probability of failure. Each gives a problem and its limit state."""

import math

import driven
import scipy.stats
import torch

import coupledrom as cr


def normal(mean, std):
    return cr.Gaussian(torch.tensor(mean, dtype=torch.float64), torch.tensor(std, dtype=torch.float64) ** 2)


def of_margin(margin, prior):
    """The model's one output is the limit state."""
    return cr.Problem(cr.TorchModel(lambda x: margin(x)[:, None], batched=True), prior), lambda y: y[:, 0]


def four_branches():
    def margin(x):
        a, b = x.T
        curved, straight = 3 + 0.1 * (a - b) ** 2 - (a + b).abs() / math.sqrt(2), 6 / math.sqrt(2) - (a - b).abs()
        return curved.minimum(straight)

    return of_margin(margin, normal([0, 0], [1, 1]))


def oscillator(force=0.6):
    def margin(x):
        mass, first, second, yielding, duration, push = x.T
        frequency = ((first + second) / mass).sqrt()
        return 3 * yielding - (2 * push * (frequency * duration / 2).sin() / (mass * frequency**2)).abs()

    return of_margin(margin, normal([1, 1, 0.1, 0.5, 1, force], [0.05, 0.1, 0.01, 0.05, 0.2, force / 6]))


def rp54():
    return of_margin(lambda x: x.sum(1) - 8.951, cr.Independent(scipy.stats.expon(scale=[1.0] * 20)))


def rp63():
    return of_margin(lambda x: 0.1 * x[:, 1:].square().sum(1) - 4.5 - x[:, 0], normal([0] * 100, [1] * 100))


def peak_pressure(level=1.18):
    """Darcy flow with 1,024 inputs."""
    return cr.problems.darcy(32), lambda y: level - y.flatten(1).amax(1)


def first_passage(level=2.28):
    """A hardening oscillator under a random force with 101 inputs, which fails if it ever passes the level."""
    return driven.duffing(), lambda y: level - y.abs().amax(1)
