"""Sensors, information gain, Sobol' indices, posteriors, and the maths of statistics and failure probabilities."""

from coupledrom.analysis.arguments import NoiseLike, SensorsLike
from coupledrom.analysis.posterior.checks import Predictive
from coupledrom.analysis.posterior.inference import Posterior, infer
from coupledrom.analysis.reliability.modes import FailureMode
from coupledrom.analysis.reliability.result import FailureProbability
from coupledrom.analysis.sensors.gain import Gain, information_gain, posterior_error_bound
from coupledrom.analysis.sensors.placement import Placement, place_sensors
from coupledrom.analysis.sobol.bounds import SobolBounds, sobol_bounds
from coupledrom.analysis.sobol.pick_freeze import SobolIndices, sobol_indices
from coupledrom.analysis.statistics.result import Statistics

__all__ = [
    "FailureMode",
    "FailureProbability",
    "Gain",
    "NoiseLike",
    "Placement",
    "Posterior",
    "Predictive",
    "SensorsLike",
    "SobolBounds",
    "SobolIndices",
    "Statistics",
    "infer",
    "information_gain",
    "place_sensors",
    "posterior_error_bound",
    "sobol_bounds",
    "sobol_indices",
]
