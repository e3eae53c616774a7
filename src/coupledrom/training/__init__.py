"""Training on Lightning: the module, the data module, the bounds callback, and `fit`."""

from coupledrom.training.build import build_surrogate
from coupledrom.training.callback import BoundsCallback
from coupledrom.training.data import SurrogateData
from coupledrom.training.fitting import fit
from coupledrom.training.module import SurrogateModule

__all__ = ["BoundsCallback", "SurrogateData", "SurrogateModule", "build_surrogate", "fit"]
