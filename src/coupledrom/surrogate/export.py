"""Export to ONNX and to `torch.export`. A file is kept only if running it gives the surrogate's numbers."""

import copy
import json
from collections.abc import Callable
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom._files import PathLike, atomic_path, to_json
from coupledrom._warnings import quiet

if TYPE_CHECKING:
    from coupledrom.surrogate.model import Surrogate

VERSION = 1
# Past this ratio of offset to spread, float32 keeps fewer than four digits of the spread.
LARGE_OFFSET = 1e3
TOLERANCE = 1e-4

Run = Callable[[Tensor], Tensor]


@ordinary_mode()
def export(surrogate: "Surrogate", path: PathLike, dtype: torch.dtype | None) -> None:
    """See `Surrogate.export`."""
    writers = {".onnx": _write_onnx, ".pt2": _write_pt2}
    if (writer := writers.get(Path(path).suffix.lower())) is None:
        raise ValueError(f"The suffix picks the format, and must be .onnx or .pt2, but the path is {path}.")
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    model = copy.deepcopy(surrogate).cpu().eval().requires_grad_(False)
    x = model.encoder.mean.add_to(model.errors.examples.double()).reshape(-1, *model.input_shape)
    if dtype is None:
        dtype = torch.float64 if _has_large_offset(x) or _has_large_offset(model(x)) else model.basis.dtype
    x = x.to(dtype)
    with atomic_path(path) as scratch, quiet("torch.onnx", "torch.export", "onnxscript", "onnx_ir"):
        run = writer(model, x[:2].clone(), scratch, _metadata(model))
        expected = model(x).double()
        allowed = TOLERANCE * (expected - expected.mean(0)).norm() + 8 * torch.finfo(dtype).eps * expected.norm()
        for found in (run(x), torch.cat([run(row) for row in x.split(1)])):
            if found.shape != expected.shape or not (found - expected).norm() <= allowed:
                raise ValueError(
                    "The exported file does not give the surrogate's outputs, so it was not written. Does the "
                    "network branch on its input or its batch size?"
                )


def _has_large_offset(values: Tensor) -> bool:
    spread = values.std(0)
    return bool(((values.mean(0).abs() > LARGE_OFFSET * spread) & (spread > 0)).any())


def _metadata(model: "Surrogate") -> dict[str, str]:
    entries = model.pack()[1]["interface"] | {
        "version": VERSION,
        "bounds": asdict(model.bounds),
        "validation_error": model.report and model.report.error,
        "radius_90": model.errors.usual_radius,
    }
    return {name: to_json(value) for name, value in entries.items()}


def _write_onnx(model: "Surrogate", example: Tensor, path: Path, metadata: dict[str, str]) -> Run:
    if missing := [name for name in ("onnx", "onnxscript", "onnxruntime") if find_spec(name) is None]:
        raise ValueError(f"ONNX export needs more packages: pip install {' '.join(missing)}")
    import onnxruntime

    program = torch.onnx.export(_traced(model, example), input_names=["x"], output_names=["y"], verbose=False)
    assert program is not None
    program.rename_axes({str(program.model.graph.inputs[0].shape[0]): "batch"})  # type: ignore[index]
    program.model.metadata_props.update(metadata)
    for node in program.model.graph:
        node.metadata_props.clear()  # These hold stack traces, with the paths of this machine.
    program.save(path, external_data=False)
    try:
        session = onnxruntime.InferenceSession(str(path), providers=["CPUExecutionProvider"])
    except Exception as error:
        raise ValueError(f"onnxruntime cannot run the network ({error}). Try .float() on it, or .pt2.") from error
    return lambda x: torch.from_numpy(session.run(None, {"x": x.numpy()})[0])


def _write_pt2(model: "Surrogate", example: Tensor, path: Path, metadata: dict[str, str]) -> Run:
    text = json.dumps({name: json.loads(value) for name, value in metadata.items()})
    torch.export.save(_traced(model, example), path, extra_files={"coupledrom.json": text})
    return torch.export.load(path).module()


def _traced(model: "Surrogate", example: Tensor) -> torch.export.ExportedProgram:
    try:
        return torch.export.export(model, (example,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    except RuntimeError as error:
        raise ValueError(f"torch.export cannot trace the network: {str(error).splitlines()[0]}") from error
