"""Named parts of an input or an output, and their places in the flat vector that the maths sees.

A choice takes an entry for each of its labels, which is 1 for the chosen one and 0 for the others.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_tensor
from coupledrom._names import by_name, key, labels_of, numbered, places_of

Label: TypeAlias = str | int | float | bool
# The positions of a `Field` are a part of their own, whose name ends in this.
POSITIONS = ".points"


class Misfit(ValueError):
    """A value does not fit its part. No later run would, so it ends the job."""


@dataclass(frozen=True)
class Part:
    """One part, whose value for one run has `shape`.

    Attributes:
        labels: Those of a choice.
        nodes: For a `Field`, the flat coordinates of the nodes that it is held on, as shares of its extent.
    """

    name: str
    shape: tuple[int, ...] = ()
    labels: tuple[Label, ...] = ()
    is_integer: bool = False
    nodes: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        """Its entries in the flat vector."""
        return len(self.labels) or math.prod(self.shape)

    @property
    def is_discrete(self) -> bool:
        """Whether it has no gradient."""
        return bool(self.labels) or self.is_integer

    @property
    def names(self) -> list[str]:
        """Those of its entries."""
        if self.labels:
            return [f"{self.name}={label}" for label in self.labels]
        return [f"{self.name}[{index}]" for index in range(self.size)] if self.shape else [self.name]

    def entries(self, value: Any, what: str) -> Tensor:
        """`value`, for one run or a batch, as (..., size)."""
        where = f"The part {self.name!r} of {what}"
        tensor = self._indices(value, where) if self.labels else value
        if not isinstance(tensor, Tensor) or tensor.is_complex():
            tensor = as_tensor(tensor, where, finite=False)
        if self.is_integer and (broken := tensor.double() % 1 > 0).any():
            raise Misfit(f"{where} takes whole numbers, not {float(tensor[broken][0]):g}.")
        if not self.shape:
            column = tensor if tensor.shape[1:] == (1,) else tensor[..., None]
            return torch.eq(column, torch.arange(self.size, device=column.device)) if self.labels else column
        for shape in (self.shape, (self.size,)):
            if tensor.shape[-len(shape) :] == shape:
                return tensor.flatten(-len(shape))
        raise Misfit(f"{where} has shape {tuple(tensor.shape)}, where one run has {self.shape}.")

    def from_numbers(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """A batch of `values` as (n, size), with a choice given as its index. This can be traced."""
        if not self.labels:
            return values.reshape(-1, self.size).to(dtype)
        chosen = (values.reshape(-1, 1) == torch.arange(self.size, device=values.device)).to(dtype)
        # A graph cannot raise an error, so an index that is out of range gives NaN.
        return chosen / chosen.sum(1, keepdim=True)

    def _indices(self, value: Any, where: str) -> Tensor:
        """The index of each label in `value`. An index stands for itself, unless it could be taken for a label."""
        known = {_text(label): index for index, label in enumerate(self.labels)}
        indices = {str(index): index for index in range(self.size)}
        if isinstance(value, Tensor) and not value.is_floating_point() and value.dtype != torch.bool:
            # The indices that a batched model gets know their labels.
            if getattr(value, "labels", None) == self.labels:
                return value
            if any(known.get(text, index) != index for text, index in indices.items()):
                raise Misfit(f"{where} has labels that look like indices, so give labels, in a list.")
            known |= indices
        elif not any(text.lstrip("-.")[:1].isdigit() for text in known):
            known |= indices
        given = np.asarray(value.cpu() if isinstance(value, Tensor) else value, dtype=object)
        found = {one: known.get(_text(one)) for one in dict.fromkeys(given.flat)}
        if unknown := [one for one, index in found.items() if index is None]:
            raise Misfit(f"{where} has no label {unknown[0]!r}. Its labels are: {', '.join(map(str, self.labels))}.")
        return torch.tensor([found[one] for one in given.flat], dtype=torch.int64).reshape(given.shape)


@dataclass(frozen=True)
class Parts:
    """Packs a dict of named parts into flat vectors, and unpacks them. A `Joint` has one as its `parts`.

    Attributes:
        names: Those of the flat entries, such as "depth", "load[3]" and "material=oak".
    """

    members: tuple[Part, ...]
    # Whether it is one `Field`, which came without a dict.
    is_bare: bool = False

    def __iter__(self) -> Iterator[Part]:
        return iter(self.members)

    def __repr__(self) -> str:
        shown = (f"{one.name}: {one.labels or ('integer' if one.is_integer else one.shape)}" for one in self)
        return f"Parts({', '.join(shown)})"

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each part lies in the flat vector."""
        ends = itertools.accumulate(part.size for part in self)
        return {part.name: slice(end - part.size, end) for part, end in zip(self, ends, strict=True)}

    @cached_property
    def groups(self) -> dict[str, slice]:
        """The same, where a `Field` takes in its positions."""
        ends = {name.removesuffix(POSITIONS): place.stop for name, place in self.slices.items()}
        return {name: slice(self.slices[name].start, end) for name, end in ends.items()}

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(part.size for part in self)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for part in self for name in part.names)

    @property
    def discrete(self) -> Tensor:
        """A mask of the entries that have no gradient."""
        return torch.cat([torch.full((part.size,), part.is_discrete) for part in self])

    def pack(self, given: Any, what: str = "x") -> Tensor:
        """A dict or a DataFrame of parts as flat float64 vectors, (..., d). A part for one run serves a whole batch."""
        if (labels := labels_of(given)) is None:
            raise Misfit(f"{what} must be a dict with the parts {', '.join(self.slices)}.")
        try:
            pieces = [part.entries(_value(given, labels, part, what), what) for part in self]
        except ValueError as error:
            raise Misfit(str(error)) from None
        batches = {part.name: tuple(one.shape[:-1]) for part, one in zip(self, pieces, strict=True) if one.ndim > 1}
        if len(set(batches.values())) > 1:
            shown = ", ".join(f"{name!r} for {' x '.join(map(str, batch))}" for name, batch in batches.items())
            raise Misfit(f"The parts of {what} must be for as many runs, but it has {shown}.")
        device = next((one.device for one in pieces if one.device.type != "cpu"), pieces[0].device)
        batch = next(iter(batches.values()), ())
        return torch.cat([one.to(device, torch.float64).expand(*batch, -1) for one in pieces], -1)

    def unpack(self, rows: Tensor) -> dict[str, Any]:
        """Flat vectors, (..., d), as a dict of tensors. A choice comes as an array of labels."""
        values = self.split(rows)
        for part in (part for part in self if part.labels):
            values[part.name] = np.array(part.labels, dtype=object)[values[part.name].cpu().numpy()]
        return values

    def split(self, rows: Any) -> dict[str, Any]:
        """The same with a choice as its index. It takes the arrays of NumPy and JAX too."""
        values = {}
        for part in self:
            value = rows[..., self.slices[part.name]]
            value = value.argmax(-1) if part.labels else value.reshape((*rows.shape[:-1], *part.shape))
            if part.is_integer:
                value = value.round().long() if isinstance(value, Tensor) else value.round().astype(int)
            values[part.name] = value
        return values

    def for_run(self, row: Any) -> dict[str, Any]:
        """One flat vector as a solver gets it: with labels, and with Python's own numbers but for a tensor's reals."""
        values = self.split(row)
        for part in self:
            if not part.shape and (part.is_discrete or not isinstance(row, Tensor)):
                values[part.name] = part.labels[int(values[part.name])] if part.labels else values[part.name].item()
        return values

    def directions(self, rows: Any) -> dict[str, Any]:
        """Flat directions by part. The discrete parts have none."""
        values = self.split(rows)
        return {part.name: values[part.name] for part in self if not part.is_discrete}

    def slopes(self, given: Any, what: str) -> Tensor:
        """Derivatives by the inputs as (..., d). They come by part, or flat, and need none for the discrete parts."""
        smooth = Parts(tuple(part for part in self if not part.is_discrete))
        known = smooth.pack(given, what) if isinstance(given, Mapping) else as_tensor(given, what, finite=False)
        known = torch.atleast_1d(known)
        compact = torch.cat([torch.full((math.prod(part.shape),), not part.is_discrete) for part in self])
        known = known[..., compact] if known.shape[-1] == len(compact) else known
        if known.shape[-1] != smooth.size:
            return known
        slopes = known.new_zeros(*known.shape[:-1], self.size).masked_fill_(known.isnan().all(-1, True), torch.nan)
        slopes[..., ~self.discrete] = known
        return slopes

    def compact(self, row: np.ndarray) -> np.ndarray:
        """One flat vector with a single entry for each choice: its index."""
        return np.concatenate([np.ravel(value) for value in self.split(row).values()]).astype(np.float64)

    def describe(self) -> dict[str, Any]:
        """As plain values, for a file."""
        return asdict(self)

    @staticmethod
    def rebuild(info: Mapping[str, Any] | None) -> "Parts | None":
        """Those that were described, if there were any."""
        if info is None:
            return None
        members = ({n: tuple(v) if isinstance(v, list) else v for n, v in one.items()} for one in info["members"])
        return Parts(tuple(Part(**one) for one in members), info["is_bare"])  # type: ignore[arg-type]


def packed(given: Any, parts: Parts | None, what: str = "x") -> Any:
    """`given` as a batch of flat vectors if it comes by `parts`, and otherwise as it is."""
    return given if parts is None or labels_of(given) is None else torch.atleast_2d(parts.pack(given, what))


def level_count(parts: Parts | None) -> int:
    """The reduced inputs that the discrete ones of `parts` take."""
    return sum(max(1, len(part.labels) - 1) for part in parts or () if part.is_discrete)


def table_columns(rows: Tensor, names: Sequence[str] | None, letter: str, parts: Parts | None = None) -> dict[str, Any]:
    """A batch as the named columns of a table, in which a choice is one column of labels."""
    rows = rows.detach().flatten(1).cpu()
    if parts is None:
        return dict(zip(numbered(names, rows.shape[1], letter), rows.numpy().T, strict=True))
    values, columns = parts.unpack(rows), dict[str, Any]()
    for part in parts:
        block = np.asarray(values[part.name]).reshape(len(rows), -1)
        columns |= dict(zip([part.name] if part.labels else part.names, block.T, strict=True))
    return columns


def require_names(names: Any, what: str) -> None:
    """Refuse names of parts that could be mistaken for one another, or for those of entries."""
    for name in names:
        if not isinstance(name, str) or not name.strip() or name.endswith(POSITIONS):
            raise Misfit(f"The keys of {what} must be names, none of which ends in {POSITIONS!r}, not {name!r}.")


def require_labels(labels: tuple[Label, ...]) -> None:
    """Refuse labels that a table could not tell apart."""
    if len(set(map(_text, labels))) < len(labels):
        raise ValueError(f"The labels of a Choice must differ by more than letter case, but are {list(labels)}.")


def _text(label: Any) -> str:
    """What identifies a label, however a table has written it."""
    text = key(str(label))
    return text.removesuffix(".0") if text.removesuffix(".0").lstrip("-").isdigit() else text


def _value(given: Any, labels: tuple[str, ...], part: Part, what: str) -> Any:
    """That of `part`, which a table has as a column for each entry."""
    if part.shape and part.name not in labels and key(part.names[0]) in map(key, labels):
        return by_name(given, part.names, what)
    (place,) = places_of([part.name], labels, what)
    if hasattr(given, "iloc"):
        return given.iloc[:, place].to_numpy() if given.ndim == 2 else given.iloc[place]
    return list(given.values())[place] if isinstance(given, Mapping) else given[labels[place]]
