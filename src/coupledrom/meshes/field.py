"""An output on nodes of its own, and how it is held on common ones.

The common nodes are shares of the box that a run spans. So the flat vector of a run has its values there and the
positions of those nodes, and a curve that ends early or a mesh that moves is described whole.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_tensor
from coupledrom._parts import POSITIONS, Misfit, Part

# A curve is held on twice the nodes of the first run, between these limits.
CURVE_NODES = (128, 4096)
# A mesh has moved, and was not made anew, if few neighbours are now this many times as far apart.
STRETCH = 4.0


@dataclass(frozen=True, eq=False)
class Field:
    """The output of one run, on points that differ from run to run. `Surrogate.at` predicts it at any.

    Args:
        points: (k,), (k, 2) or (k, 3). Times are points too.
        values: (k,), or (k, ...) for several quantities.

    >>> Field([0.0, 0.1, 0.5], [1.0, 0.9, 0.6]).values.shape
    torch.Size([3])
    """

    points: Any
    values: Any

    def __post_init__(self) -> None:
        for name in ("points", "values"):
            object.__setattr__(self, name, as_tensor(getattr(self, name), f"Field.{name}", finite=False).clone())
        shapes = f"its points have shape {tuple(self.points.shape)} and its values {tuple(self.values.shape)}"
        if (
            self.points.ndim not in (1, 2)
            or self.points.shape[1:] > (3,)
            or self.values.shape[:1] != self.points.shape[:1]
        ):
            raise Misfit(f"A Field needs a row of values for each point, on the first axis of both, but {shapes}.")

    @property
    def coordinates(self) -> np.ndarray:
        """The points as (k, dimension)."""
        return np.asarray(self.points.cpu().numpy().reshape(len(self.points), math.prod(self.points.shape[1:])))

    @property
    def has_failed(self) -> bool:
        """Whether it lacks finite values on two distinct points."""
        is_finite = self.points.isfinite().all() and self.values.isfinite().all()
        return not (is_finite and (self.points != self.points[:1]).any())

    def at(self, points: np.ndarray) -> Tensor:
        """The values at `points`, (j, dimension). Outside its own, the nearest value is held."""
        from scipy.interpolate import griddata

        nodes, values = self.coordinates, self.values.cpu().numpy()
        if self.has_failed:
            return self.values.new_full((len(points), *values.shape[1:]), torch.nan)
        axes = np.ptp(nodes, axis=0) > 1e-9 * np.ptp(nodes, axis=0).max()
        nodes, points = nodes[:, axes], points[:, axes]
        if nodes.shape[1] == 1:
            return torch.from_numpy(_on_curve(nodes[:, 0], values, points[:, 0])).to(self.values)
        found = griddata(nodes, values, points, "nearest")
        if np.linalg.matrix_rank(nodes - nodes.mean(0), 1e-9 * np.ptp(nodes)) == nodes.shape[1]:
            linear = griddata(nodes, values, points, "linear")
            found = np.where(np.isnan(linear), found, linear)
        return torch.from_numpy(found).to(self.values)

    def parts(self, name: str) -> tuple[Part, Part]:
        """Those of the values and of the positions, on common nodes that suit fields like this one."""
        nodes = _shares(self.coordinates)
        if nodes.shape[1] == 1:
            own = np.unique(nodes)
            count = min((len(own) - 1) * max(2, CURVE_NODES[0] // (len(own) - 1)), CURVE_NODES[1]) + 1
            # Half of the nodes are spread evenly, and half follow this run's own steps.
            nodes = np.interp(np.linspace(0, 2, count), own + np.linspace(0, 1, len(own)), own)[:, None]
        values = Part(name, (len(nodes), *self.values.shape[1:]), nodes=tuple(nodes.ravel().tolist()))
        return values, Part(name + POSITIONS, (len(nodes), *self.points.shape[1:]))

    def held_on(self, part: Part) -> "Field":
        """The same field on the common nodes of `part`."""
        own, nodes = self.coordinates, np.reshape(part.nodes, (part.shape[0], -1))
        if nodes.shape[1] != own.shape[1] or self.values.shape[1:] != part.shape[1:]:
            raise Misfit(
                f"The Field {part.name!r} has values of shape {tuple(self.values.shape[1:])} at points in "
                f"{own.shape[1]}-D, where earlier runs had {part.shape[1:]} in {nodes.shape[1]}-D."
            )
        if own.shape[1] > 1 and own.shape == nodes.shape and _has_moved(nodes, _shares(own)):
            return self
        positions = own.min(0) + nodes * np.ptp(own, axis=0)
        return Field(positions.reshape(len(nodes), *self.points.shape[1:]), self.at(positions))


def _shares(points: np.ndarray) -> np.ndarray:
    return np.asarray((points - points.min(0)) / np.ptp(points, axis=0).clip(1e-300))


def _has_moved(nodes: np.ndarray, points: np.ndarray) -> bool:
    from scipy.spatial import KDTree

    distances, neighbours = (one[:, 1] for one in KDTree(nodes).query(nodes, 2))
    return bool((np.linalg.norm(points - points[neighbours], axis=1) > STRETCH * distances).mean() < 0.02)


def _on_curve(times: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """By the interpolant that best recovers every other point. A spline suits long steps, but rings at a front."""
    from scipy.interpolate import PchipInterpolator, make_interp_spline

    # A solver repeats the time of an event, and the later value goes on from there.
    times, last = np.unique(times[::-1], return_index=True)
    values = values[::-1][last]

    def curve(degree: int, step: int) -> Any:
        known = times[::step], values[::step]
        return make_interp_spline(*known, degree) if degree else PchipInterpolator(*known)

    def miss(degree: int) -> float:
        return float(np.square(curve(degree, 2)(times[1:-1:2]) - values[1:-1:2]).sum())

    degrees = [degree for degree in (0, 3, 5) if len(times) > 2 * degree + 2]
    return np.asarray(curve(min(degrees, key=miss, default=0), 1)(wanted.clip(times[0], times[-1])))
