"""Export to ONNX and to `torch.export`. A file is kept only if running it gives the surrogate's numbers."""

import json
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from coupledrom._arrays import ordinary_mode
from coupledrom._files import PathLike, atomic_path, to_json
from coupledrom._parts import Part, Parts
from coupledrom._warnings import quiet

VERSION = 1
# Past this ratio of offset to spread, float32 keeps fewer than four digits of the spread.
LARGE_OFFSET = 1e3
TOLERANCE = 1e-4

Run = Callable[..., Sequence[Tensor]]


class _ByPart(nn.Module):
    """`model` with an argument for each part of its input, and a result for each part of its output."""

    def __init__(self, model: nn.Module, parts: tuple[Parts | None, Parts | None], dtype: torch.dtype) -> None:
        super().__init__()
        self.model, (self._inputs, self._outputs), self._dtype = model, parts, dtype
        self.is_plain = not any(parts)
        self.names = tuple(list(one.slices) if one else [name] for one, name in zip(parts, "xy", strict=True))

    def arguments(self, x: Tensor) -> tuple[Tensor, ...]:
        """Those for a batch of whole inputs."""
        return tuple(one.clone() for one in (self._inputs.split(x).values() if self._inputs else [x]))

    def forward(self, *arguments: Tensor) -> Any:
        x = arguments[0]
        if self._inputs is not None:
            x = torch.cat([self._entries(*pair) for pair in zip(self._inputs, arguments, strict=True)], 1)
        return self.model(x) if self._outputs is None else self._outputs.split(self.model(x))

    def _entries(self, part: Part, value: Tensor) -> Tensor:
        if not part.labels:
            return value.reshape(-1, part.size).to(self._dtype)
        chosen = (value[:, None] == torch.arange(part.size)).to(self._dtype)
        # A graph cannot raise an error, so an index that is out of range gives NaN.
        return chosen / chosen.sum(1, keepdim=True)


@ordinary_mode()
def export(
    model: nn.Module,
    x: Tensor,
    parts: tuple[Parts | None, Parts | None],
    metadata: Mapping[str, Any],
    path: PathLike,
    dtype: torch.dtype,
) -> None:
    """Write `model`, with inputs and outputs of `dtype` and these `parts`, and check the file on the typical `x`."""
    writers = {".onnx": _write_onnx, ".pt2": _write_pt2}
    if (writer := writers.get(Path(path).suffix.lower())) is None:
        raise ValueError(f"The suffix picks the format, and must be .onnx or .pt2, but the path is {path}.")
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    x, texts = x.to(dtype), {name: to_json(value) for name, value in {**metadata, "version": VERSION}.items()}
    by_part, expected = _ByPart(model, parts, dtype).eval(), model(x).double().flatten(1)
    with atomic_path(path) as scratch, quiet("torch.onnx", "torch.export", "onnxscript", "onnx_ir"):
        run = writer(by_part, by_part.arguments(x[:2]), scratch, texts)

        def flat(rows: Tensor) -> Tensor:
            return torch.cat([one.reshape(len(one), -1) for one in run(*by_part.arguments(rows))], 1)

        for found in (flat(x), torch.cat([flat(row) for row in x.split(1)])):
            for place in parts[1].slices.values() if parts[1] else [slice(None)]:
                wanted = expected[:, place]
                allowed = TOLERANCE * (wanted - wanted.mean(0)).norm() + 8 * torch.finfo(dtype).eps * wanted.norm()
                if found.shape != expected.shape or not (found[:, place] - wanted).norm() <= allowed:
                    raise ValueError(
                        "The exported file does not give the surrogate's outputs, so it was not written. Does the "
                        "network branch on its input or its batch size?"
                    )


def needs_float64(values: Tensor) -> bool:
    """Whether an entry of the batch `values` has an offset so large that float32 would lose its spread."""
    spread = values.std(0)
    return bool(((values.mean(0).abs() > LARGE_OFFSET * spread) & (spread > 0)).any())


def _write_onnx(model: _ByPart, example: tuple[Tensor, ...], path: Path, metadata: dict[str, str]) -> Run:
    if missing := [name for name in ("onnx", "onnxscript", "onnxruntime") if find_spec(name) is None]:
        raise ValueError(f"ONNX export needs more packages: pip install {' '.join(missing)}")
    import onnxruntime

    inputs, outputs = model.names
    # The names in a graph must differ, and a part may be both an input and an output.
    outputs = [f"{name}.out" if name in inputs else name for name in outputs]
    program = torch.onnx.export(_traced(model, example), input_names=inputs, output_names=outputs, verbose=False)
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

    def run(*arguments: Tensor) -> list[Tensor]:
        feed = {name: one.numpy() for name, one in zip(inputs, arguments, strict=True)}
        return list(map(torch.from_numpy, session.run(None, feed)))

    return run


def _write_pt2(model: _ByPart, example: tuple[Tensor, ...], path: Path, metadata: dict[str, str]) -> Run:
    text = json.dumps({name: json.loads(value) for name, value in metadata.items()})
    program = _traced(model, example)
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            # These hold the paths of this machine.
            node.meta = {name: value for name, value in node.meta.items() if name not in ("stack_trace", "from_node")}
    torch.export.save(program, path, extra_files={"coupledrom.json": text})
    loaded = torch.export.load(path).module()
    return lambda *arguments: list(y.values()) if isinstance(y := loaded(*arguments), dict) else [y]


def _traced(model: _ByPart, example: tuple[Tensor, ...]) -> "torch.export.ExportedProgram":
    batch = {0: torch.export.Dim("batch")}
    try:
        # A plain model keeps its one argument, which is named x.
        if model.is_plain:
            return torch.export.export(model.model, example, dynamic_shapes=(batch,))
        return torch.export.export(model, example, dynamic_shapes=((batch,) * len(example),))
    except RuntimeError as error:
        raise ValueError(f"torch.export cannot trace the network: {str(error).splitlines()[0]}") from error
