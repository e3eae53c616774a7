"""Where the entries of a field lie, and what follows from that: norms, priors and interpolation."""

from coupledrom.meshes.field import Field
from coupledrom.meshes.mesh import Mesh

__all__ = ["Field", "Mesh"]
