"""A surrogate as one C file and its header."""

import ctypes
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from coupledrom._files import atomic_path
from coupledrom._warnings import warn
from coupledrom.surrogate.description import bar_statement, error_statement, variables_of
from coupledrom.surrogate.export.compiling import NO_COMPILER, built, compiler, filled, identifier_of
from coupledrom.surrogate.export.contents import CHECKS, Contents
from coupledrom.surrogate.export.translation import Program, require_translatable, translated

MARK = "Written by coupledrom"
# The stack of a thread on Windows.
SMALL_STACK = 2**20


def write_c(contents: Contents, x: Tensor, path: Path) -> None:
    """Write `path` and its header, once they have been run at the typical inputs `x`."""
    name, header = identifier_of(path), path.with_suffix(".h")
    if header.exists() and MARK.encode() not in header.read_bytes():
        raise ValueError(f"The export would replace {header}, which is no header of ours. Give it another name.")
    sources, program = c_sources(contents, x, path.stem, name, "C")
    if command := compiler():
        with built(sources, command) as (library, _):
            contents.require_same(x, *_run(getattr(library, f"{name}_evaluate"), contents, x, program))
    else:
        warn(f"{path.name} has not been run and compared, since {NO_COMPILER}.")
    with atomic_path(path) as first, atomic_path(header) as second:
        for scratch, text in zip((first, second), sources.values(), strict=True):
            scratch.write_text(text, "utf-8")
    if program.work_bytes > SMALL_STACK:
        warn(
            f"{name}_predict takes {program.work_bytes / 2**20:.1f} MB of stack, which is more than many threads have. "
            f"{name}_evaluate works in memory of your own."
        )


def c_sources(contents: Contents, x: Tensor, stem: str, name: str, form: str) -> tuple[dict[str, str], Program]:
    """The source and the header by their file names, and the program in them. Their functions begin with `name`."""
    model, outputs = contents.surrogate, ("y", *CHECKS)
    require_translatable(model, model.steps, form)
    program = translated(contents, {"x": x[:1].flatten(1)}, outputs, {one: [one] for one in outputs})
    sides = {f"{side}s": variables_of(model, side) for side in ("input", "output")}
    about = {"mark": MARK, "error": error_statement(model), "bar": bar_statement(model, contents.coverage)}
    values = {"name": name, "stem": stem, "program": program} | sides | about
    return {f"{stem}.{suffix}": filled(f"surrogate.{suffix}", **values) for suffix in "ch"}, program


def _run(evaluate: Any, contents: Contents, x: Tensor, program: Program) -> tuple[Tensor, ...]:
    work, n = x.new_empty(program.work_bytes // 8 + 1), len(x)
    results = x.new_empty(n, len(contents.surrogate.basis)), x.new_empty(n), torch.empty(n, dtype=torch.int32)
    for row in zip(x.contiguous(), *results, strict=True):
        evaluate(*(ctypes.c_void_p(one.data_ptr()) for one in (work, *row)))
    return results
