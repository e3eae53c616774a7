"""Coupled input-output dimension reduction, with error bounds and small surrogates.

Public names load on first use, so importing the package costs nothing and a deployed surrogate never
pulls in Lightning or matplotlib.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "_results": ["Counts", "Estimate"],
    "_warnings": ["ReliabilityWarning"],
    "priors": ["Gaussian", "Independent", "Prior", "Uniform", "matern"],
    "models": ["Model", "ODEModel", "ODESolver", "SolverModel", "TorchModel", "UMBridgeModel"],
    "sampling": ["Problem", "Samples", "check_model", "sample"],
    "reduction": ["Bounds", "Reduction", "optimal_error", "reduce", "subspace_stability"],
    "surrogate": ["Surrogate", "load"],
    "training": ["BoundsCallback", "SurrogateData", "SurrogateModule", "build_surrogate", "fit"],
    "io.runs": ["read_runs"],
    "io.salib": ["read_salib"],
    "analysis": [
        "infer",
        "information_gain",
        "place_sensors",
        "posterior_error_bound",
        "sobol_bounds",
        "sobol_indices",
    ],
}
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names}
_NAMESPACES = ("problems", "reporting")

__all__ = sorted([*_HOMES, *_NAMESPACES])


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
