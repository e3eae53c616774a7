"""A torch function as a model. Its derivative routes are probed once, and the fastest right one is kept.

Routes are tried from fast to slow in a fixed order. A stopwatch would let the same seed give results
that differ by rounding.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import astuple
from typing import Any, Self

import torch
from torch import Tensor, no_grad

from coupledrom._arrays import ArrayLike, as_choice, as_tensor
from coupledrom._blocks import BLOCK, CACHE, RESIDENT, block_size
from coupledrom._parts import Parts
from coupledrom._warnings import warn
from coupledrom.models.base import Check, Linearization, Model, Traits
from coupledrom.models.calling import JAX_REMEDY, Caller
from coupledrom.models.checks import DerivativeError, as_step, difference_steps, require
from coupledrom.models.contents import uses_jax
from coupledrom.models.differences import DOUBTFUL, DifferenceLinearization, FiniteDifferenceCheck
from coupledrom.models.failures import raising
from coupledrom.models.packing import Packing
from coupledrom.models.selection import Selection
from coupledrom.models.tape import Route, Size, Tape

VJP_ROUTES = tuple(Route("reverse", batched, copying) for copying in (False, True) for batched in (True, False))
JVP_ROUTES = (Route("double backward", True), Route("double backward", False), Route("forward", False))
USUAL_DIRECTIONS = 8
_ADJOINT_REMEDY = "With odeint_adjoint, list every tensor that depends on the input in adjoint_params."
_ROUTE_FAILURES = (RuntimeError, TypeError, ValueError, AssertionError, IndexError, AttributeError)


class TorchModel(Model):
    """A torch function or module. `Problem` wraps a plain callable in this by itself.

    Args:
        function: Maps (n, *input shape) to (n, *output shape), or one input to one output.
        batched: Whether `function` takes batches whose rows do not affect each other. None finds out.
        derivatives: "autograd", or "finite-differences" to do without autograd.
        difference_step: As for `SolverModel`.
    """

    checks_repeats = True

    def __init__(
        self,
        function: Callable[..., Any],
        batched: bool | None = None,
        derivatives: str = "autograd",
        *,
        difference_step: ArrayLike | None = None,
    ) -> None:
        if not callable(function):
            raise ValueError(f"The model must be a function or a module, not a {type(function).__name__}.")
        self._caller = Caller(function, batched)
        self._derivatives = as_choice(derivatives, ("autograd", "finite-differences"), "derivatives")
        self._routes: tuple[Route, Route | None, Size] | None = None
        self._steps: Tensor | None = None
        self._size: Size | None = None
        self._changed, self._given_step = False, as_step(difference_step)

    def with_parts(self, parts: Parts | None, packing: Packing) -> Model:
        return self._calling(Caller(self._caller.function, self._caller.batched, parts, packing))

    @property
    def packing(self) -> Packing:
        return self._caller.packing

    def selecting(self, selection: Selection) -> Model:
        model = self._calling(Caller(self._caller.function, self._caller.batched, self._caller.parts, self.packing))
        model._caller.selection = selection
        return model

    def _calling(self, caller: Caller) -> Self:
        model = copy.copy(self)
        model._caller, model._routes, model._steps, model._size = caller, None, None, None
        return model

    def connect(self, x: Tensor) -> int | None:
        self._caller.connect(x)
        return self._caller.limit

    def connect_by_running(self, x: Tensor) -> tuple[int, Tensor] | None:
        y = self._caller.connect_by_running(x)
        return None if y is None else (self._caller.limit or 1, y)

    def values(self, x: Tensor) -> Tensor:
        with no_grad():
            return self(x).detach()

    def __call__(self, x: Tensor) -> Tensor:
        """G(x), which autograd can differentiate."""
        x = x if isinstance(x, Tensor) else as_tensor(x, "x")
        return self._caller(x)

    def definition(self) -> Any:
        return self._caller.function

    def linearize(self, x: Tensor, y: Tensor | None = None) -> Linearization:
        if self._steps is not None:
            return DifferenceLinearization(self.values, x, y, self._steps)
        if self._routes is None:
            raise ValueError("The model's derivatives are unchecked. Reach it through Problem.linearize.")
        return Tape(self._caller, x, *self._routes)

    def has_derivatives(self, x: Tensor) -> bool:
        return self.recording_batch(x) > 0

    def recording_batch(self, x: Tensor) -> int:
        if self._steps is not None or self._derivatives != "autograd":
            return 0
        self._size = self._routes[2] if self._routes else self._size or self._tape_size(x)
        return 0 if self._size is None else self._batch(self._size)

    def record(self, x: Tensor) -> Linearization:
        if self._routes is not None:
            return self.linearize(x)
        tape = Tape(self._caller, x, VJP_ROUTES[0], JVP_ROUTES[0], self._size)
        tape.checked = False
        return tape

    def can_reuse(self, recorded: Linearization) -> bool:
        if not isinstance(recorded, Tape) or recorded.checked:
            return True
        usable = self._steps is None and not self._changed
        return usable and self._routes is not None and recorded.adopt(*self._routes[:2])

    def with_adjoint(self, x: Tensor, scale: Tensor) -> tuple[Model, Traits] | None:
        if not self.has_derivatives(x):
            return None
        # A few directions a sample gain nothing from a batched route, and trying one would cost runs.
        routes, checks = [route for route in VJP_ROUTES if not route.batched], list[Check]()
        found = self._find_vjp(routes, x, scale, FiniteDifferenceCheck(self.values, x, scale), checks)
        if isinstance(found, str):
            raise DerivativeError(f"Autograd cannot differentiate the model ({found}). {self._remedy}", checks)
        model, (route, _, tape) = copy.copy(self), found
        model._routes, model._steps = (route, None, tape.size), None
        return model, Traits(f"autograd: VJPs by {route}", False, True, 0, self._batch(tape.size), checks=tuple(checks))

    @property
    def input_dtype(self) -> torch.dtype:
        return self._caller.dtype

    def settings(self) -> dict[str, Any]:
        return self._caller.settings() | (
            {} if self._routes is None else {"adjoint": astuple(self._routes[0]), "size": astuple(self._routes[2])}
        )

    def with_settings(self, settings: dict[str, Any] | None) -> Model:
        assert settings is not None
        model = copy.copy(self)
        model._caller, model._steps = self._caller.with_settings(settings), None
        if "adjoint" in settings:
            model._routes = Route(*settings["adjoint"]), None, Size(*settings["size"])
        return model

    def inspect(self, x: Tensor, scale: Tensor) -> Traits:
        differences, checks = FiniteDifferenceCheck(self.values, x, scale), list[Check]()
        found = self._find_vjp(VJP_ROUTES, x, scale, differences, checks) if self._derivatives == "autograd" else ""
        if isinstance(found, str):
            if found:
                warn(
                    f"Autograd cannot differentiate the model ({found}), so finite differences stand in. {self._remedy}"
                )
            batch = self._caller.limit or 256
            self._steps, traits = difference_steps(differences, scale, batch, self._given_step, checks)
            return traits
        vjp, adjoints, tape = found
        jvp = self._find_jvp(x, vjp, tape, adjoints, differences, checks)
        self._routes, self._steps = (vjp, jvp, tape.size), None
        self._changed = self._caller.has_changed(x, tape.y)
        return Traits(
            f"autograd: VJPs by {vjp}, " + (f"JVPs by {jvp}" if jvp else "no right route to JVPs"),
            jvp=jvp is not None,
            vjp=True,
            batch=self._batch(tape.size),
            work=tape.size.entries if vjp.batched and self._caller.limit is None else float("inf"),
            checks=tuple(checks),
        )

    @property
    def _remedy(self) -> str:
        return JAX_REMEDY if uses_jax(self._caller.function) else _ADJOINT_REMEDY

    def _tape_size(self, x: Tensor) -> Size | None:
        try:
            with raising():
                tape = Tape(self._caller, x, VJP_ROUTES[0], None)
        except _ROUTE_FAILURES:
            return None
        return tape.size if tape.reaches_input else None

    def _batch(self, size: Size) -> int:
        # With the usual number of directions, each tensor on the tape should fit the cache, and all of them the memory.
        needs = ((2 * size.width, CACHE), (size.widest_end, BLOCK), (size.entries / 2, RESIDENT))
        return min(block_size(USUAL_DIRECTIONS * entries, room, most=self._caller.limit) for entries, room in needs)

    def _find_vjp(
        self, routes: Sequence[Route], x: Tensor, scale: Tensor, differences: FiniteDifferenceCheck, checks: list[Check]
    ) -> tuple[Route, Tensor, Tape] | str:
        """The first right route, its test products and its tape, or why autograd has none."""
        # Measuring a tape slows every product on it, so the first inspection takes the size that `sample` found.
        size = None if self._routes else self._size
        wrong, reason = None, ""
        for route in routes:
            try:
                with raising():
                    tape = Tape(self._caller, x, route, None, size)
                    adjoints = tape.vjp(differences.v)
            except _ROUTE_FAILURES as error:
                checks.append(Check(f"VJP by {route}", None, False))
                reason = str(error).splitlines()[0] if str(error) else type(error).__name__
                continue
            if self._caller.selection is not None and adjoints.isnan().any():
                return "the NaN of an output that is left out spreads through its gradients"
            checks.append(differences.check_vjp(f"VJP by {route}", adjoints))
            if checks[-1].passed:
                require(checks[-1], checks, "")
                return route, adjoints, tape
            dropped = ((adjoints == 0).all(0).all(0) & (scale > 0)).nonzero().flatten()
            wrong = None if len(dropped) else checks[-1]
            reason = f"it loses the gradient of the inputs {dropped[:10].tolist()}"
        if wrong is not None:
            require(
                wrong,
                checks,
                f"Look for a wrong backward, a detach or the root of a zero. {_ADJOINT_REMEDY} "
                "TorchModel(model, derivatives='finite-differences') does without autograd.",
            )
        return reason

    def _find_jvp(
        self,
        x: Tensor,
        vjp: Route,
        tape: Tape,
        adjoints: Tensor,
        differences: FiniteDifferenceCheck,
        checks: list[Check],
    ) -> Route | None:
        for route in JVP_ROUTES:
            name = f"JVP by {route} against the VJP"
            try:
                with raising():
                    # A route that fails may spoil its tape, so only the first goes on from that of the VJPs.
                    if route != JVP_ROUTES[0] or not tape.adopt(vjp, route):
                        tape = Tape(self._caller, x, vjp, route, tape.size)
                    # Two directions, so that a batched route is tried as one.
                    tangents = tape.jvp(differences.u.repeat(1, 2, 1))[:, 1:]
            except _ROUTE_FAILURES:
                checks.append(Check(name, None, False))
                continue
            checks.append(differences.check_pair(name, tangents, adjoints, DOUBTFUL / 10))
            if checks[-1].passed:
                return route
        return None
