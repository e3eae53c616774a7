"""A surrogate as an FMU for co-simulation, by FMI 2.0. A recurrent one steps with the host's clock."""

import ctypes
import sys
import uuid
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._files import atomic_path
from coupledrom._names import shared_name, split_unit
from coupledrom._parts import Label
from coupledrom.meshes.placed import Placed
from coupledrom.surrogate.description import bar_statement, error_statement, variables_of
from coupledrom.surrogate.export.c_files import MARK, c_sources
from coupledrom.surrogate.export.compiling import (
    LIBRARY_SUFFIX,
    NO_COMPILER,
    built,
    compiler,
    filled,
    identifier_of,
    one_line,
)
from coupledrom.surrogate.export.contents import Contents, require_close
from coupledrom.surrogate.export.stepping import Window
from coupledrom.surrogate.export.translation import require_translatable, translated
from coupledrom.surrogate.statements import MapWithErrors

# Hosts list every variable, and slow to a crawl past this many.
MOST_VARIABLES = 100_000
PLATFORM = {"win32": "win", "darwin": "darwin"}.get(sys.platform, "linux") + str(8 * ctypes.sizeof(ctypes.c_void_p))
CHECKED_WINDOWS = 20


@dataclass(frozen=True)
class Scalar:
    """One variable of an FMU. Its number there is its place in the list of them.

    Attributes:
        index: Its place in the surrogate's flat vector, if it has one.
        kind: "Real", "Integer", "Boolean", or "Enumeration" for a choice among `labels`, which counts from 1.
    """

    name: str
    unit: str = ""
    causality: str = "output"
    index: int = -1
    kind: str = "Real"
    labels: tuple[Label, ...] = ()
    start: float = 0
    description: str = ""

    def value_in(self, x: Tensor) -> float:
        """The one that it has in the flat input `x`."""
        if self.labels:
            return 1 + int(x[self.index : self.index + len(self.labels)].argmax())
        return round(float(x[self.index])) if self.kind == "Integer" else float(x[self.index])


FLAG = Scalar("outside_prior", kind="Boolean", description="True where the stated error does not hold.")


def write_fmu(contents: Contents, x: Tensor, path: Path) -> None:
    """Write `path`, once it has been run at the typical inputs `x`."""
    name, model, x = identifier_of(path), contents.surrogate, x.flatten(1)
    if (command := compiler()) is None:
        raise ValueError(f"An FMU holds a compiled library, but {NO_COMPILER}. Or export to .c or .onnx.")
    # A surrogate on other times has no `encoder` of its own, and keeps the whole series as its variables.
    window = Window(model).eval() if model.steps and hasattr(model, "encoder") else None
    scalars = _distinct(_stepped_scalars(model) if window else _static_scalars(contents))
    sources = _stepping_sources(window, x, name) if window else c_sources(contents, x, name, name, "an FMU")[0]
    guid = uuid.uuid5(uuid.NAMESPACE_OID, repr((sources, scalars)))
    values = {"name": name, "scalars": scalars, "window": window, "guid": guid, "mark": MARK, "size": x.shape[1]}
    sources[f"{name}_fmu.c"] = filled("fmu.c", **values)
    description = filled("modelDescription.xml", **values, sources=sources, error=error_statement(model))
    with built(sources, command) as (library, binary):
        start = partial(_instance, library, str(guid), scalars)
        _check_steps(start, scalars, window, x) if window else _check_values(start, scalars, contents, x)
        with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("modelDescription.xml", description)
            archive.write(binary, f"binaries/{PLATFORM}/{name}{LIBRARY_SUFFIX}")
            for file, text in sources.items():
                archive.writestr(f"sources/{file}", text)


def _static_scalars(contents: Contents) -> list[Scalar]:
    model = contents.surrogate
    if (count := sum(int(np.prod(one)) for one in (model.input_shape, model.output_shape))) > MOST_VARIABLES:
        raise ValueError(
            f"The FMU would have {count:,} variables, and may have {MOST_VARIABLES:,}. Export to .c or .onnx, or move "
            "the surrogate to the nodes that you need with surrogate.on(...)."
        )
    bar = [Scalar("error_bar", description=bar_statement(model, contents.coverage))]
    return [*_entries(model, "input"), *_entries(model, "output"), *bar * (contents.coverage is not None), FLAG]


def _stepped_scalars(model: Any) -> list[Scalar]:
    path, constants = model.operator, set(model.operator.others.tolist())
    parameters = [replace(one, causality="parameter") for one in _entries(model, "input") if one.index in constants]
    starts = [value for one in path.source_centres for value in one.add_to(torch.zeros(()).double()).tolist()]
    drives = (one for source in path.sources for one in _channels(source, model.input_names, "u"))
    drives = (replace(one, causality="input", start=start) for one, start in zip(drives, starts, strict=True))
    outputs = (one for target in path.targets for one in _channels(target, model.output_names, "y"))
    return [*parameters, *drives, *outputs, FLAG]


def _entries(model: MapWithErrors, side: str) -> Iterator[Scalar]:
    centre = model.outline().centre
    for one in variables_of(model, side):
        kind = "Enumeration" if one.labels else "Integer" if one.is_integer else "Real"
        for place in range(1 if one.labels else one.size):
            name = f"{one.name}[{place}]" if one.shape else one.name
            scalar = Scalar(name, one.unit, side, one.start + place, kind, one.labels)
            yield replace(scalar, start=scalar.value_in(centre)) if side == "input" else scalar


def _channels(placed: Placed, names: Sequence[str] | None, letter: str) -> Iterator[Scalar]:
    """One for each quantity that `placed` has at a time."""
    entries, (name, unit) = placed.of(torch.arange(placed.place.stop)[None])[0].T.tolist(), split_unit(placed.name)
    for channel, own in enumerate(entries):
        shared = shared_name([names[index] for index in own]) if names and not placed.name else ("", unit)
        yield Scalar(shared[0] or (name or letter) + f"[{channel}]" * (len(entries) > 1), shared[1])


def _distinct(scalars: list[Scalar]) -> list[Scalar]:
    """Names that are taken get a number. In time, an input and an output of the same name may well be."""
    taken, counts, found = {one_line(one.name) for one in scalars}, Counter[str](), []
    for one in scalars:
        name = first = one_line(one.name)
        counts[first] += 1
        if counts[first] > 1:
            while (name := f"{first}.{counts[first]}") in taken:
                counts[first] += 1
        found.append(replace(one, name=name))
    return found


def _stepping_sources(window: Window, x: Tensor, name: str) -> dict[str, str]:
    require_translatable(window, 0, "an FMU")
    channels = sum(one.layout.channels for one in window.surrogate.operator.sources)
    inputs = {"x": x[:1], "drives": x.new_zeros(1 + window.readings, 1 + channels)}
    inputs |= {"state": x.new_zeros(window.state), "is_first": x.new_zeros(1)}
    outputs = "after", "outputs", "outside_prior"
    program = translated(window, inputs, outputs, {"advance": outputs})
    return {f"{name}.{suffix}": filled(f"window.{suffix}", name=name, program=program, mark=MARK) for suffix in "ch"}


class _Instance:
    """The few calls of a host that the check of an export needs."""

    def __init__(self, library: ctypes.CDLL, handle: ctypes.c_void_p, scalars: list[Scalar]) -> None:
        self._library, self._handle, self._scalars = library, handle, scalars

    def call(self, function: str, *arguments: Any) -> None:
        if getattr(self._library, f"fmi2{function}")(self._handle, *arguments):
            raise ValueError(f"The FMU failed at fmi2{function}, so it was not written.")

    def exchange(self, verb: str, number: int, value: float = 0) -> float:
        kind = self._scalars[number].kind.replace("Enumeration", "Integer")
        held = ctypes.c_double(value) if kind == "Real" else ctypes.c_int(int(value))
        self.call(verb + kind, ctypes.byref(ctypes.c_uint(number)), ctypes.c_size_t(1), ctypes.byref(held))
        return held.value

    def outputs(self) -> list[float]:
        return [self.exchange("Get", number) for number, one in enumerate(self._scalars) if one.causality == "output"]


@contextmanager
def _instance(library: ctypes.CDLL, guid: str, scalars: list[Scalar], x: Tensor) -> Iterator[_Instance]:
    """One that is ready to step, with the entries of the flat input `x`."""
    library.fmi2Instantiate.restype = ctypes.c_void_p
    handle = ctypes.c_void_p(library.fmi2Instantiate(b"check", 1, guid.encode(), None, None, 0, 0))
    try:
        instance = _Instance(library, handle, scalars)
        for number, one in enumerate(scalars):
            if one.causality != "output" and one.index >= 0:
                instance.exchange("Set", number, one.value_in(x))
        instance.call("ExitInitializationMode")
        yield instance
    finally:
        library.fmi2FreeInstance(handle)


def _check_values(start: Any, scalars: list[Scalar], contents: Contents, x: Tensor) -> None:
    rows, m = [], len(contents.surrogate.basis)
    for row in x:
        with start(row) as instance:
            rows.append(instance.outputs())
    found = x.new_tensor(rows)
    contents.require_same(x, found[:, :m], found[:, m] if contents.coverage else x[:, 0] * torch.nan, found[:, -1])


def _check_steps(start: Any, scalars: list[Scalar], window: Window, x: Tensor) -> None:
    """The drives of the typical inputs, which are repeated if they are too short, and all their constants."""
    numbers, found, wanted = [number for number, one in enumerate(scalars) if one.causality == "input"], [], []
    ticks = torch.arange(1 + CHECKED_WINDOWS * window.readings)
    for row in x:
        series = (one.of(row[None])[0, ticks % one.layout.count] for one in window.surrogate.operator.sources)
        drives = torch.cat([*series, x.new_zeros(len(ticks), 1)], 1)
        wanted.append(window.whole(row[None], drives))
        with start(row) as instance:
            for tick, values in enumerate(drives.tolist()):
                for number, value in zip(numbers, values, strict=False):
                    instance.exchange("Set", number, value)
                found += [instance.outputs()[:-1]] if tick and not tick % window.readings else []
                instance.call(
                    "DoStep", *map(ctypes.c_double, (window.first + tick * window.spacing, window.spacing)), 1
                )
    require_close(x.new_tensor(found), torch.cat(wanted), x.dtype)
