"""The answers to programs: UM-Bridge's protocol, and batches by name. A bad request is a `ValueError`."""

import json
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._names import key
from coupledrom._parts import Part
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.description import error_statement, parts_of, usual_coverage, variables_of

MODEL = "forward"
# A batch may have this many inputs, and this many numbers in and out. One input is always allowed.
MOST_ROWS, MOST_NUMBERS = 10_000, 1_000_000
# A request may have this many bytes, or for a very large surrogate the second figure for each number of one run.
MOST_BYTES, NUMBER_BYTES = 2**24, 32
# The tables behind normal scores are piecewise linear, so second derivatives would be wrong.
SUPPORT = {"Evaluate": True, "Gradient": True, "ApplyJacobian": True, "ApplyHessian": False}


class Refusal(ValueError):
    """One that UM-Bridge has a `kind` for. Any other is "InvalidInput"."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(message)
        self.kind = kind


class Answers:
    """Those of one surrogate. UM-Bridge has one input vector, with a choice as its index, and one output vector."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._coverage = surrogate, usual_coverage(surrogate)
        self._inputs, self._outputs = parts_of(surrogate, "input"), parts_of(surrogate, "output")
        self._sizes = [math.prod(part.shape) for part in self._inputs]
        self._discrete = [
            (part, sum(self._sizes[:place])) for place, part in enumerate(self._inputs) if part.is_discrete
        ]
        numbers = self._inputs.size + self._outputs.size
        self.most_rows = max(1, min(MOST_ROWS, MOST_NUMBERS // numbers))
        self.most_bytes = max(MOST_BYTES, NUMBER_BYTES * numbers)

    def about(self) -> dict[str, Any]:
        """The variables, the error and the limits."""

        def listed(side: str) -> list[dict[str, Any]]:
            own = variables_of(self._surrogate, side)
            return [
                {"name": one.key, "shape": one.shape} | ({"labels": one.labels} if one.labels else {}) for one in own
            ]

        about = {
            "inputs": listed("input"),
            "outputs": listed("output"),
            "error": " ".join(error_statement(self._surrogate)).strip(),
        }
        return about | {
            "error_bar_coverage": self._coverage,
            "most_rows": self.most_rows,
            "most_bytes": self.most_bytes,
        }

    def predict(self, body: bytes) -> dict[str, Any]:
        """The outputs by name, for a value or a list of them for each input."""
        given, model, known = _object(body), self._surrogate, {key(one.name): one for one in self._inputs}
        if (unknown := next((name for name in given if key(name) not in known), None)) is not None or not given:
            fault = "The request is empty" if unknown is None else f"There is no input {unknown[:80]!r}"
            raise ValueError(f"{fault}. GET /about lists the inputs.")
        values = {name: self._batch(value, known[key(name)]) for name, value in given.items()}
        x = self._inputs.pack(values, "the request")
        if x.ndim > 2 or x.numel() == 0:
            raise ValueError("Give each input as one value, or as a list with a value for each prediction.")
        rows = torch.atleast_2d(x)
        y, outside = model.physical(rows).view(*x.shape[:-1], -1), model.outside_prior(rows).view(x.shape[:-1])
        bars = None if self._coverage is None else model.error_bar(rows, self._coverage).view(x.shape[:-1])
        return {"outputs": self._outputs.split(y), "error_bar": bars, "outside_prior": outside}

    def bridge(self, function: str, body: bytes) -> dict[str, Any]:
        """The answer to one `function` of UM-Bridge."""
        request, d, m = _object(body), sum(self._sizes), self._outputs.size
        if request.get("name") != MODEL:
            raise Refusal("ModelNotFound", f"The only model here is named {MODEL!r}.")
        facts = {
            "ModelInfo": {"support": SUPPORT},
            "InputSizes": {"inputSizes": [d]},
            "OutputSizes": {"outputSizes": [m]},
        }
        if function in facts:
            return facts[function]  # type: ignore[return-value]
        if not SUPPORT[function]:
            raise Refusal("UnsupportedFeature", f"The model does not offer {function}.")
        x = _vector(request, "input", (1, d))
        for part, place in self._discrete:
            if (value := float(x[0, place])) % 1 or (part.labels and not 0 <= value < part.size):
                wanted = f"an index from 0 to {part.size - 1}" if part.labels else "a whole number"
                raise ValueError(f"Entry {place} of the input is {part.name!r}, and must be {wanted}, not {value:g}.")
        if function == "Evaluate":
            return {"output": self._values(x)}
        if request.get("inWrt") != 0 or request.get("outWrt") != 0:
            raise ValueError("There is one input and one output, so inWrt and outWrt must be 0.")
        if function == "Gradient":
            return {
                "output": torch.autograd.functional.vjp(self._values, x, _vector(request, "sens", (m,))[None])[1][0]
            }
        return {"output": torch.autograd.functional.jvp(self._values, x, _vector(request, "vec", (d,))[None])[1][0]}

    def _values(self, x: Tensor) -> Tensor:
        if self._discrete:
            pairs = zip(self._inputs, x.split(self._sizes, 1), strict=True)
            x = torch.cat(
                [part.from_numbers(own.detach() if part.is_discrete else own, x.dtype) for part, own in pairs], 1
            )
        return self._surrogate.physical(x)

    def _batch(self, value: Any, part: Part) -> np.ndarray:
        array = np.array(value, dtype=object) if part.labels else _numbers(value, f"The input {part.name!r}")
        if part.labels and not all(isinstance(one, str | int | float) for one in array.flat):
            raise ValueError(f"The input {part.name!r} takes a label, or a list of them.")
        if (rows := array.size // math.prod(part.shape)) > self.most_rows:
            raise Refusal(
                "TooLarge", f"A request may have {self.most_rows:,} inputs, and this one has {rows:,}. Split it."
            )
        return array


def _object(body: bytes) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise ValueError("it has a name twice")
        return found

    try:
        found = json.loads(body, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The request is not valid JSON: {error}.") from None
    if not isinstance(found, dict):
        raise ValueError("The request must be a JSON object.")
    return found


def _numbers(value: Any, what: str) -> np.ndarray:
    try:
        array = np.array(value, dtype=object)
        if set(map(type, array.flat)) <= {int, float} and np.isfinite(numbers := array.astype(np.float64)).all():
            return numbers
    except (ValueError, OverflowError, RuntimeError):
        pass
    raise ValueError(f"{what} must hold finite numbers, in lists of equal length.")


def _vector(request: dict[str, Any], name: str, shape: tuple[int, ...]) -> Tensor:
    if name not in request:
        raise ValueError(f"The request has no {name!r}.")
    if (array := _numbers(request[name], repr(name))).shape != shape:
        wanted = f"{'a list with one' if len(shape) > 1 else 'a'} list of {shape[-1]:,} numbers"
        raise ValueError(f"{name!r} must be {wanted}, but has the shape {array.shape}.")
    return torch.from_numpy(array)
