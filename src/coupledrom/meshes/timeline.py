"""Finding the outputs that run over time, and the inputs that drive them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from coupledrom._parts import POSITIONS
from coupledrom.meshes.causality import Explained
from coupledrom.meshes.grid import SAME
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.mesh import Mesh
from coupledrom.meshes.pairing import MOST_CHANNELS, Side
from coupledrom.meshes.placed import Placed

# The fewest times of an output, and of a drive that has no mesh to say that it is one.
FEWEST_TIMES = 10
# An entry is not part of a flat drive if the step to it is this many times the usual one, in the mean square.
JUMP = 4.0


@dataclass(frozen=True, eq=False)
class Timeline:
    """The `drives` and the `outputs` over one time. It `is_likely` if the runs or the meshes speak for it."""

    drives: tuple[Placed, ...]
    outputs: tuple[Placed, ...]
    is_likely: bool

    @staticmethod
    def of(given: Side, made: Side, x: Tensor, y: Tensor) -> "Timeline | None":
        """That which best explains the flat runs `x` and `y`. None if no output can be read over time."""
        outputs = [[one for one in part if one.layout.count >= FEWEST_TIMES] for part in _by_part(made, y)]
        inputs, found = _by_part(given, x), []
        for main in sorted(
            itertools.chain(*outputs), key=lambda one: (not _has_times(one), one.start - one.place.stop)
        ):
            choices = inputs if given.parts or given.mesh else [[*inputs[0], *_within_flat(x, given, main)]]
            judged = [_judged(part, main, x, y) for part in choices]
            likely = [next(one for one in part if one[0]) for part in judged if any(one[0] for one in part)]
            # Where no drive is likely, the user has asked for this family, and any that fits will do.
            chosen = likely or [part[0] for part in judged if part]
            beside = (next((one for one in part if _is_beside(one, main)), None) for part in outputs)
            members = [main if one.name == main.name else _timed(one, main) for one in beside if one is not None]
            timeline = Timeline(tuple(one[2] for one in chosen), tuple(members), bool(likely))
            # Along an axis of space, a smooth input explains as much from one side as from the other.
            found.append((bool(likely), sum(one[1].past - max(one[1].future, 0.0) for one in chosen), timeline))
        return max(found, key=lambda one: one[:2])[2] if found else None


def along(name: str, start: int, mesh: Mesh, layout: Layout) -> Iterator[Placed]:
    """A field in `layout`, over each axis of its `mesh` that could be time."""
    grid = mesh.grid_of(layout.on)
    if grid is None or grid.order is None or (sides := grid.shape) is None:
        return
    positions = mesh.positions(layout.on).reshape(*sides, -1)
    for place, axis in enumerate(grid.order):
        times = np.moveaxis(positions[..., axis], place, 0).reshape(sides[place], -1)[:, :1]
        if times[-1] > times[0]:
            before, after = (*layout.before, *sides[:place]), (*sides[place + 1 :], *layout.after)
            yield Placed(name, start, Layout(before, (sides[place],), after, layout.on), times, axis=axis)


def _by_part(side: Side, rows: Tensor) -> list[list[Placed]]:
    """For each part, the ways to read it over time. Without a mesh, its times are 0, 1 and so on."""
    placed, found = {one.name: one for one in Placed.all_of(side, rows)}, []
    for name, (place, piece) in zip(side.names, side.pieces, strict=True):
        ways, axes, shape = list[Placed](), list(range(len(piece.shape))), piece.shape
        if (own := placed.get(name)) is not None:
            axes = [*axes[: len(own.layout.before)], *axes[len(own.layout.before + own.layout.nodes) :]]
            if isinstance(piece.mesh, Mesh):
                ways += along(name, place.start, piece.mesh, own.layout) if not any(piece.mesh.periods) else ()
            elif side.parts and own.points.shape[1] == 1:
                positions = rows[:, side.parts.slices[name + POSITIONS]]
                ways += [own] * bool(positions.std(0).max() <= SAME * np.ptp(own.points))
        for axis in (axis for axis in axes if shape[axis] >= FEWEST_TIMES):
            layout = Layout(shape[:axis], shape[axis : axis + 1], shape[axis + 1 :])
            ways.append(Placed(name, place.start, layout, np.arange(shape[axis], dtype=float)[:, None]))
        found.append(ways)
    return found


def _within_flat(x: Tensor, given: Side, main: Placed) -> Iterator[Placed]:
    """The drives that a flat input may hold, before or after a few constants."""
    steps, d = x.diff(dim=1).square().mean(0), x.shape[1]
    for count in (main.layout.count, main.layout.count - 1):
        for start in (0, d - count) if len(given.shape) == 1 and 0 < d - count <= MOST_CHANNELS else ():
            own = steps[start : start + count - 1]
            if own[[0, -1]].max() <= JUMP * own[1:-1].max():
                yield Placed("", start, Layout((), (count,), ()), np.arange(count, dtype=float)[:, None])


def _judged(ways: list[Placed], main: Placed, x: Tensor, y: Tensor) -> list[tuple[bool, Explained, Placed]]:
    """Each of the `ways` that fits `main`: whether it is likely to drive it, and how much it explains. Best first."""
    found = []
    for way in (one for one in ways if _is_beside(one, main)):
        drive = _timed(way, main)
        shares = Explained.of(drive.of(x), drive.points[:, 0], main.of(y), main.points[:, 0])
        is_stated = _has_times(way) and _has_times(main)
        found.append((shares.looks_causal or (is_stated and not shares.needs_future), shares, drive))
    return sorted(found, key=lambda one: -one[1].past)


def _has_times(placed: Placed) -> bool:
    return placed.axis is not None or placed.is_field


def _is_beside(other: Placed, main: Placed) -> bool:
    """Whether both may run over one time: by their spans if those are known, and otherwise by their lengths."""
    if _has_times(other) and _has_times(main):
        own, times = other.points[:, 0], main.points[:, 0]
        slack = (1 + 1e-6) * max(np.diff(own).max(), np.diff(times).max())
        return bool(own[0] <= times[0] + slack and own[-1] >= times[-1] - slack)
    lengths = itertools.product(*((one.layout.count, one.layout.count - 1) for one in (other, main)))
    return any(max(pair) % min(pair) == 0 for pair in lengths)


def _timed(other: Placed, main: Placed) -> Placed:
    """`other` on the times of `main`. Either may leave out the start, and they share as many times as they can."""
    if _has_times(other) and _has_times(main):
        return other
    times, count = main.points[:, 0], other.layout.count
    last, spreads = len(times) - 1, itertools.product((0, -1), (0, 1))
    options = [np.linspace(first, last, count + skipped)[skipped:] for first, skipped in spreads]
    places = max(options, key=lambda one: sum(math.isclose(place, round(place), abs_tol=1e-9) for place in one))
    own = np.interp(places, np.arange(-1, len(times)), np.append(2 * times[0] - times[1], times))
    return replace(other, points=own[:, None], axis=None)
