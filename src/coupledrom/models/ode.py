"""An ODE whose initial state, parameters or forcing are uncertain, integrated by torchdiffeq."""

import bisect
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_choice, as_count, as_positive, as_tensor
from coupledrom.meshes.mesh import Mesh
from coupledrom.models.autograd import TorchModel

FIXED_METHODS = ("euler", "midpoint", "heun2", "heun3", "rk4")
ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")


@dataclass(frozen=True)
class ODESolver:
    """How an `ODEModel` is integrated.

    Args:
        method: A torchdiffeq method.
        step_size: The longest step of a fixed method. Steps are shortened to land on each observation.
        rtol: The relative tolerance of an adaptive method, which holds for each row on its own.
        atol: Its absolute tolerance.
        max_steps: A row that needs more adaptive steps between two observations counts as failed.
        gradient: "direct" keeps the whole tape. "checkpoint" keeps the state at `segments` times and
            recomputes the rest. "adjoint" solves the adjoint equation backwards, in constant memory.
        segments: The number of pieces for "checkpoint".
    """

    method: str = "dopri5"
    step_size: float | None = None
    rtol: float = 1e-7
    atol: float = 1e-9
    max_steps: int = 10_000
    gradient: str = "direct"
    segments: int = 10

    def __post_init__(self) -> None:
        as_choice(self.method, FIXED_METHODS + ADAPTIVE_METHODS, "method")
        as_choice(self.gradient, ("direct", "checkpoint", "adjoint"), "gradient")
        for name in ("rtol", "atol"):
            as_positive(getattr(self, name), name)
        for name in ("max_steps", "segments"):
            as_count(getattr(self, name), name)
        if self.method in ADAPTIVE_METHODS:
            if self.step_size is not None:
                raise ValueError(f"{self.method} picks its own steps. Give rtol and atol, not step_size.")
        elif self.step_size is None:
            raise ValueError(f"{self.method} needs a step_size, or it would step only at the observations.")
        else:
            as_positive(self.step_size, "step_size")


class ODEModel(TorchModel):
    """The solution of du/dt = rhs, from t = 0, at the given times. Every function acts on batches.

    Args:
        rhs: `rhs(t, u)` if the input is the initial state, `rhs(t, u, x)` if it is parameters, and
            `rhs(t, u, f)` if it is a forcing, with f its value at t.
        times: Increasing observation times. The output is (n, times, *state), or (n, *state) for a number.
        uncertain: "initial", "parameters" or "forcing".
        initial: The initial state, or a function of x that gives it. By default, x itself.
        forcing_times: When the forcing x, (n, times, ...), is given. It is linear in between.
        observe: Maps the states at one time, (n, *state), to what is observed of them.
        solver: An `ODESolver`.

    >>> decay = ODEModel(lambda t, u, k: -k * u, 1.0, uncertain="parameters", initial=[1.0])
    >>> round(decay(torch.ones(1, 1, dtype=torch.float64)).item(), 5)
    0.36788
    """

    def __init__(
        self,
        rhs: Callable[..., Tensor],
        times: ArrayLike,
        uncertain: str = "initial",
        initial: ArrayLike | Callable[[Tensor], Tensor] | None = None,
        forcing_times: ArrayLike | None = None,
        observe: Callable[[Tensor], Tensor] | None = None,
        solver: ODESolver | None = None,
    ) -> None:
        as_choice(uncertain, ("initial", "parameters", "forcing"), "uncertain")
        if uncertain != "initial" and initial is None:
            raise ValueError(f"With uncertain={uncertain!r}, give the initial state as initial=.")
        if uncertain == "initial" and not (initial is None or callable(initial)):
            raise ValueError("A fixed initial state leaves nothing uncertain. Set uncertain='parameters'.")
        if (uncertain == "forcing") != (forcing_times is not None):
            raise ValueError("forcing_times goes with uncertain='forcing': give both, or neither.")
        observed = _increasing(times, "times")
        knots = None if forcing_times is None else _increasing(forcing_times, "forcing_times")
        if observed[0] < 0 or observed[-1] <= 0:
            raise ValueError("times must lie from 0 on, where the integration starts, and end after it.")
        if knots is not None and (len(knots) < 2 or knots[0] > 0 or knots[-1] < observed[-1] * (1 - 1e-6)):
            raise ValueError(f"forcing_times must cover the whole run, from 0 to {observed[-1]:g}.")
        start = initial if initial is None or callable(initial) else as_tensor(initial, "initial")
        single = as_tensor(times, "times").ndim == 0
        flow = _Flow(rhs, observed, single, uncertain, start, knots, observe, solver or ODESolver())
        super().__init__(flow, batched=True)
        self._times, self._forcing_times = observed, knots or []

    def input_mesh(self, shape: tuple[int, ...]) -> Mesh | None:
        return Mesh(self._forcing_times, labels="time") if shape[:1] == (len(self._forcing_times),) else None

    def output_mesh(self) -> Mesh | None:
        return Mesh(self._times, labels="time") if len(self._times) > 1 else None


@dataclass(frozen=True)
class _Flow:
    rhs: Callable[..., Tensor]
    times: list[float]
    single_time: bool
    uncertain: str
    initial: Tensor | Callable[[Tensor], Tensor] | None
    knots: list[float] | None
    observe: Callable[[Tensor], Tensor] | None
    solver: ODESolver

    def __call__(self, x: Tensor) -> Tensor:
        if isinstance(self.initial, Tensor):
            state = torch.atleast_1d(self.initial).to(x)
            state = state.expand(len(x), *state.shape)
        else:
            state = x if self.initial is None else self.initial(x)
        pieces = self.solver.segments if self.solver.gradient == "checkpoint" else 1
        edges = [self.times[-1] * index / pieces for index in range(pieces)] + self.times[-1:]
        states = {0.0: state}
        for start, end in itertools.pairwise(edges):
            grid = [start, *(time for time in self.times if start < time < end), end]
            states.update(zip(grid[1:], self._advance(states[start], x, grid)[1:], strict=True))
        seen = [self.observe(states[time]) if self.observe else states[time] for time in self.times]
        return seen[0] if self.single_time else torch.stack(seen, 1)

    def _advance(self, state: Tensor, x: Tensor, grid: list[float]) -> Tensor:
        if self.solver.gradient == "checkpoint" and torch.is_grad_enabled():
            from torch.utils.checkpoint import checkpoint

            return checkpoint(self._integrate, state, x, grid, use_reentrant=False)
        return self._integrate(state, x, grid)

    def _integrate(self, state: Tensor, x: Tensor, grid: list[float]) -> Tensor:
        from torchdiffeq import odeint, odeint_adjoint

        def velocity(t: Tensor, u: Tensor) -> Tensor:
            if self.uncertain == "initial":
                return self.rhs(t, u)
            return self.rhs(t, u, x if self.knots is None else _interpolate(self.knots, x, t))

        solver, times = self.solver, x.new_tensor(grid)
        options: dict[str, Any] = {"grid_constructor": self._fixed_grid}
        if solver.method in ADAPTIVE_METHODS:
            options = {"norm": _worst_row, "max_num_steps": solver.max_steps}
            if self.knots is not None:
                options["step_t"] = x.new_tensor(self.knots)
        settings = {"rtol": solver.rtol, "atol": solver.atol, "method": solver.method, "options": options}
        if solver.gradient != "adjoint":
            return odeint(velocity, state, times, **settings)
        # Unless it is listed, a tensor that the right-hand side closes over gets no gradient.
        parameters = (x,) if self.uncertain != "initial" and x.requires_grad else ()
        backward = options | {"norm": _worst_adjoint_row} if "norm" in options else options
        return odeint_adjoint(velocity, state, times, adjoint_params=parameters, adjoint_options=backward, **settings)

    def _fixed_grid(self, rhs: Any, state: Tensor, times: Tensor) -> Tensor:
        assert self.solver.step_size is not None
        grid = [times[:1]]
        for start, end in itertools.pairwise(times):
            steps = max(1, math.ceil(abs(float(end - start)) / self.solver.step_size * (1 - 1e-6)))
            inner = torch.arange(1, steps, dtype=times.dtype, device=times.device) / steps
            grid += [start + (end - start) * inner, end[None]]
        return torch.cat(grid)


def _increasing(times: ArrayLike, name: str) -> list[float]:
    values = torch.atleast_1d(as_tensor(times, name))
    if values.ndim != 1 or len(values) == 0 or (values.diff() <= 0).any():
        raise ValueError(f"{name} must be a number or a strictly increasing list.")
    return values.tolist()


def _interpolate(knots: list[float], forcing: Tensor, t: Tensor) -> Tensor:
    if forcing.shape[1] != len(knots):
        raise ValueError(f"The forcing has {forcing.shape[1]} values for {len(knots)} forcing_times")
    cell = bisect.bisect(knots, float(t.detach()), 1, len(knots) - 1) - 1
    share = (t - knots[cell]) / (knots[cell + 1] - knots[cell])
    return forcing[:, cell] + share * (forcing[:, cell + 1] - forcing[:, cell])


def _worst_row(error: Tensor) -> Tensor:
    # Detached, or the first step's size would carry gradients from one row to the others.
    return error.detach().reshape(len(error), -1).square().mean(1).max().sqrt()


def _worst_adjoint_row(errors: tuple[Tensor, ...]) -> Tensor:
    return torch.stack([_worst_row(error) for error in errors[1:]]).max()
