"""Input distributions, and their whitening x = mean + L z."""

from coupledrom.priors.base import Prior
from coupledrom.priors.discrete import Choice
from coupledrom.priors.encoder import Encoder
from coupledrom.priors.gaussian import Gaussian
from coupledrom.priors.independent import Independent, Uniform
from coupledrom.priors.joint import Joint
from coupledrom.priors.matern import matern
from coupledrom.priors.signature import PriorSignature

__all__ = ["Choice", "Encoder", "Gaussian", "Independent", "Joint", "Prior", "PriorSignature", "Uniform", "matern"]
