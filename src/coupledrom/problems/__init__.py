"""Reference problems."""

from coupledrom.problems._burgers import burgers
from coupledrom.problems._darcy import darcy, darcy_mass_matrix
from coupledrom.problems._diffusion import diffusion

__all__ = ["burgers", "darcy", "darcy_mass_matrix", "diffusion"]
