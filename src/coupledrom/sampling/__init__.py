"""Problems, samples of them, their store on disk, and work spread over processes."""

from coupledrom.sampling.check import ModelReport, check_model
from coupledrom.sampling.draw import sample
from coupledrom.sampling.problem import Problem
from coupledrom.sampling.samples import Samples
from coupledrom.sampling.store import StoreMismatch

__all__ = ["ModelReport", "Problem", "Samples", "StoreMismatch", "check_model", "sample"]
