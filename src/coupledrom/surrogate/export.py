"""Export to ONNX and to `torch.export`. A file is kept only if running it gives the surrogate's numbers."""

import json
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from coupledrom._arrays import ordinary_mode
from coupledrom._files import PathLike, atomic_path, to_json
from coupledrom._warnings import quiet

VERSION = 1
# Past this ratio of offset to spread, float32 keeps fewer than four digits of the spread.
LARGE_OFFSET = 1e3
TOLERANCE = 1e-4

Run = Callable[[Tensor], Tensor]


@ordinary_mode()
def export(model: nn.Module, x: Tensor, metadata: Mapping[str, Any], path: PathLike, dtype: torch.dtype) -> None:
    """Write `model`, with inputs and outputs of `dtype`, and check the file on the typical inputs `x`."""
    writers = {".onnx": _write_onnx, ".pt2": _write_pt2}
    if (writer := writers.get(Path(path).suffix.lower())) is None:
        raise ValueError(f"The suffix picks the format, and must be .onnx or .pt2, but the path is {path}.")
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    x, texts = x.to(dtype), {name: to_json(value) for name, value in {**metadata, "version": VERSION}.items()}
    with atomic_path(path) as scratch, quiet("torch.onnx", "torch.export", "onnxscript", "onnx_ir"):
        run = writer(model, x[:2].clone(), scratch, texts)
        expected = model(x).double()
        allowed = TOLERANCE * (expected - expected.mean(0)).norm() + 8 * torch.finfo(dtype).eps * expected.norm()
        for found in (run(x), torch.cat([run(row) for row in x.split(1)])):
            if found.shape != expected.shape or not (found - expected).norm() <= allowed:
                raise ValueError(
                    "The exported file does not give the surrogate's outputs, so it was not written. Does the "
                    "network branch on its input or its batch size?"
                )


def needs_float64(values: Tensor) -> bool:
    """Whether an entry of the batch `values` has an offset so large that float32 would lose its spread."""
    spread = values.std(0)
    return bool(((values.mean(0).abs() > LARGE_OFFSET * spread) & (spread > 0)).any())


def _write_onnx(model: nn.Module, example: Tensor, path: Path, metadata: dict[str, str]) -> Run:
    if missing := [name for name in ("onnx", "onnxscript", "onnxruntime") if find_spec(name) is None]:
        raise ValueError(f"ONNX export needs more packages: pip install {' '.join(missing)}")
    import onnxruntime

    program = torch.onnx.export(_traced(model, example), input_names=["x"], output_names=["y"], verbose=False)
    assert program is not None
    for end in (*program.model.graph.inputs, *program.model.graph.outputs):
        assert end.shape is not None
        end.shape = type(end.shape)(["batch", *end.shape[1:]])
    program.model.metadata_props.update(metadata)
    for node in program.model.graph:
        node.metadata_props.clear()  # These hold stack traces, with the paths of this machine.
    program.save(path, external_data=False)
    try:
        session = onnxruntime.InferenceSession(str(path), providers=["CPUExecutionProvider"])
    except Exception as error:
        raise ValueError(f"onnxruntime cannot run the network ({error}). Try .float() on it, or .pt2.") from error
    return lambda x: torch.from_numpy(session.run(None, {"x": x.numpy()})[0])


def _write_pt2(model: nn.Module, example: Tensor, path: Path, metadata: dict[str, str]) -> Run:
    text = json.dumps({name: json.loads(value) for name, value in metadata.items()})
    program = _traced(model, example)
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            # These hold the paths of this machine.
            node.meta = {name: value for name, value in node.meta.items() if name not in ("stack_trace", "from_node")}
    torch.export.save(program, path, extra_files={"coupledrom.json": text})
    return torch.export.load(path).module()


def _traced(model: nn.Module, example: Tensor) -> "torch.export.ExportedProgram":
    try:
        return torch.export.export(model, (example,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    except RuntimeError as error:
        raise ValueError(f"torch.export cannot trace the network: {str(error).splitlines()[0]}") from error
