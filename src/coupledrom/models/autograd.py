"""A torch function as a model. Its derivative routes are probed once, and the fastest right one is kept.

Routes are tried from fast to slow in a fixed order. A stopwatch would let the same seed give results
that differ by rounding.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor, no_grad

from coupledrom._arrays import as_choice, as_tensor
from coupledrom._blocks import BLOCK, CACHE, RESIDENT, block_size
from coupledrom._warnings import warn
from coupledrom.models.base import Check, Linearization, Model, Traits
from coupledrom.models.calling import Caller
from coupledrom.models.checks import difference_steps, require
from coupledrom.models.differences import DOUBTFUL, DifferenceLinearization, FiniteDifferenceCheck
from coupledrom.models.tape import Route, Size, Tape

VJP_ROUTES = tuple(Route("reverse", batched, copying) for copying in (False, True) for batched in (True, False))
JVP_ROUTES = (Route("double backward", True), Route("double backward", False), Route("forward", False))
USUAL_DIRECTIONS = 20
_ROUTE_FAILURES = (RuntimeError, TypeError, ValueError, AssertionError, IndexError, AttributeError)


class TorchModel(Model):
    """A torch function or module. `Problem` wraps a plain callable in this by itself.

    Args:
        function: Maps (n, *input shape) to (n, *output shape), or one input to one output.
        batched: Whether `function` takes batches whose rows do not affect each other. None finds out.
        derivatives: "autograd", or "finite-differences" to do without autograd.
    """

    def __init__(
        self, function: Callable[..., Any], batched: bool | None = None, derivatives: str = "autograd"
    ) -> None:
        if not callable(function):
            raise ValueError(f"The model must be a function or a module, not a {type(function).__name__}.")
        self._caller = Caller(function, batched)
        self._derivatives = as_choice(derivatives, ("autograd", "finite-differences"), "derivatives")
        self._routes: tuple[Route, Route | None, Size] | None = None
        self._steps: Tensor | None = None

    def connect(self, x: Tensor) -> int | None:
        self._caller.connect(x)
        return self._caller.limit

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

    def inspect(self, x: Tensor, scale: Tensor) -> Traits:
        differences, checks = FiniteDifferenceCheck(self.values, x, scale), list[Check]()
        found = self._find_vjp(x, scale, differences, checks) if self._derivatives == "autograd" else None
        if found is None:
            self._steps, traits = difference_steps(differences, scale, self._caller.limit or 256, checks)
            return traits
        vjp, adjoints, tape = found
        jvp = self._find_jvp(x, vjp, tape.size, adjoints, differences, checks)
        self._routes, self._steps = (vjp, jvp, tape.size), None
        widest = max(x[0].numel(), tape.y[0].numel())
        # With the usual number of directions, each tensor on the tape should fit the cache, and all of them the memory.
        needs = ((2 * tape.size.width, CACHE), (widest, BLOCK), (tape.size.entries / 2, RESIDENT))
        batch = min(block_size(USUAL_DIRECTIONS * entries, room, most=self._caller.limit) for entries, room in needs)
        return Traits(
            f"autograd: VJPs by {vjp}, " + (f"JVPs by {jvp}" if jvp else "no right route to JVPs"),
            jvp=jvp is not None,
            vjp=True,
            batch=batch,
            work=tape.size.entries if vjp.batched and self._caller.limit is None else float("inf"),
            checks=tuple(checks),
        )

    def _find_vjp(
        self, x: Tensor, scale: Tensor, differences: FiniteDifferenceCheck, checks: list[Check]
    ) -> tuple[Route, Tensor, Tape] | None:
        wrong, reason = None, ""
        for route in VJP_ROUTES:
            try:
                tape = Tape(self._caller, x, route, None)
                adjoints = tape.vjp(differences.v)
            except _ROUTE_FAILURES as error:
                checks.append(Check(f"VJP by {route}", None, False))
                reason = str(error).splitlines()[0] if str(error) else type(error).__name__
                continue
            checks.append(differences.check_vjp(f"VJP by {route}", adjoints))
            if checks[-1].passed:
                require(checks[-1], checks, "")
                return route, adjoints, tape
            dropped = ((adjoints == 0).all(0).all(0) & (scale > 0)).nonzero().flatten()
            wrong = None if len(dropped) else checks[-1]
            reason = f"it loses the gradient of the inputs {dropped[:10].tolist()}"
        remedy = "With odeint_adjoint, list every tensor that depends on the input in adjoint_params."
        if wrong is not None:
            require(
                wrong,
                checks,
                f"Look for a wrong backward, a detach or the root of a zero. {remedy} "
                "TorchModel(model, derivatives='finite-differences') does without autograd.",
            )
        warn(f"Autograd cannot differentiate the model ({reason}), so finite differences stand in. {remedy}")
        return None

    def _find_jvp(
        self,
        x: Tensor,
        vjp: Route,
        size: Size,
        adjoints: Tensor,
        differences: FiniteDifferenceCheck,
        checks: list[Check],
    ) -> Route | None:
        for route in JVP_ROUTES:
            name = f"JVP by {route} against the VJP"
            try:
                # Two directions, so that a batched route is tried as one.
                tangents = Tape(self._caller, x, vjp, route, size).jvp(differences.u.repeat(1, 2, 1))[:, 1:]
            except _ROUTE_FAILURES:
                checks.append(Check(name, None, False))
                continue
            checks.append(differences.check_pair(name, tangents, adjoints, DOUBTFUL / 10))
            if checks[-1].passed:
                return route
        return None
