"""The surrogate as users hold it: a map with its errors, which can be moved to other nodes, saved and exported."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from coupledrom._arrays import ArrayLike, narrow_dtype, ordinary_mode
from coupledrom._files import PathLike, with_prefix, write_container
from coupledrom.meshes.mesh import Meshes, pack_meshes
from coupledrom.reduction import Bounds
from coupledrom.surrogate.field_path import FieldPath
from coupledrom.surrogate.layouts import describe
from coupledrom.surrogate.mapping import Interface
from coupledrom.surrogate.moved import SIDES, MovedMap
from coupledrom.surrogate.points import values_at
from coupledrom.surrogate.statements import MapWithErrors

VERSION = 3


class Surrogate(MapWithErrors):
    """Physical inputs in, physical outputs out. `fit`, `build_surrogate` and `load` make one.

    Attributes:
        network: Maps scaled reduced inputs, (n, r), to what the linear path leaves of the outputs, (n, s).
        operator: The path between whole fields that is added to that, or None. Its own `network` has the weights.
        basis: V, (m, s).
        bounds: Those of the reduction. The upper ones hold for the best surrogate on these bases, not for this one.
            With an operator, the lower one is 0.
        input_mesh: Where the input lies, or None. For parts, a dict.
        input_parts: The `Parts` of the input, or None. `output_parts` are those of the output.
        output_mesh: Where the output lies, or None.
        report: The `FitReport`, once it is trained. An audit replaces it.
        log_outputs: A mask of the outputs that are predicted through their logarithms, or None. Errors and radii
            are on that scale, unless `learn` chose it unasked.
    """

    def __init__(self, tensors: dict[str, Tensor], network: nn.Module, interface: Interface, bounds: Bounds) -> None:
        super().__init__(tensors, network, interface, bounds)
        self.operator: FieldPath | None = None

    @property
    def regressor(self) -> nn.Module:
        """The network that tells which family it is of."""
        return self.network

    def state_bounds(self, bounds: Bounds) -> None:
        """Take `bounds` as those of its bases."""
        self.bounds = bounds

    @ordinary_mode()
    def at(self, x: ArrayLike, points: Any) -> Any:
        """The outputs, (n, points, ...), at any `points`, where the output is a `Field` or lies on a mesh.

        Args:
            x: A batch of inputs, or one.
            points: (k,), (k, 2) or (k, 3), as physical positions. With a first axis more, each input has its own. For
                parts, a dict gives those of the parts that are wanted, and otherwise every field gets the same.
        """
        rows, batch = self._rows(x)
        self._warn_of_inputs(rows.detach(), narrow_dtype(x))
        return values_at(self, rows.detach(), batch, points)

    @ordinary_mode()
    def on(self, input_mesh: Meshes | None = None, output_mesh: Meshes | None = None) -> "Surrogate":
        """The same map between fields on other nodes of the same domain. None keeps a side as it is.

        Fields are interpolated to and from the nodes that it was trained on, so a finer mesh shows no new detail. A
        coordinate network is evaluated at the new points, and a recurrent one at the new times, which may go on for
        longer. The result has no report and no error bars until it is audited.
        """
        meshes = {side: mesh for side, mesh in (("input", input_mesh), ("output", output_mesh)) if mesh is not None}
        source = self.for_evaluation(self.basis.device)
        return MovedSurrogate(source, meshes).eval() if meshes else source

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, atomically."""
        write_container(path, "surrogate", VERSION, *self.pack())

    @ordinary_mode()
    def export(self, path: PathLike, dtype: torch.dtype | None = None, *, error_bar: float | None = None) -> None:
        """Write a file that runs without this package, and check it by running it.

        ONNX and `torch.export` take any batch size. Each named part is an input or an output of theirs, and an integer
        or the index of a choice is int64. C and an FMU take one input, in float64.

        Args:
            path: Its suffix picks the format: .onnx, .pt2, .c, which gets a header beside it, or .fmu.
            dtype: That of a graph's input and output. By default float32, unless the surrogate is float64 or
                an offset is so large that float32 would lose the spread.
            error_bar: A coverage, such as 0.9. With it, a graph has the further outputs `error_bar` and
                `outside_prior`. C always has them, by default at 0.9, and so does an FMU that does not step.
        """
        # Loading a surrogate need not import what writes one.
        from coupledrom.surrogate.export.formats import export

        metadata = self._interface | {
            "bounds": asdict(self.bounds),
            "validation_error": self.report and self.report.error,
            "error_upper": self.report and self.report.error_upper,
            "error_method": self.report and self.report.method,
            "error_scale": self.error_scale.name,
            "radius_90": self.errors.usual_radius,
            "error_bar_coverage": error_bar,
        }
        export(self.for_evaluation(torch.device("cpu")), Path(path), dtype, error_bar, metadata)

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Everything that `unpack` needs, as tensors and plain values."""
        measured, report = self._packed_errors()
        points, meshes = pack_meshes({"input_mesh": self.input_mesh, "output_mesh": self.output_mesh})
        info = {
            "interface": self._interface,
            "meshes": meshes,
            "network": describe(self.network),
            "operator": self.operator and self.operator.describe(),
            "bounds": asdict(self.bounds),
            "report": report,
        }
        tensors = self.state_dict() | measured | points
        tensors |= {} if self._prior_draws is None else {"prior_draws": self._prior_draws}
        tensors |= {} if self.physical_norm is None else with_prefix("physical_norm", self.physical_norm.state)
        return tensors | with_prefix("norm", self.norm.state) | {"seen": self._seen}, info

    @property
    def _interface(self) -> dict[str, Any]:
        about = {name: getattr(self, name) for name in ("input_shape", "output_shape", "input_names", "output_names")}
        for side in SIDES:
            if parts := getattr(self, f"{side}_parts"):
                about |= {f"{side}_names": None, f"{side}_parts": parts.describe()}
        return about


class MovedSurrogate(MovedMap, Surrogate):
    """What `Surrogate.on` gives."""

    source: Surrogate

    @property
    def operator(self) -> FieldPath | None:  # type: ignore[override]
        return self.source.operator

    def on(self, input_mesh: Meshes | None = None, output_mesh: Meshes | None = None) -> Surrogate:
        def updated(old: Meshes | None, new: Meshes | None) -> Meshes | None:
            return {**old, **new} if isinstance(old, Mapping) and isinstance(new, Mapping) else new or old

        return self.source.on(*map(updated, map(self._meshes.get, SIDES), (input_mesh, output_mesh)))

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        (tensors, info), (points, meshes) = self.source.pack(), pack_meshes(self._meshes)
        measured, report = self._packed_errors()
        own = with_prefix("mesh", points) | measured
        return tensors | with_prefix("moved", own), info | {"moved": {"meshes": meshes, "report": report}}
