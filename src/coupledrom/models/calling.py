"""Calling a user's torch function safely: in the dtype and batching it expects, on copies, in eval mode."""

import copy
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import as_tensor
from coupledrom._parts import Label, Misfit, Parts
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.models.contents import holds_tensor, modules_in, uses_jax
from coupledrom.models.failures import FailedRun, fail_run, is_fatal, lacks_memory, raising
from coupledrom.models.meter import Meter, charge, metered
from coupledrom.models.packing import Packing
from coupledrom.models.selection import Selection

# torchdiffeq gives up by failing an assertion.
_SOLVER_FAILURES = ("underflow in dt", "non-finite values in state", "max_num_steps exceeded")
# An adaptive solver that shares one RMS error over b rows lets a single row's error grow by sqrt(b).
SHARED_STEP_BATCH = 32
SOLVER_TOLERANCE = 1e-3
_MODES = threading.Lock()
JAX_REMEDY = "It looks like a JAX function: wrap it as coupledrom.JaxModel(function)."


class Unrepeatable(ValueError):
    """A function gave two answers for one input. It can still be called under `settings`."""

    def __init__(self, message: str, settings: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.settings = settings


class Uncallable(ValueError):
    """No way to call a function worked on some inputs. The first `ran` of them did run on their own."""

    def __init__(self, message: str, ran: int = 0) -> None:
        super().__init__(message)
        self.ran = ran


class Caller:
    """`function` as a map from float64 batches to batches.

    Attributes:
        style: "batch", "vmap" (one input a call, vectorised), "loop" (one input a call) or "rows"
            (batches of one).
        limit: The most rows a call should get, or None.
        selection: The outputs to keep, if not all.
        parts: Those of an input, if the function takes a dict.
        packing: That of the outputs.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        batched: bool | None,
        parts: Parts | None = None,
        packing: Packing | None = None,
    ) -> None:
        self.function, self.batched, self.parts, self.packing = function, batched, parts, packing or Packing()
        self.modules = modules_in(function)
        weights = [t for module in self.modules for t in (*module.parameters(), *module.buffers())]
        first = next((weight for weight in weights if weight.is_floating_point()), None)
        self._device = None if first is None else first.device
        self.dtype = self.output_dtype = torch.float64
        self.style: str | None = None
        self.limit: int | None = None
        self.selection: Selection | None = None
        self._users, self._switched = 0, list[torch.nn.Module]()
        self._output_shape: tuple[int, ...] | None = None
        self._first_run: tuple[Tensor, Tensor] | None = None
        self._ran = 0

    def connect(self, x: Tensor) -> None:
        """Find, on the inputs `x`, a way to call the function that gives each row its own answer."""
        failure: Exception | None = None
        self._ran = 0
        for self.dtype in (torch.float64, torch.float32):
            try:
                with torch.no_grad(), raising():
                    return self._choose_style(x)
            except _Unsuitable as error:
                failure = failure or error
        self.style = None
        assert failure is not None
        remedy = f" {JAX_REMEDY}" * uses_jax(self.function)
        raise Uncallable(f"{failure}{remedy}", self._ran) from failure.__cause__

    def connect_by_running(self, x: Tensor) -> Tensor | None:
        """The values at the first few of `x`, by the first way of calling that works, or None if none does.

        Unlike `connect`, it repeats a run only if the result looks like that of a function for one input.
        """
        if any(not isinstance(label, str) for part in self.parts or () for label in part.labels):
            return None  # Only a comparison shows whether it takes such labels or their indices.
        axes = {size for part in self.parts for size in part.shape[:1]} if self.parts else {x.shape[1]}
        styles = ("batch", "loop") if self.batched is None else ("batch",) if self.batched else ("loop",)
        known = self.packing.parts
        for self.dtype, self.style in itertools.product((torch.float64, torch.float32), styles):
            self.limit, self.packing.parts = SHARED_STEP_BATCH if self.style == "batch" else 1, known
            rows = x[: min(self.limit, max(1, len(x) - (len(x) in axes)))]
            if (y := self._tried(rows, self.style)) is None:
                continue
            shapes = [part.shape for part in self.packing.parts] if self.packing.parts else [y.shape[1:]]
            # A function for one input may work along the batch in place of that axis, as a cumulative sum would.
            if self.style == "batch" and not self.batched and any(axes.intersection(one) - {1} for one in shapes):
                alone = self._tried(rows[-1:], "rows")
                if alone is None or _gap(y, torch.cat([y[:-1], alone])) > SOLVER_TOLERANCE:
                    continue
            return y
        self.style, self.packing.parts = None, known
        return None

    def _tried(self, x: Tensor, style: str) -> Tensor | None:
        """The values under `style`, or None if that fails. A call that raised an error has made no run."""
        self._output_shape = None
        try:
            with torch.no_grad(), raising(), metered(Meter()), _undone_on_failure(self.modules):
                y = self._run(x, style)
        except Exception as error:
            if is_fatal(error) and not isinstance(error, Misfit):
                raise
            charge(Counts(values=int(isinstance(error, ShapeError))))
            return None
        charge(Counts(values=len(x)))
        return y

    def __call__(self, x: Tensor) -> Tensor:
        """The function's values in float64. A row that failed holds NaN."""
        try:
            return self._run(x, self.style or "batch")
        except Exception as error:
            gave_up = isinstance(error, AssertionError) and str(error).startswith(_SOLVER_FAILURES)
            # Half of a batch may fit in memory.
            if len(x) == 1 or not lacks_memory(error):
                fail_run(FailedRun(f"the ODE solver gave up ({str(error)[:60]})") if gave_up else error, gave_up)
        if len(x) > 1:
            return self._join([self(half) for half in x.chunk(2)])
        return x.new_full((1, *(self._output_shape or (1,))), torch.nan)

    def settings(self) -> dict[str, Any]:
        """What `connect` has found, as plain values."""
        return {"dtype": str(self.dtype).removeprefix("torch."), "style": self.style, "limit": self.limit}

    def with_settings(self, settings: dict[str, Any]) -> "Caller":
        """A copy that needs no `connect`."""
        other = copy.copy(self)
        other.dtype, other.style, other.limit = getattr(torch, settings["dtype"]), settings["style"], settings["limit"]
        other._users, other._switched = 0, []
        return other

    def has_changed(self, x: Tensor, y: Tensor) -> bool:
        """Whether the values `y` at `x` differ from those that `connect` saw there."""
        first = self._first_run
        return first is not None and torch.equal(first[0], x) and _gap(first[1], y) > SOLVER_TOLERANCE

    def _join(self, parts: list[Tensor]) -> Tensor:
        # Rows that failed before any row ran did not know the shape of an output.
        shape = self._output_shape or (1,)
        blank = parts[0].new_full(shape, torch.nan)
        return torch.cat([p if p.shape[1:] == shape else blank.expand(len(p), *shape) for p in parts])

    def _run(self, x: Tensor, style: str) -> Tensor:
        charge(Counts(values=len(x) * (style in ("batch", "vmap"))))
        given = x.to(self._device or x.device, self.dtype)
        with self.eval_mode():
            if style == "batch":
                y = self._call(given)
            elif style == "vmap":
                y = torch.vmap(partial(self._call, alone=True))(given)
            elif style == "loop":
                y = torch.stack(self._one_by_one(given, alone=True))
            else:
                y = torch.cat(self._one_by_one(given[:, None], alone=False))
        if y.ndim == 0 or len(y) != len(x):
            raise ShapeError(f"The model returned shape {tuple(y.shape)} for {len(x)} inputs, not a row each.")
        y = y[:, None] if y.ndim == 1 else y
        y = y if self.selection is None else self.selection.of(y)
        self.output_dtype, self._output_shape = y.dtype, tuple(y.shape[1:])
        return y.to(x.device, torch.float64)

    def _call(self, x: Tensor, alone: bool = False) -> Tensor:
        """The outputs at a batch, or at one input `alone`."""
        # The clone protects the samples from code that works in place.
        given: Any = x.clone()
        if self.parts is not None:
            given = self.parts.for_run(given) if alone else batch_by_part(self.parts, given)
        output = self.function(given)
        if isinstance(output, Mapping) or self.packing.takes(output):
            return self.packing.run(output) if alone else self.packing.batch(output, len(x))
        return _as_output(output)

    def _one_by_one(self, rows: Tensor, alone: bool) -> list[Tensor]:
        outputs = []
        for row in rows:
            charge(Counts(values=1))
            outputs.append(self._call(row, alone))
            self._ran = max(self._ran, len(outputs))
        # A run that failed may not have known the shape of an output.
        shape = max((one.shape for one in outputs), key=math.prod)
        return [one.expand(shape) if one.numel() == 1 < math.prod(shape) and one.isnan() else one for one in outputs]

    def _choose_style(self, x: Tensor) -> None:
        # The wrong way of calling a function may give other parts, so each style starts from those known before.
        known, found, misfits = self.packing.parts, dict[str | None, Parts | None](), dict[str, Misfit]()

        def attempt(style: str, rows: Tensor) -> Tensor | Exception:
            self.style, self._output_shape, self.packing.parts = style, None, known
            try:
                with _undone_on_failure(self.modules):
                    y, found[style] = self(rows), self.packing.parts
                return y
            except Misfit as error:
                return misfits.setdefault(style, error)
            except Exception as error:
                # It may also broadcast to any size.
                if is_fatal(error) and (isinstance(error, MemoryError) or not lacks_memory(error)):
                    raise
                return error

        try:
            self._try_styles(x, attempt)
        except _Unsuitable:
            if misfits:
                raise misfits.get("loop") or next(iter(misfits.values())) from None
            raise
        finally:
            self.packing.parts = found.get(self.style, known)

    def _try_styles(self, x: Tensor, attempt: Callable[[str, Tensor], Tensor | Exception]) -> None:
        together = attempt("batch", x) if self.batched is not False else None
        if isinstance(together, Tensor):
            self._require_repeatable(x, together)
            if self.batched:
                return
            # Arithmetic works on an index as it does on a label that is a number.
            for part in (one for one in self.parts or () if not all(isinstance(label, str) for label in one.labels)):
                if isinstance(alone := attempt("loop", x), Tensor) and _gap(together, alone) > SOLVER_TOLERANCE:
                    raise Misfit(
                        f"The model runs both on the labels of {part.name!r} and on their indices. Say which it "
                        "takes: TorchModel(model, batched=False) gets labels, and batched=True indices."
                    )
            apart = attempt("rows", x)
            if not isinstance(apart, Tensor):
                apart = attempt("loop", x)  # A function that squeezes its result fails on a batch of one.
                self.style = self.style if isinstance(apart, Tensor) else "batch"
            gap = _gap(together, apart) if isinstance(apart, Tensor) else 0.0
            if gap <= SOLVER_TOLERANCE:
                self.style, self.limit = "batch", SHARED_STEP_BATCH if gap > self._rounding else None
                return
        failure = together
        for style in () if self.batched else ("loop", "rows"):
            apart = attempt(style, x)
            if isinstance(apart, Tensor):
                self._require_repeatable(x, apart)
                if isinstance(together, Tensor) and together.shape == apart.shape:
                    warn(
                        "The model's answer for one input changes with the rest of the batch, so it is called "
                        "on one input at a time. If it is meant for batches, look for a sum over axis 0."
                    )
                vectorised = attempt("vmap", x) if style == "loop" and self._allows_vmap else None
                fast = isinstance(vectorised, Tensor) and _gap(apart, vectorised) <= self._rounding
                self.style, self.limit = ("vmap", None) if fast else (style, 1)
                return
            failure = failure if isinstance(failure, Exception) else apart
        raise _Unsuitable(
            f"The model failed on inputs of shape {tuple(x.shape)}, and on one input alone: {type(failure).__name__}: "
            f"{str(failure).rstrip('.')}. It must "
            "map a batch of the prior's inputs, or a single one, to a tensor."
        ) from (failure if isinstance(failure, Exception) else None)

    def _require_repeatable(self, x: Tensor, first: Tensor) -> None:
        self._first_run = x, first
        if _gap(first, self(x)) > self._rounding:
            # Nothing shows whether the rows of a batch affect each other, so a noisy model gets one at a time.
            settings = self.settings() | {"style": "rows" if self.style == "batch" else self.style, "limit": 1}
            self.style = None
            raise Unrepeatable(
                "The model gave two answers for the same input. Make its randomness part of the input, or "
                "fix its seed inside each call, and put modules with dropout in eval mode. Or use learn, which "
                "takes noisy models.",
                settings,
            )

    @property
    def _allows_vmap(self) -> bool:
        return not (self.packing.has_fields or (self.parts is not None and self.parts.discrete.any()))

    @property
    def _rounding(self) -> float:
        return 1e-11 if self.dtype == self.output_dtype == torch.float64 else 1e-5

    @contextmanager
    def eval_mode(self) -> Iterator[None]:
        """Keep the function's modules in eval mode, until the last thread that uses them is done."""
        with _MODES:
            self._users += 1
            self._switched += [module for module in self.modules if module.training]
            for module in self._switched:
                module.training = False
        try:
            yield
        finally:
            with _MODES:
                self._users -= 1
                while self._switched and not self._users:
                    self._switched.pop().training = True


def batch_by_part(parts: Parts, x: Tensor) -> dict[str, Tensor]:
    """A batch of flat inputs as a torch function gets it."""
    values = parts.split(x)
    for part in (part for part in parts if part.labels):
        values[part.name] = Tensor._make_subclass(_Indices, values[part.name])
        values[part.name].labels = part.labels
    return values


class _Indices(Tensor):
    """Those of a choice. A plain tensor never equals a label, so a solver for one run would silently go wrong."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    labels: tuple[Label, ...]

    def __eq__(self, other: object) -> Tensor:  # type: ignore[override]
        if isinstance(other, str):
            other = self.labels.index(other) if other in self.labels else -1
        return torch.eq(self, other)  # type: ignore[call-overload]

    def __ne__(self, other: object) -> Tensor:  # type: ignore[override]
        return ~(self == other)

    def __hash__(self) -> int:
        raise TypeError("a batch of a Choice holds indices, which are no keys of a dict")


class ShapeError(ValueError):
    """A function ran, but not on a batch."""


class _Unsuitable(Exception):
    """No way of batching works in this dtype."""


@contextmanager
def _undone_on_failure(modules: list[torch.nn.Module]) -> Iterator[None]:
    """Take back what a failed call has cached in `modules`. An FNO would keep a grid of the wrong dtype for good."""
    # A cache may be an attribute, a buffer, or an entry of a dictionary.
    tables = [[vars(one), *(value for value in vars(one).values() if isinstance(value, dict))] for one in modules]
    saved = [[(table, dict(table)) for table in own] for own in tables]
    try:
        yield
    except BaseException:
        for pairs in saved:
            new = (value for table, old in pairs for key, value in table.items() if value is not old.get(key))
            # A module that has only counted the call keeps its count.
            if any(map(holds_tensor, new)):
                for table, old in pairs:
                    table.clear()
                    table.update(old)
        raise


def _as_output(result: Any) -> Tensor:
    if isinstance(result, tuple) or result is None:
        raise ValueError(f"it returned a {type(result).__name__} (give several outputs as a dict)")
    if isinstance(result, list) and result and all(isinstance(entry, Tensor) for entry in result):
        result = torch.stack(result)
    if isinstance(result, Tensor) and not result.is_complex():
        return result
    if type(result).__module__.startswith("jax"):
        warn(f"The model's derivatives are out of reach, and it is not compiled. {JAX_REMEDY}")
    return as_tensor(result, "The model's output", finite=False)


def _gap(first: Tensor, second: Tensor) -> float:
    """The largest difference, against the spread of the values, so that an offset hides nothing."""
    if first.shape != second.shape:
        return torch.inf
    ran = (first.isfinite() & second.isfinite()).flatten(1).all(1)
    if not ran.any():
        return 0.0 if torch.equal(first.isfinite(), second.isfinite()) else torch.inf
    first, second = first[ran], second[ran]
    size = (first - first.mean(0)).abs().max() + 1e-2 * first.abs().max()
    return float((first - second).abs().max() / size.clamp(min=1e-300))
