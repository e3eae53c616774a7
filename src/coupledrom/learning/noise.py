"""Measuring a model's noise. Between runs at almost the same input, nothing else makes a difference."""

import math

from coupledrom.learning.simulator import Simulator
from coupledrom.sampling import Samples
from coupledrom.surrogate.errors import ErrorScale

# The runs, and their distance from earlier ones in deviations.
NOISE_RUNS, NOISE_STEP = 12, 1e-5


def measure_noise(simulator: Simulator, samples: Samples, scale: ErrorScale) -> float | None:
    """The noise as a relative error, from runs beside the first `samples`. None if too few of them ran."""
    x = samples.x[:NOISE_RUNS]
    # A step towards another input stays within the prior's support.
    y = simulator.rerun(x + NOISE_STEP * (x.roll(1, 0) - x))
    if y is None or (ran := y.flatten(1).isfinite().all(1)).sum() < 2:
        return None
    values = scale.of(samples.y)
    variance = scale.norm.squared(values - values.mean(0)).mean()
    noise = math.sqrt(scale.norm.squared(scale.of(y[ran]) - values[: len(x)][ran]).mean() / 2 / variance)
    return noise if noise > 100 * NOISE_STEP else 0.0
