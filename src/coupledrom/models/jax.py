"""A JAX function as a model, with products from JAX's own transforms. JAX is imported only when one is made."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_choice, as_tensor
from coupledrom._parts import Parts
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.models.base import Check, Linearization, Model, Traits
from coupledrom.models.checks import difference_steps, require
from coupledrom.models.differences import DifferenceLinearization, FiniteDifferenceCheck
from coupledrom.models.failures import Unavailable, fail_run, in_words, is_fatal, raising
from coupledrom.models.meter import charge
from coupledrom.models.packing import Packing
from coupledrom.models.selection import Selection

# Every new shape is compiled anew. So rows and directions go in blocks of these sizes, and none is padded.
ROWS, DIRECTIONS = (64, 8, 1), (8, 1)
_REMEDY = "Look for a wrong custom rule or a stop_gradient. With an adaptive solver, tighten its tolerances."


class JaxModel(Model):
    """A JAX function from one input to one output, as `jax.vmap` expects. It is compiled, and run on batches.

    It uses reverse and forward mode, or whichever of them the function allows. A run that raises an error, as diffrax
    does at `max_steps`, has failed, and the others go on.

    Args:
        function: Maps an array of the prior's shape, or the dict of a `Joint`, to an array or a dict. It gets a
            `Choice` as its index.
        dtype: "float32" or "float64". By default, what JAX is set to now. That setting is left as it is.
    """

    def __init__(self, function: Callable[[Any], Any], dtype: Any = None) -> None:
        try:
            import jax
        except ImportError as error:
            raise ValueError("JaxModel needs another package: pip install jax") from error
        if not callable(function):
            raise ValueError(f"JaxModel takes a function, not a {type(function).__name__}.")
        dtype = jax.dtypes.canonicalize_dtype(float) if dtype is None else dtype
        name = str(dtype).removeprefix("torch.") if isinstance(dtype, str | torch.dtype) else np.dtype(dtype).name
        self._function = _Compiled(function, as_choice(name, ("float32", "float64"), "dtype"), None, None, Packing())
        self._modes: dict[str, bool] | None = None
        self._steps: Tensor | None = None

    def definition(self) -> Any:
        return self._function.function

    @property
    def input_dtype(self) -> torch.dtype:
        return torch.float32 if self._function.dtype == "float32" else torch.float64

    def with_parts(self, parts: Parts | None, packing: Packing) -> Model:
        model = copy.copy(self)
        model._function = _Compiled(self._function.function, self._function.dtype, None, parts, packing)
        return model

    @property
    def packing(self) -> Packing:
        return self._function.packing

    def selecting(self, selection: Selection) -> Model:
        model, old = copy.copy(self), self._function
        model._function = _Compiled(old.function, old.dtype, selection, old.parts, old.packing)
        return model

    def connect(self, x: Tensor) -> int | None:
        self._function.output_shape(tuple(x.shape[1:]))
        return None

    def values(self, x: Tensor) -> Tensor:
        x = as_tensor(x, "x")
        return self._function.run(x, keep=False)[0]

    def linearize(self, x: Tensor, y: Tensor | None = None) -> Linearization:
        if self._steps is not None:
            return DifferenceLinearization(self.values, x, y, self._steps)
        if self._modes is None:
            raise ValueError("The model's derivatives are unchecked. Reach it through Problem.linearize.")
        return _JaxLinearization(self._function, x, y, **self._modes)

    def recording_batch(self, x: Tensor) -> int:
        return ROWS[0] * self._function.allows("vjp", tuple(x.shape[1:]))

    def record(self, x: Tensor) -> Linearization:
        return _JaxLinearization(self._function, x, None, True, self._function.allows("jvp", tuple(x.shape[1:])))

    def can_reuse(self, recorded: Linearization) -> bool:
        return self._modes == {"vjp": recorded.has_vjp, "jvp": recorded.has_jvp}

    def has_derivatives(self, x: Tensor) -> bool:
        return any(self._function.allows(mode, tuple(x.shape[1:])) for mode in ("vjp", "jvp"))

    def with_adjoint(self, x: Tensor, scale: Tensor) -> tuple[Model, Traits] | None:
        if not self._function.allows("vjp", tuple(x.shape[1:])):
            return None
        model = copy.copy(self)
        return model, model._checked({"vjp": True, "jvp": False}, x, scale)

    def inspect(self, x: Tensor, scale: Tensor) -> Traits:
        modes = {mode: self._function.allows(mode, tuple(x.shape[1:])) for mode in ("vjp", "jvp")}
        if any(modes.values()):
            return self._checked(modes, x, scale)
        warn("JAX can differentiate the model in neither mode, so finite differences stand in.")
        self._steps, traits = difference_steps(FiniteDifferenceCheck(self.values, x, scale), scale, ROWS[0], None)
        return traits

    def settings(self) -> dict[str, Any]:
        return {"modes": self._modes}

    def with_settings(self, settings: dict[str, Any] | None) -> Model:
        model = copy.copy(self)
        model._modes, model._steps = (settings or {}).get("modes"), None
        return model

    def _checked(self, modes: dict[str, bool], x: Tensor, scale: Tensor) -> Traits:
        differences, checks = FiniteDifferenceCheck(self.values, x, scale), list[Check]()
        with raising():
            point = _JaxLinearization(self._function, x, None, **modes)
            adjoints = point.vjp(differences.v) if modes["vjp"] else None
            tangents = point.jvp(differences.u) if modes["jvp"] else None
        checks += [] if adjoints is None else [differences.check_vjp("VJP by reverse mode", adjoints)]
        checks += [] if tangents is None else [differences.check_jvp("JVP by forward mode", tangents)]
        for check in checks:
            require(check, checks, _REMEDY)
        self._modes = modes
        routes = [name for name, mode in (("reverse", "vjp"), ("forward", "jvp")) if modes[mode]]
        description = f"JAX in {self._function.dtype}: {' and '.join(routes)} mode{' alone' * (len(routes) == 1)}"
        return Traits(description, modes["jvp"], modes["vjp"], batch=ROWS[0], checks=tuple(checks))


class _Compiled:
    """A user's `function` under `jit` and `vmap`, between tensors."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        dtype: str,
        selection: Selection | None,
        parts: Parts | None,
        packing: Packing,
    ) -> None:
        self.function, self.dtype, self._selection = function, dtype, selection
        self.parts, self.packing = parts, packing
        self._traced = dict[tuple[str, tuple[int, ...]], Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        # What is compiled cannot be sent to another process.
        return _Compiled, (self.function, self.dtype, self._selection, self.parts, self.packing)

    def output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """That for an input of `shape`. Tracing finds it without a run."""
        result = self._trace("value", shape)
        if isinstance(result, Exception):
            raise Unavailable(
                f"JAX cannot trace the function on one input of shape {shape}, to one real array: {in_words(result)}"
            ) from result
        return tuple(result.shape)

    def allows(self, mode: str, shape: tuple[int, ...]) -> bool:
        """Whether JAX has a rule for every step of a "vjp", or of a "jvp"."""
        return not isinstance(self._trace(mode, shape), Exception)

    def run(self, x: Tensor, keep: bool) -> tuple[Tensor, list[tuple[slice, Any]]]:
        """The values, and for each block of rows that ran its pullback, if that is to be kept."""
        y, kept = x.new_full((len(x), *self.output_shape(tuple(x.shape[1:]))), torch.nan), []
        pending = list(blocks(len(x), ROWS))
        while pending:
            size = (rows := pending.pop(0)).stop - rows.start
            charge(Counts(values=size))
            try:
                with self._precision():
                    result = self._jitted["record" if keep else "values"](self._array(x[rows]))
                    y[rows] = _tensor(result[0] if keep else result, x)
                kept.append((rows, result[1] if keep else None))
            except Exception as error:
                fail_run(error)
                pending[:0] = blocks(size, ROWS[ROWS.index(size) + 1 :], rows.start) if size > 1 else ()
        return y, kept

    def product(self, mode: str, at: Any, directions: Tensor) -> Tensor:
        """Products along `directions`, (n, k, *shape), from the pullbacks or at the inputs `at`, as (n, k, size)."""
        with self._precision():
            at = self._array(at) if isinstance(at, Tensor) else at
            parts = (self._array(directions[:, part]) for part in blocks(directions.shape[1], DIRECTIONS))
            return torch.cat([_tensor(self._jitted[mode](at, part), directions).flatten(2) for part in parts], 1)

    def _one(self, x: Any) -> Any:
        import jax.numpy as jnp

        result = self.function(x if self.parts is None else self.parts.split(x))
        if isinstance(result, dict):
            result = jnp.concatenate([jnp.ravel(jnp.asarray(one)) for one in self.packing.in_order(result)])
        if isinstance(result, tuple) or jnp.iscomplexobj(y := jnp.atleast_1d(jnp.asarray(result))):
            raise ValueError("it must return one real array, or a dict of them")
        y = y.astype(x.dtype)
        return y if self._selection is None else y.ravel()[self._selection.kept(y.size).numpy()]

    @cached_property
    def _jitted(self) -> dict[str, Callable[..., Any]]:
        import jax

        functions: dict[str, Callable[..., Any]] = {
            "values": self._one,
            "record": lambda x: jax.vjp(self._one, x),
            "vjp": lambda pullback, v: jax.vmap(pullback)(v)[0],
            "jvp": lambda x, u: jax.vmap(lambda along: jax.jvp(self._one, (x,), (along,))[1])(u),
        }
        return {name: jax.jit(jax.vmap(function)) for name, function in functions.items()}

    def _trace(self, mode: str, shape: tuple[int, ...]) -> Any:
        import jax

        def reverse(x: Any) -> Any:
            y, pullback = jax.vjp(self._one, x)
            return pullback(y)

        if (mode, shape) not in self._traced:
            function = {"value": self._one, "vjp": reverse, "jvp": lambda x: jax.jvp(self._one, (x,), (x,))}[mode]
            try:
                with self._precision():
                    # A missing forward rule shows only once the trace is lowered.
                    lowered = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, self.dtype))
                    self._traced[mode, shape] = lowered.out_info
            except Exception as error:
                if is_fatal(error):
                    raise
                self._traced[mode, shape] = error
        return self._traced[mode, shape]

    def _array(self, tensor: Tensor) -> np.ndarray:
        return tensor.detach().cpu().numpy().astype(self.dtype)

    @contextmanager
    def _precision(self) -> Iterator[None]:
        import jax

        with jax.enable_x64(self.dtype == "float64"):
            yield


class _JaxLinearization(Linearization):
    def __init__(self, function: _Compiled, x: Tensor, y: Tensor | None, vjp: bool, jvp: bool) -> None:
        import jax

        runs = len(x) * (vjp or y is None)
        if y is None or vjp:
            y, self._blocks = function.run(x, keep=vjp)
        else:
            self._blocks = [(rows, None) for rows in blocks(len(x), ROWS)]
        held = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves([kept for _, kept in self._blocks]))
        super().__init__(x, y, runs=runs, nbytes=held)
        self._function, self._points, self.has_vjp, self.has_jvp = function, x, vjp, jvp

    def _tangents(self, u: Tensor) -> Tensor:
        products = u.new_full((*u.shape[:2], self.y[0].numel()), torch.nan)
        for rows, _ in self._blocks:
            products[rows] = self._function.product(
                "jvp", self._points[rows], u[rows].unflatten(2, self._points.shape[1:])
            )
        return products

    def _adjoints(self, v: Tensor) -> Tensor:
        products = v.new_full((*v.shape[:2], self.x.shape[1]), torch.nan)
        for rows, pullback in self._blocks:
            products[rows] = self._function.product("vjp", pullback, v[rows].unflatten(2, self.y.shape[1:]))
        return products


def blocks(n: int, sizes: tuple[int, ...], start: int = 0) -> Iterator[slice]:
    """n rows from `start` on, in as few blocks of these falling `sizes` as there can be."""
    end = start + n
    for size in sizes:
        while start + size <= end:
            yield slice(start, start + size)
            start += size


def _tensor(array: Any, like: Tensor) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=np.float64)).to(like)
