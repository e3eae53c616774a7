"""Outputs that come as a dict of parts or as a `Field`, packed into flat rows."""

import hashlib
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import as_tensor
from coupledrom._names import places_of
from coupledrom._parts import POSITIONS, Misfit, Part, Parts, require_names
from coupledrom.meshes.field import Field
from coupledrom.models.failures import OWN_NODES

# The name of a `Field` that comes without a dict.
BARE = "y"
Fields = dict[str, Field]


class _OwnFields(dict[str, Fields]):
    def __reduce__(self) -> tuple[Any, ...]:
        # A model travels to a worker with every job, and its earlier runs need not.
        return _OwnFields, ()


class Packing:
    """The parts of a model's outputs. The first run that succeeds fixes them.

    Attributes:
        parts: None until then, and for a model that returns one array.
        names: Those of the parts to keep, if not all.
        own: Each run's fields on their own points, by the checksum of its flat row.
    """

    def __init__(self, names: Sequence[str] | None = None, *, by_part: bool = False) -> None:
        self.names, self._by_part = names, by_part
        self.parts: Parts | None = None
        self.own: dict[str, Fields] = _OwnFields()

    @property
    def has_fields(self) -> bool:
        """Whether some part is a `Field`."""
        return self.parts is not None and any(part.nodes for part in self.parts)

    def takes(self, output: Any) -> bool:
        """Whether `output` is by part. Unless that was asked for, entries of one shape are columns of one array."""
        if not isinstance(output, Mapping):
            return isinstance(output[0] if isinstance(output, list | tuple) and output else output, Field)
        if self._by_part or self.parts or any(map(self.takes, output.values())):
            return True
        return self.names is None and len({_shape(one, name) for name, one in output.items()}) > 1

    def run(self, output: Any) -> Tensor:
        """The flat row of one run. It is one NaN if the run has failed before any has succeeded."""
        values = self._named(output)
        if any(_has_failed(one) for one in values.values()) and (self.parts is None or self.has_fields):
            return torch.full((self.parts.size if self.parts else 1,), torch.nan, dtype=torch.float64)
        parts = self._fixed(values, (), isinstance(output, Field))
        fields = {name: one for name, one in values.items() if isinstance(one, Field)}
        for part in parts:
            if bool(part.nodes) != (part.name in fields):
                raise Misfit(f"The output {part.name!r} is a Field in some runs, and an array in others.")
            if part.nodes:
                held = fields[part.name].held_on(part)
                values |= {part.name: held.values, part.name + POSITIONS: held.points}
            elif _has_failed(values[part.name]) and (
                values[part.name] is None or _shape(values[part.name], part.name) != part.shape
            ):
                values[part.name] = torch.full(part.shape, torch.nan)
        row = self._packed(values, ())
        if fields:
            # The interpolation is outside autograd, so a gradient would be wrong.
            self.own[_checksum(row := row.detach())] = fields
        return row

    def batch(self, output: Any, n: int) -> Tensor:
        """The flat rows of n runs: from a dict with a first axis over them, or a list of `Field`."""
        values = self._named(output)
        for name, value in values.items():
            if (
                isinstance(value, Field)
                or getattr(value, "ndim", 1) == 0
                or not isinstance(value, Sized)
                or len(value) != n
            ):
                raise Misfit(f"The output {name!r} must have an entry for each of the {n} runs, on its first axis.")
        if not any(map(self.takes, values.values())):
            self._fixed(values, (n,), False)
            return self._packed(values, (n,))
        runs = [{name: value[row] for name, value in values.items()} for row in range(n)]
        rows = [self.run(one if isinstance(output, Mapping) else one[BARE]) for one in runs]
        size = max(map(len, rows))
        return torch.stack([row.expand(size) for row in rows])

    def in_order(self, output: Mapping[str, Any]) -> list[Any]:
        """The arrays of one run in the order of the flat row, for a caller that must join them itself."""
        values = self._named(output)
        return [values[part.name] for part in self._fixed(values, (), False)]

    def unpack(self, rows: Tensor) -> Any:
        """Flat outputs, (..., m), as the model gives them. A batch of fields is a list."""
        assert self.parts is not None
        values = self.parts.split(rows)
        for name in (part.name for part in self.parts if part.nodes):
            pair = values.pop(name + POSITIONS), values[name]
            flat = (one.flatten(0, rows.ndim - 2) for one in pair)
            values[name] = Field(*pair) if rows.ndim == 1 else list(map(Field, *flat))
        return values[BARE] if self.parts.is_bare else values

    def fields_of(self, row: Tensor) -> Fields:
        """Those that the flat `row` was packed from."""
        return self.own.get(_checksum(row), {})

    def of(self, parts: Parts | None, y: Tensor | None = None) -> "Packing":
        """One with other `parts`, which keeps the own fields of the runs `y` wherever it is sent."""
        other, keys = Packing(), map(_checksum, y) if y is not None and self.own else ()
        other.parts, other.own = parts, {key: self.own[key] for key in keys if key in self.own}
        return other

    def adopted(self, other: "Packing", y: Tensor) -> Tensor:
        """The rows `y` of another packing, in this one."""
        self.parts = self.parts or other.parts
        if other.parts is None or self.parts == other.parts:
            self.own |= other.own
            return y
        assert self.parts is not None
        rows = y.new_full((len(y), self.parts.size), torch.nan)
        for index in y.isfinite().all(1).nonzero().flatten().tolist():
            output = other.unpack(y[index])
            output = (dict(output) if isinstance(output, Mapping) else {BARE: output}) | other.fields_of(y[index])
            rows[index] = self.run(output)
        return rows

    def _named(self, output: Any) -> dict[str, Any]:
        if not isinstance(output, Mapping):
            return {BARE: output}
        require_names(output, "the model's output")
        if self.names is None:
            return dict(output)
        try:
            places = places_of(self.names, list(output), "The model's output")
        except ValueError as error:
            raise Misfit(str(error)) from None
        return {name: list(output.values())[place] for name, place in zip(self.names, places, strict=True)}

    def _fixed(self, values: dict[str, Any], batch: tuple[int, ...], is_bare: bool) -> Parts:
        """The parts, once they are known to be those of `values`."""
        if self.parts is None:
            members = list[Part]()
            for name, one in values.items():
                members += one.parts(name) if isinstance(one, Field) else [Part(name, _shape(one, name)[len(batch) :])]
            # Another thread may have been first.
            self.parts = self.parts or Parts(tuple(members), is_bare)
        if odd := sorted(set(values) ^ set(self.parts.groups)):
            raise Misfit(
                f"The model's output has {odd[0]!r} in some runs and lacks it in others. Return every part each time, "
                "or raise an error if a run has failed."
            )
        return self.parts

    def _packed(self, values: dict[str, Any], batch: tuple[int, ...]) -> Tensor:
        assert self.parts is not None
        for part in self.parts:
            if (shape := _shape(values[part.name], part.name)[len(batch) :]) != part.shape:
                raise Misfit(
                    f"The output {part.name!r} has shape {shape}, where earlier runs had {part.shape}. {OWN_NODES}"
                )
        return self.parts.pack(values, "the model's output")


def _shape(value: Any, name: str) -> tuple[int, ...]:
    try:
        return tuple(
            (value if hasattr(value, "shape") else as_tensor(value, f"The output {name!r}", finite=False)).shape
        )
    except ValueError as error:
        raise Misfit(f"{error} {OWN_NODES}") from None


def _has_failed(value: Any) -> bool:
    if isinstance(value, Field):
        return value.has_failed
    # Under vmap no value may be looked at.
    if isinstance(value, Tensor) and torch.func.debug_unwrap(value) is not value:
        return False
    return value is None or bool(as_tensor(value, "The model's output", finite=False).isnan().all())


def _checksum(row: Tensor) -> str:
    return hashlib.blake2b(row.detach().cpu().numpy().tobytes(), digest_size=16).hexdigest()
