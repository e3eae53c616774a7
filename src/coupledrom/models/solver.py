"""A NumPy or SciPy solver as a model, with whichever derivatives it has."""

import copy
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_tensor
from coupledrom._names import by_name
from coupledrom._parts import Misfit, Parts
from coupledrom._results import Counts
from coupledrom.models.base import Check, Linearization, Model, SelectedRows, Traits
from coupledrom.models.checks import as_step, difference_steps, require
from coupledrom.models.contents import bytes_in
from coupledrom.models.differences import DOUBTFUL, DifferenceLinearization, FiniteDifferenceCheck
from coupledrom.models.failures import FailedRun, fail_run, usual_shape
from coupledrom.models.meter import charge
from coupledrom.models.packing import Packing
from coupledrom.models.selection import Selection

_REMEDY = "Check their sign and scale, and that they are taken with respect to the physical input."
_FAILED = object()
_GIVING_UP = (ArithmeticError, np.linalg.LinAlgError, FailedRun)


class SolverModel(Model):
    """A solver that takes one input at a time, as a NumPy array. Without derivatives, differences are used.

    A run that returns NaN or raises an error has failed, and the others go on.

    Args:
        solve: `solve(x)` gives the output: an array, a `Field`, or a dict of either. A dict or a Series is matched to
            the problem's `output_names`. Under a `Joint`, x is a dict, and so are the directions and the products of
            the others, which leave the discrete parts out.
        jacobian: `jacobian(x)` gives J, (m, d), dense or sparse.
        tangent: `tangent(x, u)` gives J u, for u in the shape of an input.
        adjoint: `adjoint(x, v)` gives J^T v, for v in the shape of an output.
        prepare: `prepare(x)` does the work that all of these share, such as a factorisation. It runs once
            a point, and the others then get its result in place of x.
        blocks: Whether `tangent` and `adjoint` take k directions at once, stacked on a first axis.
        difference_step: That of finite differences, in deviations of the prior: one number, or one for each input.
            By default it is chosen from the model's own noise and digits.

    >>> model = SolverModel(np.sin, adjoint=lambda x, v: np.cos(x) * v)
    >>> model(torch.zeros(4, 3)).shape
    torch.Size([4, 3])
    """

    def __init__(
        self,
        solve: Callable[[Any], Any],
        *,
        jacobian: Callable[[Any], Any] | None = None,
        tangent: Callable[[Any, np.ndarray], Any] | None = None,
        adjoint: Callable[[Any, np.ndarray], Any] | None = None,
        prepare: Callable[[np.ndarray], Any] | None = None,
        blocks: bool = False,
        difference_step: ArrayLike | None = None,
    ) -> None:
        given = {"solve": solve, "jacobian": jacobian, "tangent": tangent, "adjoint": adjoint, "prepare": prepare}
        for name, function in given.items():
            if not callable(function) and (function is not None or name == "solve"):
                raise ValueError(f"{name} must be a function, not a {type(function).__name__}.")
        self._functions: dict[str, Any] = {name: function for name, function in given.items() if function is not None}
        self._blocks = blocks
        self._offered = [name for name in ("jacobian", "tangent", "adjoint") if name in self._functions]
        self._steps: Tensor | None = None
        self._given_step = as_step(difference_step)
        self._output_names: Sequence[str] | None = None
        self._selection: Selection | None = None
        self._parts: Parts | None = None
        self._packing = Packing()

    def with_parts(self, parts: Parts | None, packing: Packing) -> Model:
        model = copy.copy(self)
        model._parts, model._packing = parts, packing
        return model

    @property
    def packing(self) -> Packing:
        return self._packing

    def with_names(self, shape: tuple[int, ...], inputs: Sequence[str] | None, outputs: Sequence[str] | None) -> Model:
        if outputs is None or self._selection is not None:
            return self
        model = copy.copy(self)
        model._output_names = outputs
        return model

    def selecting(self, selection: Selection) -> Model:
        model = copy.copy(self)
        model._selection = selection
        return model

    @property
    def keeps_state(self) -> bool:
        return "prepare" in self._functions and bool(self._offered)

    def definition(self) -> Any:
        return self._functions

    def values(self, x: Tensor) -> Tensor:
        x = as_tensor(x, "x")
        return self._selected(_stack_outputs([output for _, output in self._runs(x)], x))

    def linearize(self, x: Tensor, y: Tensor | None = None) -> Linearization:
        if not self._offered:
            if self._steps is None:
                raise ValueError("The steps of the differences are unset. Go through Problem.linearize.")
            return DifferenceLinearization(self.values, x, y, self._steps)
        if y is not None and not self.keeps_state and self._selection is None:
            return _SolverLinearization(self, x, y, list(map(self._point, x)), runs=0)
        states, outputs = zip(*self._runs(x), strict=True)
        y = _stack_outputs(list(outputs), x)
        point = _SolverLinearization(self, x, y, list(states), runs=len(x))
        return point if self._selection is None or y.isnan().all() else SelectedRows(point, self._selection)

    def inspect(self, x: Tensor, scale: Tensor) -> Traits:
        differences, batch = FiniteDifferenceCheck(self.values, x, scale), self.connect(x) or 1
        if not self._offered:
            self._steps, traits = difference_steps(differences, scale, batch, self._given_step)
            return traits
        point, checks = self.linearize(x), list[Check]()
        if point.has_vjp or not point.has_jvp:
            adjoints = point.vjp(differences.v)
            checks.append(differences.check_vjp("adjoint" if point.has_vjp else "jacobian", adjoints))
        if point.has_jvp:
            tangents = point.jvp(differences.u)
            checks.append(differences.check_jvp("tangent", tangents))
        if point.has_jvp and point.has_vjp:
            checks.append(differences.check_pair("tangent against adjoint", tangents, adjoints, 2 * DOUBTFUL))
        if "jacobian" in self._functions and len(self._offered) > 1:
            checks.append(differences.check_vjp("jacobian", differences.v @ point.jacobian()))
        for check in checks:
            require(check, checks, _REMEDY)
        description = f"the solver's own {' and '.join(self._offered)}"
        return Traits(description, point.has_jvp, point.has_vjp, batch=batch, checks=tuple(checks))

    def has_derivatives(self, x: Tensor) -> bool:
        return bool(self._offered)

    def with_adjoint(self, x: Tensor, scale: Tensor) -> tuple[Model, Traits] | None:
        return Model.with_adjoint(self.with_settings({}), x, scale)

    def adjoint_work(self, k: int, m: int, d: int) -> Counts:
        if "adjoint" in self._offered:
            return Counts(vjps=k)
        return Counts(vjps=m) if "jacobian" in self._offered and m <= d else Counts(jvps=d)

    def settings(self) -> dict[str, Any]:
        return {}

    def with_settings(self, settings: dict[str, Any] | None) -> Model:
        # Only the best way to VJPs is kept, since checking the others would cost runs.
        model = copy.copy(self)
        model._offered = [name for name in ("adjoint", "jacobian", "tangent") if name in self._offered][:1]
        model._functions = {
            name: one for name, one in self._functions.items() if name in ("solve", "prepare", *model._offered)
        }
        return model

    def _runs(self, x: Tensor) -> Iterator[tuple[Any, Tensor | None]]:
        """The state and the output of each run, or none of either if it failed."""
        for outcome in self._attempts(x):
            if isinstance(outcome, Exception):
                fail_run(outcome, isinstance(outcome, _GIVING_UP))
            yield (_FAILED, None) if isinstance(outcome, Exception) else outcome

    def _attempts(self, x: Tensor) -> Iterable[tuple[Any, Tensor] | Exception]:
        for point in x:
            charge(Counts(values=1))
            yield self._attempt(point)

    def _attempt(self, point: Tensor) -> tuple[Any, Tensor] | Exception:
        try:
            state = self._functions.get("prepare", _fresh)(self._point(point))
            output = self._functions["solve"](_fresh(state))
            if self._packing.takes(output) and (self._packing.names or not self._output_names):
                return state, self._packed(output)
            output = by_name(output, self._output_names, "The solver's output")
            # A copy, since many solvers write every answer into the same buffer.
            return state, torch.atleast_1d(as_tensor(output, "The solver's output", finite=False)).clone()
        except Exception as error:
            return error

    def _packed(self, output: Any) -> Tensor:
        row = self._packing.run(output)
        if self._offered and self._packing.has_fields:
            raise Misfit(f"A Field has no derivatives here, so leave out the solver's {self._offered[0]}.")
        return row

    def _point(self, point: Tensor) -> Any:
        """One input as the user's functions take it."""
        return _copy(point) if self._parts is None else _ByPart(self._parts.for_run(_copy(point)))

    def _direction(self, u: np.ndarray) -> Any:
        """The same for a direction among the inputs."""
        return u if self._parts is None else self._parts.directions(u)

    def _selected(self, y: Tensor) -> Tensor:
        return y if self._selection is None or y.isnan().all() else self._selection.of(y)


class _SolverLinearization(Linearization):
    def __init__(self, model: SolverModel, x: Tensor, y: Tensor, states: list[Any], runs: int) -> None:
        super().__init__(x, y, runs=runs, nbytes=bytes_in(states))
        self._model, self._functions, self._blocks, self._states = model, model._functions, model._blocks, states
        self.has_jvp, self.has_vjp = "tangent" in self._functions, "adjoint" in self._functions
        self._input_shape, self._output_shape = tuple(x.shape[1:]), tuple(y.shape[1:])

    def _tangents(self, u: Tensor) -> Tensor:
        return self._products("tangent", u, self._input_shape, self._output_shape)

    def _adjoints(self, v: Tensor) -> Tensor:
        return self._products("adjoint", v, self._output_shape, self._input_shape)

    def _jacobians(self) -> Tensor:
        if "jacobian" not in self._functions:
            return super()._jacobians()
        m, d = math.prod(self._output_shape), self.x.shape[1]
        self.counts += charge(Counts(vjps=m * len(self.x)) if m <= d else Counts(jvps=d * len(self.x)))
        jacobians = self.x.new_full((len(self.x), m, d), torch.nan)
        for row, state in self._solved():
            jacobians[row] = self._call("jacobian", (state,), (m, d), self._output_shape + self._input_shape)
        return jacobians

    def _products(self, name: str, directions: Tensor, given: tuple[int, ...], wanted: tuple[int, ...]) -> Tensor:
        k, size = directions.shape[1], math.prod(wanted)
        products = self.x.new_full((len(self.x), k, size), torch.nan)
        outputs = self._model.packing.parts
        by_part = self._model._direction if name == "tangent" else outputs.directions if outputs else _fresh
        for row, state in self._solved():
            block = _copy(directions[row]).reshape(k, *given)
            if self._blocks:
                products[row] = self._call(name, (state, by_part(block)), (k, size), (k, *wanted))
            else:
                for index, direction in enumerate(block):
                    products[row, index] = self._call(name, (state, by_part(direction)), (size,), wanted)
        return products

    def _call(self, name: str, arguments: tuple[Any, ...], flat: tuple[int, ...], shaped: tuple[int, ...]) -> Tensor:
        try:
            result = self._functions[name](*map(_fresh, arguments))
        except Exception as error:
            fail_run(error)
            return self.x.new_full(flat, torch.nan)
        result = result.toarray() if hasattr(result, "toarray") else result
        what, inputs, outputs = f"The result of {name}", self._model._parts, self._model.packing.parts
        if name == "tangent":
            result = outputs.pack(result, what) if outputs and isinstance(result, Mapping) else result
        elif inputs is not None:
            result = inputs.slopes(result, what)
        tensor = as_tensor(result, what, finite=False)
        if tensor.squeeze().shape not in [tuple(size for size in shape if size != 1) for shape in (flat, shaped)]:
            raise ValueError(f"{name} returned shape {tuple(tensor.shape)}, where {shaped} is needed.")
        return tensor.reshape(flat)

    def _solved(self) -> list[tuple[int, Any]]:
        return [(row, state) for row, state in enumerate(self._states) if state is not _FAILED]


class _ByPart(dict[str, Any]):
    """An input, as opposed to a dict that `prepare` has made."""


def _copy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()


def _fresh(state: Any) -> Any:
    # Legacy code often overwrites its argument.
    if isinstance(state, _ByPart):
        return _ByPart({name: _fresh(one) for name, one in state.items()})
    return state.copy() if isinstance(state, np.ndarray) else state


def _stack_outputs(outputs: list[Tensor | None], x: Tensor) -> Tensor:
    ran = [output if output is not None and not output.isnan().all() else None for output in outputs]
    shapes = Counter(output.shape for output in ran if output is not None)
    blank = x.new_full(usual_shape(shapes, so_far=True) if shapes else (1,), torch.nan)
    return torch.stack([blank if one is None or one.shape != blank.shape else one.to(x) for one in ran])
