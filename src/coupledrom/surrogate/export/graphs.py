"""A surrogate as an ONNX or a `torch.export` graph, for any batch size."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from coupledrom._files import atomic_path, to_json
from coupledrom.surrogate.export.contents import CHECKS, Contents

VERSION = 1
# Past this ratio of offset to spread, float32 keeps fewer than four digits of the spread.
LARGE_OFFSET = 1e3

Run = Callable[..., Sequence[Tensor]]


class _ByPart(nn.Module):
    """`model` with an argument for each part of its input, and a result for each part of its output."""

    def __init__(self, model: Contents, dtype: torch.dtype) -> None:
        super().__init__()
        parts = model.surrogate.input_parts, model.surrogate.output_parts
        self.model, (self._inputs, self._outputs), self._dtype = model, parts, dtype
        self.is_plain = not any(parts)
        self.names = tuple(list(one.slices) if one else [name] for one, name in zip(parts, "xy", strict=True))
        for name in CHECKS * model.checked:
            self.names[1].append(f"{name}_" if any(name in side for side in self.names) else name)
        # torch 2.9 cannot export *arguments that share a batch size, so each gets a name.
        named = [Parameter(f"arguments_{k}", Parameter.POSITIONAL_OR_KEYWORD) for k in range(len(self.names[0]))]
        self.forward = partial(self._predict)
        self.forward.__signature__ = Signature(named)  # type: ignore[attr-defined]

    def arguments(self, x: Tensor) -> tuple[Tensor, ...]:
        """Those for a batch of whole inputs."""
        return tuple(one.clone() for one in (self._inputs.split(x).values() if self._inputs else [x]))

    def _predict(self, *arguments: Tensor) -> Any:
        x = arguments[0]
        if self._inputs is not None:
            pairs = zip(self._inputs, arguments, strict=True)
            x = torch.cat([part.from_numbers(value, self._dtype) for part, value in pairs], 1)
        if self._outputs is None:
            return self.model(x)
        y, *checks = self.model(x) if self.model.checked else (self.model(x),)
        return dict(zip(self.names[1], [*self._outputs.split(y).values(), *checks], strict=True))


def write_graph(contents: Contents, x: Tensor, path: Path, metadata: Mapping[str, Any]) -> None:
    """Write `path` with inputs and outputs in the dtype of the typical inputs `x`, once it has been run at those."""
    texts = {name: to_json(value) for name, value in {**metadata, "version": VERSION}.items()}
    by_part, writer = _ByPart(contents, x.dtype).eval(), _write_onnx if path.suffix.lower() == ".onnx" else _write_pt2
    with atomic_path(path) as scratch:
        run = writer(by_part, by_part.arguments(x[:2]), scratch, texts)
        one_by_one = zip(*(run(*by_part.arguments(row)) for row in x.split(1)), strict=True)
        for found in (run(*by_part.arguments(x)), list(map(torch.cat, one_by_one))):
            count = len(found) - len(CHECKS) * contents.checked
            contents.require_same(x, torch.cat([one.reshape(len(one), -1) for one in found[:count]], 1), *found[count:])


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

    def run(*arguments: Tensor) -> Sequence[Tensor]:
        found = loaded(*arguments)
        return [found] if isinstance(found, Tensor) else list(found.values()) if isinstance(found, dict) else found

    return run


def _traced(model: _ByPart, example: tuple[Tensor, ...]) -> "torch.export.ExportedProgram":
    batch = {0: torch.export.Dim("batch")}
    # A plain model keeps its one argument, which is named x.
    return traced(model.model if model.is_plain else model, example, (batch,) * len(example))


def traced(model: nn.Module, example: tuple[Tensor, ...], dynamic_shapes: Any) -> "torch.export.ExportedProgram":
    """`torch.export.export`, with an error that a user can read."""
    try:
        return torch.export.export(model, example, dynamic_shapes=dynamic_shapes)
    except RuntimeError as error:
        raise ValueError(f"torch.export cannot trace the network: {str(error).splitlines()[0]}") from error
