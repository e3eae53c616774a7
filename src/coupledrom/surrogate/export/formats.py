"""The format that a path's suffix picks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from coupledrom._warnings import quiet
from coupledrom.surrogate.description import usual_coverage
from coupledrom.surrogate.export.c_files import write_c
from coupledrom.surrogate.export.contents import Contents
from coupledrom.surrogate.export.fmu import write_fmu
from coupledrom.surrogate.export.graphs import needs_float64, write_graph
from coupledrom.surrogate.statements import MapWithErrors

COMPILED = {".c": write_c, ".fmu": write_fmu}


def export(
    model: MapWithErrors, path: Path, dtype: torch.dtype | None, coverage: float | None, metadata: Mapping[str, Any]
) -> None:
    """`Surrogate.export` for a frozen `model` on the CPU."""
    suffix, x = path.suffix.lower(), model.typical_inputs()
    if suffix not in (*COMPILED, ".onnx", ".pt2"):
        raise ValueError(f"The suffix picks the format, and must be .c, .fmu, .onnx or .pt2, but the path is {path}.")
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    if suffix in COMPILED and dtype == torch.float32:
        raise ValueError(f"A {suffix} file takes and gives doubles. Leave dtype out.")
    with quiet("torch.onnx", "torch.export", "onnxscript", "onnx_ir"):
        if suffix in COMPILED:
            contents = Contents(model, True, usual_coverage(model) if coverage is None else coverage)
            COMPILED[suffix](contents.eval(), x, path)
            return
        dtype = dtype or (torch.float64 if needs_float64(x) or needs_float64(model.values(x)) else model.basis.dtype)
        write_graph(Contents(model, coverage is not None, coverage).eval(), x.to(dtype), path, metadata)
