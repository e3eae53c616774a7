"""What a model is (values, J u, J^T v), and an adapter for each kind."""

from coupledrom.models.autograd import TorchModel
from coupledrom.models.base import Check, Linearization, Model, Traits
from coupledrom.models.checks import DerivativeError
from coupledrom.models.jax import JaxModel
from coupledrom.models.ode import ODEModel
from coupledrom.models.ode_steps import ODESolver
from coupledrom.models.solver import SolverModel
from coupledrom.models.umbridge import UMBridgeModel

__all__ = [
    "Check",
    "DerivativeError",
    "JaxModel",
    "Linearization",
    "Model",
    "ODEModel",
    "ODESolver",
    "SolverModel",
    "TorchModel",
    "Traits",
    "UMBridgeModel",
]
