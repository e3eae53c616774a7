"""Choosing the steps of an ODE, and taking them.

An adaptive solver sizes its steps by the state alone. At a steady state they grow without limit, and their derivative
is then wrong. So where derivatives are wanted, a first solve carries a random tangent beside the state, and a second
repeats its steps on the tape. Steps land on every observation, since interpolation has a lower order than the method.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from coupledrom._arrays import as_choice, as_count, as_positive
from coupledrom._random import random_stream, standard_normal
from coupledrom._warnings import warn

FIXED_METHODS = ("euler", "midpoint", "heun2", "heun3", "rk4")
ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
# Fehlberg's pair estimates 1/256 of the error that Heun's does for the same step, so its tolerances are cut to match.
TIGHTENING = {"fehlberg2": 1 / 256}
USUAL_ATOL = 1e-9
# An entry of the state is too small for atol if that leaves it fewer digits than this share does.
FEW_DIGITS = 1e-4
# An entry this many roundings of the largest may be nothing but rounding.
NOISE = 50
# A solve at a lowered atol is given up after this many times the steps of the first, and this many more.
MORE_STEPS = 20, 300

# The right-hand side of (t, u, x), and the initial state of x. Both are real.
Rhs = Callable[[Tensor, Tensor, Tensor], Tensor]
Start = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class ODESolver:
    """How an `ODEModel` is integrated.

    Args:
        method: A torchdiffeq method.
        step_size: The longest step of a fixed method. Steps are shortened to land on each observation.
        rtol: The relative tolerance of an adaptive method. It holds for each row on its own, and for the derivatives.
        atol: Its absolute tolerance. By default 1e-9, and less for entries of the state that stay below 1e-5.
        max_steps: A row that needs more adaptive steps between two observations counts as failed.
        gradient: "direct" keeps the whole tape. "checkpoint" keeps the state at `segments` times and
            recomputes the rest. "adjoint" keeps the state at each step, and solves the adjoint equation backwards.
        segments: The number of pieces for "checkpoint".
    """

    method: str = "dopri5"
    step_size: float | None = None
    rtol: float = 1e-7
    atol: float | None = None
    max_steps: int = 10_000
    gradient: str = "direct"
    segments: int = 10

    def __post_init__(self) -> None:
        as_choice(self.method, FIXED_METHODS + ADAPTIVE_METHODS, "method")
        as_choice(self.gradient, ("direct", "checkpoint", "adjoint"), "gradient")
        as_positive(self.rtol, "rtol")
        as_positive(USUAL_ATOL if self.atol is None else self.atol, "atol")
        for name in ("max_steps", "segments"):
            as_count(getattr(self, name), name)
        if self.method in ADAPTIVE_METHODS:
            if self.step_size is not None:
                raise ValueError(f"{self.method} picks its own steps. Give rtol and atol, not step_size.")
        elif self.step_size is None:
            raise ValueError(f"{self.method} needs a step_size, or it would step only at the observations.")
        else:
            as_positive(self.step_size, "step_size")


@dataclass(frozen=True)
class Solution:
    """The `states` at the times that were asked for, the `grid` of steps, and each entry's `peaks`."""

    states: Tensor
    grid: list[float]
    peaks: Tensor


def fixed_grid(times: Sequence[float], step_size: float) -> list[float]:
    """Even steps of at most `step_size` between each two of `times`."""
    grid = [times[0]]
    for start, end in itertools.pairwise(times):
        steps = max(1, math.ceil((end - start) / step_size * (1 - 1e-6)))
        grid += [*(start + (end - start) * index / steps for index in range(1, steps)), end]
    return grid


def take_steps(solver: ODESolver, rhs: Rhs, state: Tensor, x: Tensor, grid: list[float], times: list[float]) -> Tensor:
    """The states at `times`, which lie on `grid`, from one step for each interval of that."""
    from torchdiffeq import odeint

    return odeint(lambda t, u: rhs(t, u, x), state, _times(times, x), **_without_control(solver, grid, x))


def take_steps_with_adjoint(
    solver: ODESolver, rhs: Rhs, state: Tensor, x: Tensor, grid: list[float], times: list[float], atol: float
) -> Tensor:
    """The same, with gradients from the adjoint equation. Its state is set right again at each of `times`."""
    from torchdiffeq import odeint_adjoint

    backward: dict[str, Any] = {"grid_constructor": lambda rhs, state, ends: _part_of(grid, ends)}
    if solver.method in ADAPTIVE_METHODS:
        # Each step of the forward solve is tried whole, and divided if the adjoint needs that.
        backward = {"step_t": _times(grid, x), "first_step": 2 * grid[-1], "norm": _worst_adjoint_row}
        backward["max_num_steps"] = len(grid) + solver.max_steps
    return odeint_adjoint(
        lambda t, u: rhs(t, u, x),
        state,
        _times(times, x),
        **_without_control(solver, grid, x),
        # Unless it is listed, a tensor that the right-hand side closes over gets no gradient.
        adjoint_params=(x,) if x.requires_grad else (),
        adjoint_rtol=_rtol(solver, x),
        adjoint_atol=atol,
        adjoint_options=backward,
    )


@torch.no_grad()
def solve(
    solver: ODESolver, rhs: Rhs, start: Start, x: Tensor, times: list[float], stops: list[float], tangent: bool
) -> Solution:
    """An adaptive solve, whose steps land on all the `stops`. With `tangent`, they suit the derivatives by x too."""
    rtol, inside_dual_level = _rtol(solver, x), forward_ad.unpack_dual(x).tangent is not None
    if solver.rtol < 8 * torch.finfo(x.dtype).eps:
        warn(f"The ODE is in {str(x.dtype)[6:]}, which cannot meet rtol={solver.rtol:g}. Raise rtol, or use float64.")
    x = forward_ad.unpack_dual(x).primal.detach()
    with forward_ad.dual_level() if tangent and not inside_dual_level else nullcontext():
        velocity, state = (tangent and _with_tangent(rhs, start, x)) or _alone(rhs, start, x)
        atol = torch.full_like(state, USUAL_ATOL if solver.atol is None else solver.atol)
        found = _adapt(solver, velocity, state, times, stops, atol, solver.max_steps)
        peaks, largest = found.peaks, found.peaks.amax(2, keepdim=True)
        # Many entries of a tangent are small and of no account, so it is judged as a whole.
        sizes = torch.cat([peaks[:, :1], largest[:, 1:].expand_as(peaks[:, 1:])], 1)
        sizes = sizes if solver.atol is None else largest.expand_as(peaks)
        coarse = (atol > max(FEW_DIGITS, 100 * rtol) * sizes) & (sizes > NOISE * torch.finfo(x.dtype).eps * largest)
        if coarse.any() and solver.atol is None:
            steps = min(solver.max_steps, MORE_STEPS[0] * len(found.grid) + MORE_STEPS[1])
            lowered = torch.where(sizes > NOISE * torch.finfo(x.dtype).eps * largest, rtol * sizes / 10, atol)
            try:
                return _adapt(solver, velocity, state, times, stops, lowered.minimum(atol), steps)
            except AssertionError:
                pass
    if coarse[:, 0].any() and (solver.atol is None or (atol > 100 * FEW_DIGITS * sizes)[:, 0].all()):
        warn(
            f"The state of the ODE has entries that are too small for atol={float(atol.max()):g}, so they have few "
            "right digits. Set atol far below the smallest that matters, or change their unit."
        )
    return found


def _adapt(
    solver: ODESolver, rhs: Callable, state: Tensor, times: list[float], stops: list[float], atol: Tensor, most: int
) -> Solution:
    from torchdiffeq import odeint

    grid, peaks, factor = list[float](), state.abs(), TIGHTENING.get(solver.method, 1.0)

    def velocity(t: Tensor, u: Tensor) -> Tensor:
        return rhs(t, u)

    def on_step(t: Tensor, u: Tensor, dt: Tensor) -> None:
        grid.append(float(t))
        torch.maximum(peaks, u.abs(), out=peaks)

    velocity.callback_accept_step = on_step  # type: ignore[attr-defined]
    options = {"norm": _worst_part, "max_num_steps": round(most / math.sqrt(factor)), "step_t": _times(stops, state)}
    rtol = max(factor * solver.rtol, _least_rtol(state))
    states = odeint(
        velocity, state, _times(times, state), rtol=rtol, atol=factor * atol, method=solver.method, options=options
    )
    return Solution(states[:, :, 0], sorted({*grid, *stops}), peaks.maximum(states[-1].abs()))


def _alone(rhs: Rhs, start: Start, x: Tensor) -> tuple[Callable, Tensor]:
    """The equation for a state of shape (n, 1, entries)."""
    return lambda t, u: rhs(t, u[:, 0], x)[:, None], start(x)[:, None]


def _with_tangent(rhs: Rhs, start: Start, x: Tensor) -> tuple[Callable, Tensor] | None:
    """The equation for the state and a tangent, (n, 2, entries), or None if it has no forward-mode derivative."""
    # Each input moves in proportion to its size, and the largest by at least 1, which atol does not hide.
    sizes = x.abs().reshape(len(x), -1)
    largest = sizes.amax(1, keepdim=True)
    sizes = torch.where(sizes > 0, sizes / largest.clamp(max=1), largest.clamp(min=1))
    direction = standard_normal(random_stream(0, "tangent"), sizes.shape[1], like=x).to(x.dtype) * sizes
    dual = forward_ad.make_dual(x, direction.reshape(x.shape))

    def stacked(result: Tensor) -> Tensor:
        value, slope = forward_ad.unpack_dual(result)
        # An infinite slope, as of a root at zero, must not fail a run whose values are sound.
        return torch.stack([value, torch.zeros_like(value) if slope is None else slope.nan_to_num(0.0, 0.0, 0.0)], 1)

    def velocity(t: Tensor, both: Tensor) -> Tensor:
        return stacked(rhs(t, forward_ad.make_dual(both[:, 0].clone(), both[:, 1].clone()), dual))

    try:
        state = stacked(start(dual))
        velocity(x.new_zeros(()), state)
    except RuntimeError:
        warn(
            "The right-hand side of the ODE has no forward-mode derivative, so the steps follow the state alone. Near "
            "a steady state its derivatives may then be wrong. A fixed method is safe from that."
        )
        return None
    return velocity, state


def _without_control(solver: ODESolver, grid: list[float], like: Tensor) -> dict[str, Any]:
    steps = _times(grid, like)
    if solver.method in FIXED_METHODS:
        return {"method": solver.method, "options": {"grid_constructor": lambda rhs, state, ends: steps}}
    # torchdiffeq accepts any step below min_step, and cuts each one short at the next of step_t.
    options = {"step_t": steps, "first_step": 2 * grid[-1], "min_step": 2 * grid[-1], "norm": _no_error}
    return {"method": solver.method, "options": options}


def _part_of(grid: list[float], ends: Tensor) -> Tensor:
    """The steps of `grid` from the later of two `ends` back to the earlier."""
    return _times([time for time in reversed(grid) if float(ends[1]) <= time <= float(ends[0])], ends)


def _times(times: Sequence[float], like: Tensor) -> Tensor:
    # In float32, two near times would become one.
    return torch.tensor(times, dtype=torch.float64, device=like.device)


def _rtol(solver: ODESolver, like: Tensor) -> float:
    return max(solver.rtol, _least_rtol(like))


def _least_rtol(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps


def _no_error(error: Tensor) -> Tensor:
    return error.new_zeros(())


def _worst_part(error: Tensor) -> Tensor:
    """The largest RMS error of any row's state or tangent."""
    return error.square().mean(-1).max().sqrt()


def _worst_adjoint_row(errors: tuple[Tensor, ...]) -> Tensor:
    return torch.stack([_worst_part(error.detach().reshape(len(error), -1)) for error in errors[1:]]).max()
