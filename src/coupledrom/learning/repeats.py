"""Running inputs again: to see whether the model is noisy, and how noisy."""

import math

from torch import Tensor

from coupledrom._warnings import warn
from coupledrom.learning.ledger import Asking, Ledger
from coupledrom.learning.messages import NOISY
from coupledrom.sampling.faults import INTOLERABLE_NOISE, noise_between, succeeded
from coupledrom.surrogate.errors import ErrorScale

# The runs that measure the noise, and their distance from earlier ones in deviations.
NOISE_RUNS, NOISE_STEP = 12, 1e-5


def check_repeats(ledger: Ledger, x: Tensor, y: Tensor) -> Asking[None]:
    """Run the first of the inputs `x` again, unless the model checks itself, and see whether it gives `y`."""
    ran = succeeded(y)
    if not ledger.problem.simulator.checks_repeats and ran.sum() > 1:
        again = yield from ledger.repeat(x[ran][:1])
        if again is not None and noise_between(y[ran], again) > INTOLERABLE_NOISE:
            warn(NOISY)
            ledger.findings |= {"adjoint": False, "noisy": True}


def measure_noise(ledger: Ledger, scale: ErrorScale) -> Asking[float | None]:
    """The noise as a relative error, or None if too few runs succeed. Between close inputs, nothing else differs."""
    samples = ledger.samples.from_prior
    x = samples.x[:NOISE_RUNS]
    # A step towards another input stays within the prior's support.
    y = yield from ledger.repeat(x + NOISE_STEP * (x.roll(1, 0) - x))
    if y is None or (ran := succeeded(y)).sum() < 2:
        return None
    values = scale.of(samples.y)
    variance = scale.norm.squared(values - values.mean(0)).mean()
    noise = math.sqrt(scale.norm.squared(scale.of(y[ran]) - values[: len(x)][ran]).mean() / 2 / variance)
    return noise if noise > 100 * NOISE_STEP else 0.0
