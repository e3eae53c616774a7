"""Coupled input-output dimension reduction, with error bounds and small surrogates.

Public names load on first use, so importing the package costs nothing and a deployed surrogate never
pulls in Lightning or matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# Editors and type checkers read these imports, and Python the table below. A test keeps the two alike.
if TYPE_CHECKING:
    from coupledrom import problems as problems
    from coupledrom import reporting as reporting
    from coupledrom._parts import Parts as Parts
    from coupledrom._results import Counts as Counts
    from coupledrom._results import Estimate as Estimate
    from coupledrom._warnings import ReliabilityWarning as ReliabilityWarning
    from coupledrom.analysis import FailureMode as FailureMode
    from coupledrom.analysis import FailureProbability as FailureProbability
    from coupledrom.analysis import Gain as Gain
    from coupledrom.analysis import NoiseLike as NoiseLike
    from coupledrom.analysis import Placement as Placement
    from coupledrom.analysis import Posterior as Posterior
    from coupledrom.analysis import Predictive as Predictive
    from coupledrom.analysis import SensorsLike as SensorsLike
    from coupledrom.analysis import SobolBounds as SobolBounds
    from coupledrom.analysis import SobolIndices as SobolIndices
    from coupledrom.analysis import Statistics as Statistics
    from coupledrom.analysis import infer as infer
    from coupledrom.analysis import information_gain as information_gain
    from coupledrom.analysis import place_sensors as place_sensors
    from coupledrom.analysis import posterior_error_bound as posterior_error_bound
    from coupledrom.analysis import sobol_bounds as sobol_bounds
    from coupledrom.analysis import sobol_indices as sobol_indices
    from coupledrom.estimation import failure_probability as failure_probability
    from coupledrom.estimation import propagate as propagate
    from coupledrom.executables import CommandModel as CommandModel
    from coupledrom.io.results import write_report as write_report
    from coupledrom.io.runs import read_runs as read_runs
    from coupledrom.io.salib import read_salib as read_salib
    from coupledrom.io.salib import read_salib_groups as read_salib_groups
    from coupledrom.learning import Learner as Learner
    from coupledrom.learning import Round as Round
    from coupledrom.learning import Runs as Runs
    from coupledrom.learning import Study as Study
    from coupledrom.learning import learn as learn
    from coupledrom.meshes import Field as Field
    from coupledrom.meshes import Mesh as Mesh
    from coupledrom.models import Check as Check
    from coupledrom.models import DerivativeError as DerivativeError
    from coupledrom.models import JaxModel as JaxModel
    from coupledrom.models import Linearization as Linearization
    from coupledrom.models import Model as Model
    from coupledrom.models import ODEModel as ODEModel
    from coupledrom.models import ODESolver as ODESolver
    from coupledrom.models import SolverModel as SolverModel
    from coupledrom.models import TorchModel as TorchModel
    from coupledrom.models import Traits as Traits
    from coupledrom.models import UMBridgeModel as UMBridgeModel
    from coupledrom.priors import Choice as Choice
    from coupledrom.priors import Gaussian as Gaussian
    from coupledrom.priors import Independent as Independent
    from coupledrom.priors import Joint as Joint
    from coupledrom.priors import Prior as Prior
    from coupledrom.priors import Uniform as Uniform
    from coupledrom.priors import matern as matern
    from coupledrom.reduction import Bounds as Bounds
    from coupledrom.reduction import Goal as Goal
    from coupledrom.reduction import GoalLike as GoalLike
    from coupledrom.reduction import OutputNorm as OutputNorm
    from coupledrom.reduction import Reduction as Reduction
    from coupledrom.reduction import Stability as Stability
    from coupledrom.reduction import optimal_error as optimal_error
    from coupledrom.reduction import reduce as reduce
    from coupledrom.reduction import subspace_stability as subspace_stability
    from coupledrom.sampling import ModelReport as ModelReport
    from coupledrom.sampling import Problem as Problem
    from coupledrom.sampling import Samples as Samples
    from coupledrom.sampling import StoreMismatch as StoreMismatch
    from coupledrom.sampling import check_model as check_model
    from coupledrom.sampling import sample as sample
    from coupledrom.surrogate import FactoredJacobian as FactoredJacobian
    from coupledrom.surrogate import FieldNetwork as FieldNetwork
    from coupledrom.surrogate import FitReport as FitReport
    from coupledrom.surrogate import Shares as Shares
    from coupledrom.surrogate import Surrogate as Surrogate
    from coupledrom.surrogate import audit as audit
    from coupledrom.surrogate import load as load
    from coupledrom.training import BoundsCallback as BoundsCallback
    from coupledrom.training import SurrogateData as SurrogateData
    from coupledrom.training import SurrogateModule as SurrogateModule
    from coupledrom.training import build_surrogate as build_surrogate
    from coupledrom.training import fit as fit
else:
    _EXPORTS = {
        "_parts": "Parts",
        "_results": "Counts Estimate",
        "_warnings": "ReliabilityWarning",
        "analysis": (
            "FailureMode FailureProbability Gain NoiseLike Placement Posterior Predictive SensorsLike SobolBounds "
            "SobolIndices Statistics infer information_gain place_sensors posterior_error_bound sobol_bounds "
            "sobol_indices"
        ),
        "estimation": "failure_probability propagate",
        "executables": "CommandModel",
        "io.results": "write_report",
        "io.runs": "read_runs",
        "io.salib": "read_salib read_salib_groups",
        "learning": "Learner Round Runs Study learn",
        "meshes": "Field Mesh",
        "models": (
            "Check DerivativeError JaxModel Linearization Model ODEModel ODESolver SolverModel TorchModel Traits "
            "UMBridgeModel"
        ),
        "priors": "Choice Gaussian Independent Joint Prior Uniform matern",
        "reduction": "Bounds Goal GoalLike OutputNorm Reduction Stability optimal_error reduce subspace_stability",
        "sampling": "ModelReport Problem Samples StoreMismatch check_model sample",
        "surrogate": "FactoredJacobian FieldNetwork FitReport Shares Surrogate audit load",
        "training": "BoundsCallback SurrogateData SurrogateModule build_surrogate fit",
    }
    _HOMES = {name: home for home, names in _EXPORTS.items() for name in names.split()}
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
