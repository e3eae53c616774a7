"""An ODE whose initial state, parameters or forcing are uncertain, integrated by torchdiffeq."""

import bisect
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from coupledrom._arrays import ArrayLike, as_choice, as_tensor
from coupledrom._blocks import RESIDENT, block_size
from coupledrom._parts import Parts
from coupledrom._warnings import warn
from coupledrom.meshes.mesh import Mesh
from coupledrom.models import ode_steps
from coupledrom.models.autograd import TorchModel
from coupledrom.models.base import Model
from coupledrom.models.calling import Caller, batch_by_part
from coupledrom.models.ode_steps import ODESolver, Rhs
from coupledrom.models.packing import Packing


class ODEModel(TorchModel):
    """The solution of du/dt = rhs, from t = 0, at the given times. Every function acts on batches.

    Args:
        rhs: `rhs(t, u)` if the input is the initial state, `rhs(t, u, x)` if it is parameters, and
            `rhs(t, u, f)` if it is a forcing, with f its value at t. Under a `Joint`, x and f are dicts, and
            each part with a first axis over `forcing_times` is a forcing.
        times: Increasing observation times. The output is (n, times, *state), or (n, *state) for a number.
        uncertain: "initial", "parameters" or "forcing".
        initial: The initial state, or a function of x that gives it. By default, x itself.
        forcing_times: When the forcing x, (n, times, ...), is given. It is linear in between.
        observe: Maps the states at one time, (n, *state), to what is observed of them, or to a dict of that. The
            state may be complex, and a complex observation gets a last axis for its two parts.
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
        start = initial if initial is None or callable(initial) else _as_state(initial)
        single = as_tensor(times, "times").ndim == 0
        flow = _Flow(rhs, observed, single, uncertain, start, knots, observe, solver or ODESolver())
        super().__init__(flow, batched=True)
        self._times, self._forcing_times = observed, knots or []

    def with_parts(self, parts: Parts | None, packing: Packing) -> Model:
        # The solver needs the flat input, so it is the flow that takes it apart.
        return self._calling(Caller(replace(self._caller.function, parts=parts), True, None, packing))  # type: ignore[type-var]

    def definition(self) -> Any:
        return replace(self._caller.function, parts=None)  # type: ignore[type-var]

    def input_mesh(self, shape: tuple[int, ...]) -> Mesh | None:
        parts, first = self._caller.function.parts, (len(self._forcing_times),)  # type: ignore[attr-defined]
        shapes = [part.shape for part in parts] if parts else [shape]
        return Mesh(self._forcing_times, labels="time") if any(one[:1] == first for one in shapes) else None

    def output_mesh(self) -> Mesh | None:
        return Mesh(self._times, labels="time") if len(self._times) > 1 else None


@dataclass(frozen=True)
class _Flow:
    rhs: Callable[..., Tensor]
    times: list[float]
    single_time: bool
    uncertain: str
    initial: Tensor | Callable[[Any], Tensor] | None
    knots: list[float] | None
    observe: Callable[[Tensor], Any] | None
    solver: ODESolver
    parts: Parts | None = None

    def __call__(self, x: Tensor) -> Any:
        # The solver works on flat, real states. A real start turns complex if the equation is.
        first = self._start(x)
        with torch.no_grad():
            is_complex = first.is_complex() or self._velocity(x.new_zeros(()), first, x).is_complex()

        def packed(u: Tensor) -> Tensor:
            u = torch.view_as_real((u + 0j).resolve_conj()) if is_complex else u
            return u.reshape(len(u), -1)

        def unpacked(u: Tensor) -> Tensor:
            return torch.complex(*u.reshape(*first.shape, 2).unbind(-1)) if is_complex else u.reshape(first.shape)

        def rhs(t: Tensor, u: Tensor, x: Tensor) -> Tensor:
            return packed(self._velocity(t, unpacked(u), x).expand(first.shape))

        states = self._states(rhs, lambda x: packed(self._start(x)), x)
        seen = [self.observe(state) if self.observe else state for state in map(unpacked, states)]
        if isinstance(seen[0], dict):
            return {name: self._history([one[name] for one in seen]) for name in seen[0]}
        return self._history(seen)

    def _history(self, seen: list[Tensor]) -> Tensor:
        result = seen[0] if self.single_time else torch.stack(seen, 1)
        return torch.view_as_real(result.resolve_conj()) if result.is_complex() else result

    def _start(self, x: Tensor) -> Tensor:
        if not isinstance(self.initial, Tensor):
            return x if self.initial is None else self.initial(batch_by_part(self.parts, x) if self.parts else x)
        state = torch.atleast_1d(self.initial).to(
            x.device, x.dtype.to_complex() if self.initial.is_complex() else x.dtype
        )
        return state.expand(len(x), *state.shape)

    def _velocity(self, t: Tensor, u: Tensor, x: Tensor) -> Tensor:
        if self.uncertain == "initial":
            return self.rhs(t, u)
        if self.parts is None:
            return self.rhs(t, u, x if self.knots is None else _interpolate(self.knots, x, t))
        given, knots = batch_by_part(self.parts, x), self.knots or []
        forcings = (part.name for part in self.parts if knots and part.shape[:1] == (len(knots),))
        return self.rhs(t, u, given | {name: _interpolate(knots, given[name], t) for name in forcings})

    def _states(self, rhs: Rhs, start: Callable[[Tensor], Tensor], x: Tensor) -> list[Tensor]:
        """Those at the observation times."""
        solver, times, atol = self.solver, sorted({0.0, *self.times}), ode_steps.USUAL_ATOL
        taped = torch.is_grad_enabled() and x.requires_grad
        if solver.step_size is not None:
            grid = ode_steps.fixed_grid(times, solver.step_size)
        else:
            derivatives = taped or forward_ad.unpack_dual(x).tangent is not None
            found = ode_steps.solve(solver, rhs, start, x, times, self._stops(times), derivatives)
            if not torch.is_grad_enabled() and not derivatives:
                return list(found.states[-len(self.times) :])
            grid, atol = found.grid, solver.atol or atol
        state = start(x)
        if taped and solver.gradient == "adjoint":
            times = _anchors(state, grid, times)
            states = ode_steps.take_steps_with_adjoint(solver, rhs, state, x, grid, times, atol)
        elif taped and solver.gradient == "checkpoint":
            times, states = self._in_segments(rhs, state, x, grid, times)
        else:
            states = ode_steps.take_steps(solver, rhs, state, x, grid, times)
        by_time = dict(zip(times, states, strict=True))
        return [by_time[time] for time in self.times]

    def _stops(self, times: list[float]) -> list[float]:
        """`times`, and the kinks of the forcing that differ from them by more than rounding."""
        apart = 1e-12 * times[-1]
        kinks = [one for one in self.knots or () if 0 < one < times[-1]]
        nearest = (times[bisect.bisect(times, one - apart)] for one in kinks)
        return sorted([*times, *(one for one, time in zip(kinks, nearest, strict=True) if time > one + apart)])

    def _in_segments(
        self, rhs: Rhs, state: Tensor, x: Tensor, grid: list[float], times: list[float]
    ) -> tuple[list[float], Tensor]:
        from torch.utils.checkpoint import checkpoint

        pieces, kept, states = min(self.solver.segments, len(grid) - 1), times[:1], [state[None]]
        for first, last in itertools.pairwise((len(grid) - 1) * index // pieces for index in range(pieces + 1)):
            steps = grid[first : last + 1]
            wanted = [steps[0], *(time for time in times if steps[0] < time < steps[-1]), steps[-1]]
            arguments = self.solver, rhs, states[-1][-1], x, steps, wanted
            states.append(checkpoint(ode_steps.take_steps, *arguments, use_reentrant=False)[1:])
            kept += wanted[1:]
        return kept, torch.cat(states)


def _anchors(state: Tensor, grid: list[float], times: list[float]) -> list[float]:
    """Where the adjoint solve takes the state from the forward one. Run backwards for long, a damped state explodes."""
    stride = -(-len(grid) // block_size(state.numel(), RESIDENT, least=2))
    if stride > 1:
        warn(
            "The states of the ODE do not all fit in memory, so gradient='adjoint' recovers them backwards. That "
            "is unstable if the system is strongly damped. gradient='checkpoint' is safe."
        )
    return sorted({*times, *grid[::stride]})


def _as_state(initial: Any) -> Tensor:
    if initial.is_complex() if isinstance(initial, Tensor) else np.iscomplexobj(initial):
        parts = initial if isinstance(initial, Tensor) else np.asarray(initial)
        return torch.complex(as_tensor(parts.real, "initial"), as_tensor(parts.imag, "initial"))
    return as_tensor(initial, "initial")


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
