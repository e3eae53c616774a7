"""Sensors, information gain, Sobol' indices and posteriors."""

from coupledrom.analysis.gain import Gain, information_gain, posterior_error_bound
from coupledrom.analysis.pick_freeze import SobolIndices, sobol_indices
from coupledrom.analysis.posterior import Posterior, infer
from coupledrom.analysis.sensors import Placement, place_sensors
from coupledrom.analysis.sobol import SobolBounds, sobol_bounds

__all__ = [
    "Gain",
    "Placement",
    "Posterior",
    "SobolBounds",
    "SobolIndices",
    "infer",
    "information_gain",
    "place_sensors",
    "posterior_error_bound",
    "sobol_bounds",
    "sobol_indices",
]
