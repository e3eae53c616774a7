"""Running inputs again: to see whether the model is noisy, and how noisy."""

import math

import torch
from torch import Tensor

from coupledrom._warnings import warn
from coupledrom.learning.ledger import Asking, Ledger
from coupledrom.learning.messages import NOISY
from coupledrom.learning.planning import LEAST_ROUND
from coupledrom.learning.runs import Order
from coupledrom.sampling.faults import INTOLERABLE_NOISE, noise_between, succeeded
from coupledrom.surrogate.errors import ErrorScale

# The runs that measure the noise, and their distance from earlier ones in deviations.
NOISE_RUNS, NOISE_STEP = 12, 1e-5


def first_runs(ledger: Ledger, x: Tensor) -> Asking[None]:
    """Run `x`. One input is run twice, to see whether the model is noisy."""
    first, again = Order(0, "first", x[:-1] if ledger.waves else x), Order(0, "repeat", x[: 1 if ledger.waves else 0])
    yield from ledger.run(first, again)
    rows, y = ledger.found(first)
    ledger.problem.require_mesh_fits(y)
    ran = succeeded(y)
    if not (ledger.waves or ledger.problem.simulator.checks_repeats) and ran.sum() > 1:
        yield from ledger.run(again := Order(0, "repeat", x[rows][ran][:1]))
    repeated = ledger.found(again)[1]
    comparable = len(repeated) and ran.sum() > 1 and torch.equal(again.x[0], x[rows][ran][0])
    if comparable and noise_between(y[ran], repeated) > INTOLERABLE_NOISE:
        warn(NOISY)
        ledger.findings |= {"adjoint": False, "noisy": True}


def measure_noise(ledger: Ledger, scale: ErrorScale) -> Asking[float | None]:
    """The noise as a relative error, or None if too few runs succeed. Between close inputs, nothing else differs."""
    samples = ledger.samples.from_prior
    rows = torch.arange(ledger.waves.whole(NOISE_RUNS) if ledger.waves else NOISE_RUNS)[: len(samples)]
    if len(rows) > ledger.left - LEAST_ROUND:
        return None
    # A step towards another input stays within the prior's support.
    x = samples.x[rows]
    yield from ledger.run(order := Order(0, "repeat", x + NOISE_STEP * (x.roll(1, 0) - x)))
    rows, y = ledger.found(order)
    if (ran := succeeded(y)).sum() < 2:
        return None
    values = scale.of(samples.y)
    variance = scale.norm.squared(values - values.mean(0)).mean()
    noise = math.sqrt(scale.norm.squared(scale.of(y[ran]) - values[rows][ran]).mean() / 2 / variance)
    return noise if noise > 100 * NOISE_STEP else 0.0
