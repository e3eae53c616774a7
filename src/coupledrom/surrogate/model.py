"""The surrogate x -> V g(U^T z) + mean, with g a linear path beside a guarded network, and perhaps plus an operator."""

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from coupledrom._arrays import ArrayLike, as_rows, as_tensor, ordinary_mode
from coupledrom._blocks import block_size
from coupledrom._files import PathLike, read_container, under_prefix, with_prefix, write_container
from coupledrom._names import by_name, dataframe, numbered
from coupledrom.meshes.mesh import Mesh, pack_meshes, unpack_meshes
from coupledrom.priors import Encoder, Prior, PriorSignature
from coupledrom.priors.encoder import Offset
from coupledrom.reduction import Bounds, OutputNorm
from coupledrom.reduction.result import count_shared, signature_of
from coupledrom.sampling import Samples
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate import error_bars, guard
from coupledrom.surrogate.errors import ErrorModel, ErrorScale
from coupledrom.surrogate.export import export, needs_float64
from coupledrom.surrogate.field_path import FieldPath
from coupledrom.surrogate.jacobian import FactoredJacobian, FullJacobian
from coupledrom.surrogate.kernel_network import DRAWS, KernelNetwork
from coupledrom.surrogate.layouts import describe, rebuild
from coupledrom.surrogate.networks import MEMBERS, GatedNetwork
from coupledrom.surrogate.precision import call_widened, widest_dtype
from coupledrom.surrogate.report import FitReport

VERSION = 2
# An operator is slow beside a dense network, so it is looked at on free draws of about this many nodes in all.
FREE_NODES = 2**20


@dataclass(frozen=True)
class Interface:
    """The shapes of one input and one output, and their names and meshes if there are any."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None
    input_mesh: Mesh | None = None
    output_mesh: Mesh | None = None


class Surrogate(nn.Module):
    """Physical inputs in, physical outputs out. `fit`, `build_surrogate` and `load` make one.

    Attributes:
        network: Maps scaled reduced inputs, (n, r), to what the linear path leaves of the outputs, (n, s).
        operator: The path between whole fields that is added to that, or None. Its own `network` has the weights.
        basis: V, (m, s).
        bounds: Those of the reduction. The upper ones hold for the best surrogate on these bases, not for this one.
            With an operator, the lower one is 0.
        input_mesh: Where the input lies, or None.
        output_mesh: Where the output lies, or None.
        report: The `FitReport`, once it is trained. An audit replaces it.
        log_outputs: A mask of the outputs that are predicted through their logarithms, or None. Errors and radii
            are on that scale, unless `learn` chose it unasked.
    """

    basis: Tensor
    linear: Tensor
    intercept: Tensor
    feature_scale: Tensor
    network_scale: Tensor
    log_outputs: Tensor | None
    input_limits: Tensor | None
    output_limit: Tensor | None

    def __init__(
        self,
        tensors: dict[str, Tensor],
        network: nn.Module,
        interface: Interface,
        bounds: Bounds,
        operator: FieldPath | None = None,
    ) -> None:
        super().__init__()
        self.encoder = Encoder.from_state(under_prefix("encoder", tensors))
        self.mean = Offset(tensors["mean.high"])
        self.mean.load_state_dict(under_prefix("mean", tensors))
        for name in ("basis", "linear", "intercept", "feature_scale", "network_scale"):
            self.register_buffer(name, tensors[name])
        for name in ("log_outputs", "input_limits", "output_limit"):
            self.register_buffer(name, tensors.get(name))
        self.network, self.operator, self.errors = network, operator, ErrorModel(under_prefix("errors", tensors))
        # These stay float64, whatever the module is cast to.
        self.norm, self._seen = OutputNorm(under_prefix("norm", tensors)), tensors["seen"]
        self._prior_draws = tensors.get("prior_draws")
        physical = under_prefix("physical_norm", tensors)
        # With this, errors are stated for the physical outputs, whatever scale they are predicted on.
        self.physical_norm = OutputNorm(physical) if physical else None
        self.input_shape, self.output_shape = interface.input_shape, interface.output_shape
        self.input_names, self.output_names = interface.input_names, interface.output_names
        self.input_mesh, self.output_mesh = interface.input_mesh, interface.output_mesh
        self.bounds = bounds if operator is None else replace(bounds, lower=0.0, lower_stderr=0.0, raw_lower=0.0)
        self.report: FitReport | None = None

    def forward(self, x: ArrayLike) -> Tensor:
        """The outputs, (..., *output_shape), at inputs (..., *input_shape). Float64 inputs are computed in float64.

        An operator does so for up to 32 inputs at once, and otherwise stays in the dtype of its weights. A DataFrame, a
        Series or a dict is matched to the inputs by name.
        """
        rows, batch = self._rows(x)
        return from_log_scale(self._on_own_scale(rows), self.log_outputs).reshape(*batch, *self.output_shape)

    def predict_dataframe(self, x: ArrayLike) -> Any:
        """The outputs as a pandas DataFrame with a row for each input, under the index of `x` if that is one too."""
        y = self(x).detach().reshape(-1, len(self.basis)).cpu().numpy()
        index = x.index if hasattr(x, "iloc") and np.ndim(x) == 2 else None  # type: ignore[union-attr,arg-type]
        return dataframe(y, index, columns=numbered(self.output_names, len(self.basis), "y"))

    @property
    def members(self) -> int:
        """How many networks the prediction is the mean of."""
        if isinstance(self.network, KernelNetwork):
            return 2 * DRAWS
        return MEMBERS if isinstance(self.network, GatedNetwork) and self.operator is None else 1

    @property
    def is_low_rank(self) -> bool:
        """Whether `features`, `coefficients` and `basis` are all there is to it."""
        return self.operator is None

    def free_draws(self, most: int, least: int) -> int:
        """How many draws from the prior are worth predicting, between these limits."""
        return most if self.operator is None else block_size(self.operator.nodes, FREE_NODES, least=least, most=most)

    @property
    def error_scale(self) -> ErrorScale:
        """The scale and the norm of the errors and radii that it states."""
        return (
            ErrorScale(self.log_outputs, self.norm)
            if self.physical_norm is None
            else ErrorScale(None, self.physical_norm)
        )

    def features(self, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The reduced inputs, (n, r), of a batch of physical ones."""
        entries = self.entries(x.flatten(1), dtype)
        return entries @ self.encoder.matrix.to(entries.dtype)

    def entries(self, rows: Tensor, dtype: torch.dtype | None) -> Tensor:
        """Flat physical inputs less their mean, or under a gaussianized prior their z."""
        entries = self.encoder.entrywise(rows, dtype)
        return (
            entries if self.input_limits is None else guard.limit_entries(entries, self.input_limits.to(entries.dtype))
        )

    def change(self, entries: Tensor) -> Tensor:
        """The outputs on their own scale less their mean, (n, m), at those `entries`."""
        coefficients = self.coefficients(entries @ self.encoder.matrix.to(entries.dtype))
        change = coefficients @ self.basis.to(coefficients.dtype).T
        return change if self.operator is None else change + self.operator(entries)

    def member_outputs(self, features: Tensor) -> Tensor:
        """The network's members before the guard, (members, n, s), at `features`, (n, r) or (members, n, r)."""
        scaled = features * self.feature_scale
        if self.members > 1:
            return self.network(scaled.expand(self.members, -1, -1))
        return call_widened(self.network, scaled if scaled.ndim == 2 else scaled[0], self.basis.dtype)[None]

    def with_linear_path(self, features: Tensor, outputs: Tensor) -> Tensor:
        """The coefficients along V, from the network's `outputs` at `features`."""
        return features @ self.linear.to(features.dtype) + self.intercept + outputs * self.network_scale

    def coefficients(self, features: Tensor) -> Tensor:
        """g: the output's coefficients along V, (n, s), from the reduced inputs, (n, r). An operator adds to it."""
        if isinstance(self.network, KernelNetwork):
            return self.with_linear_path(features, self.network(features * self.feature_scale))
        # Beside an operator, a network that never joined the training has a scale of 0, and need not be run.
        if self.operator is not None and not (self.training or torch.compiler.is_compiling() or self.network_scale):
            return self.with_linear_path(features, features.new_zeros(()))
        return self.with_linear_path(features, self._guarded(features).mean(0))

    def on_own_scale(self, x: Tensor) -> Tensor:
        """The outputs, (n, m), at a batch of any size, with those of `log_outputs` left as logarithms."""
        parts = x.flatten(1).split(block_size(len(self.basis), most=4096))
        dtype = None if self.operator is None else self.basis.dtype
        return torch.cat([self._on_own_scale(part, dtype) for part in parts])

    def on_error_scale(self, x: Tensor) -> Tensor:
        """The same on the scale of its errors."""
        own = self.on_own_scale(x)
        return own if self.physical_norm is None else from_log_scale(own, self.log_outputs)

    def uncertainty_signs(self, x: Tensor) -> Tensor:
        """The three signs of a large error that `error_bars` describes, (n, 3), at a batch of any size."""
        # Outputs are in units of their deviation, since their squares could overflow in float32.
        signs, deviation = [], math.sqrt(self.bounds.variance)
        for part in x.split(block_size(math.prod(self.input_shape), most=2048)):
            features = self.features(part, self.basis.dtype)
            outputs = self._guarded(features)
            sizes = features * self.feature_scale, self.with_linear_path(features, outputs.mean(0)) / deviation
            if self.operator is not None:
                change = self.change(self.entries(part.flatten(1), self.basis.dtype)).detach().to(self._seen.device)
                sizes = sizes[0], (self.norm.euclidean(change.double()) / deviation).to(features.dtype).to(part.device)
            apart = guard.disagreement(outputs) * (self.network_scale / deviation) ** 2
            signs.append(torch.stack([apart, *(size.square().sum(1) for size in sizes)], 1))
        return torch.cat(signs).to(torch.promote_types(x.dtype, self.basis.dtype))

    def for_evaluation(self, device: torch.device) -> "Surrogate":
        """A frozen copy in eval mode, on `device`."""
        with ordinary_mode():
            return copy.deepcopy(self).to(device).eval().requires_grad_(False)

    def jacobian(self, x: ArrayLike) -> FactoredJacobian:
        """The Jacobians at a batch of inputs, in O(sr) memory each. With an operator, they are found on demand."""
        if not self.is_low_rank:
            return FullJacobian(self, self._rows(x)[0], len(self.basis))
        with ordinary_mode(), torch.enable_grad():
            rows = self._rows(x)[0].detach().clone().requires_grad_()
            entries = self.entries(rows, self.basis.dtype)
            scaling = None if self.encoder.knots is None else torch.autograd.grad(entries.sum(), rows)[0]
            features = (entries.detach() @ self.encoder.matrix).requires_grad_()
            sums = self.coefficients(features).sum(0)
            core = torch.stack([torch.autograd.grad(one, features, retain_graph=True)[0] for one in sums], 1)
            outputs = None if self.log_outputs is None else torch.where(self.log_outputs, self(rows).flatten(1), 1.0)
        scaling, outputs = (None if part is None else part.detach().to(core) for part in (scaling, outputs))
        return FactoredJacobian(self.basis, core, self.encoder.matrix, scaling, outputs)

    @ordinary_mode()
    def relative_error(self, samples: Samples) -> float:
        """sqrt(E||y - prediction||^2 / Tr Cov y) on `samples`, in the output norm and on the scale of its report."""
        y, squares = self._compared(samples.from_prior)
        return math.sqrt(squares.mean() / (self.error_scale.norm.squared(y - y.mean(0)).sum() / (len(y) - 1)))

    @ordinary_mode()
    def calibrate(self, samples: Samples) -> "Surrogate":
        """Take the error bars from `samples`, which must come from the prior and have served nothing else."""
        if shared := count_shared(signature_of(samples), self._seen):
            raise ValueError(
                f"{shared} of these samples built the surrogate, so their errors are too small. Draw fresh ones, "
                "with another seed."
            )
        samples = samples.from_prior
        norms = self._compared(samples)[1].sqrt()
        if self.report is not None and self.report.method == "audit" and self.report.n > len(samples):
            # The audit's runs are more, and aimed, so they size the error bars better.
            self.errors.record_radius(norms, torch.ones_like(norms))
            return self
        signs = self.uncertainty_signs(self._on_device(samples.x)).to(norms)
        scales = self.errors.sign_scales if len(self.errors.sign_scales) else error_bars.sign_scales(signs)
        self.errors.record_bars(norms, signs, scales.to(norms.device), torch.ones_like(norms), fresh=True)
        return self

    def radius(self, coverage: float = 0.9) -> float:
        """One radius that holds the error's norm for the share `coverage` of inputs. Needs `audit` or `calibrate`."""
        return self.errors.radius(coverage)

    def error_bar(self, x: ArrayLike, coverage: float = 0.9) -> Tensor:
        """A radius for each input, wider where the surrogate is less sure.

        The error's norm is within it for the share `coverage` of inputs from the prior. After `fit` it rests on the
        validation runs, and after `audit` or `calibrate` on their fresh ones.
        """
        rows, batch = self._rows(x)
        return self.errors.error_bar(self.uncertainty_signs(rows), coverage).reshape(batch)

    def outside_prior(self, x: ArrayLike) -> Tensor:
        """Whether each input lies far outside the prior, where no error bar holds."""
        rows, batch = self._rows(x)
        centred, (low, high) = self.encoder.mean.subtract_from(rows), self.errors.limits
        near = (self.encoder(rows) / self.errors.feature_limits).square().sum(1) <= 1
        return ~(near & ((centred >= low) & (centred <= high)).all(1)).reshape(batch)

    def was_made_under(self, prior: Prior) -> bool:
        """Whether `prior` is the one that the bases were found under."""
        if self._prior_draws is not None:
            return PriorSignature(self._prior_draws).matches(prior)
        # Files of version 1 have only the examples, which were rounded to float32 with the weights.
        return PriorSignature(self.encoder.mean.add_to(self.errors.examples.double()), resolution=1e-5).matches(prior)

    @ordinary_mode()
    def on(self, input_mesh: Mesh | None = None, output_mesh: Mesh | None = None) -> "Surrogate":
        """The same map between fields on other nodes of the same domain. None keeps a side as it is.

        Fields are interpolated to and from the nodes that it was trained on, so a finer mesh shows no new detail. The
        result has no report and no error bars until it is audited.
        """
        from coupledrom.surrogate.moved import MovedSurrogate

        meshes = {side: mesh for side, mesh in (("input", input_mesh), ("output", output_mesh)) if mesh is not None}
        source = self.for_evaluation(self.basis.device)
        return MovedSurrogate(source, meshes).eval() if meshes else source

    def typical_inputs(self) -> Tensor:
        """A few inputs like the prior's draws, in float64."""
        return self.encoder.mean.add_to(self.errors.examples.double()).reshape(-1, *self.input_shape)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, atomically."""
        write_container(path, "surrogate", VERSION, *self.pack())

    @ordinary_mode()
    def export(self, path: PathLike, dtype: torch.dtype | None = None) -> None:
        """Write an ONNX (.onnx) or `torch.export` (.pt2) file for any batch size, and check it by running it.

        Args:
            path: The file, whose suffix picks the format.
            dtype: That of the file's input and output. By default float32, unless the surrogate is float64 or
                an offset is so large that float32 would lose the spread.
        """
        model = self.for_evaluation(torch.device("cpu"))
        x = model.typical_inputs()
        if dtype is None:
            dtype = torch.float64 if needs_float64(x) or needs_float64(model(x)) else self.basis.dtype
        metadata = self._interface | {
            "bounds": asdict(self.bounds),
            "validation_error": self.report and self.report.error,
            "error_upper": self.report and self.report.error_upper,
            "error_method": self.report and self.report.method,
            "error_scale": self.error_scale.name,
            "radius_90": self.errors.usual_radius,
        }
        export(_InOwnPrecision(model), x, metadata, path, dtype)

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Everything that `unpack` needs, as tensors and plain values."""
        measured, report = self._packed_errors()
        points, meshes = pack_meshes({"input_mesh": self.input_mesh, "output_mesh": self.output_mesh})
        info = {
            "interface": self._interface,
            "meshes": meshes,
            "network": describe(self.network),
            "operator": None if self.operator is None else self.operator.describe(),
            "bounds": asdict(self.bounds),
            "report": report,
        }
        tensors = self.state_dict() | measured | points
        tensors |= {} if self._prior_draws is None else {"prior_draws": self._prior_draws}
        tensors |= {} if self.physical_norm is None else with_prefix("physical_norm", self.physical_norm.state)
        return tensors | with_prefix("norm", self.norm.state) | {"seen": self._seen}, info

    @staticmethod
    def unpack(tensors: dict[str, Tensor], info: dict[str, Any], network: nn.Module | None = None) -> "Surrogate":
        """The surrogate that `pack` described, in eval mode. `network` holds the weights of a user's own."""
        operator = None
        if info.get("operator") is not None:
            operator, network = FieldPath.rebuild(info["operator"], under_prefix("operator", tensors), network), None
        network = rebuild(info["network"], under_prefix("network", tensors), tensors["basis"], network)
        sizes: dict[str, Any] = {name: value and tuple(value) for name, value in info["interface"].items()}
        sizes |= unpack_meshes(tensors, info.get("meshes", {}))
        surrogate = Surrogate(tensors, network, Interface(**sizes), Bounds.from_dict(info["bounds"]), operator)
        if info["report"] is not None:
            surrogate.report = FitReport.from_dict(info["report"], tensors.get("output_errors"))
        if "moved" in info:
            from coupledrom.surrogate.moved import MovedSurrogate

            surrogate = MovedSurrogate.restored(surrogate, under_prefix("moved", tensors), info["moved"])
        return surrogate.eval().requires_grad_(False)

    @property
    def _interface(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("input_shape", "output_shape", "input_names", "output_names")}

    def _packed_errors(self) -> tuple[dict[str, Tensor], dict[str, Any] | None]:
        """The tensors of the error model and of the report, and the report's other fields."""
        tensors, report = with_prefix("errors", dict(self.errors.named_buffers(remove_duplicate=False))), self.report
        if report is not None and report.output_errors is not None:
            tensors["output_errors"] = report.output_errors
        return tensors, None if report is None else asdict(replace(report, output_errors=None))

    def _rows(self, x: ArrayLike) -> tuple[Tensor, tuple[int, ...]]:
        given = (
            x
            if isinstance(x, Tensor)
            else self._on_device(as_tensor(by_name(x, self.input_names, "x"), "x", finite=False))
        )
        if given.is_complex():
            raise ValueError("x is complex, but the surrogate takes real inputs.")
        size = math.prod(self.input_shape)
        for shape in (self.input_shape, (size,)):
            if tuple(given.shape[-len(shape) :]) == shape:
                rows = given.reshape(-1, size)
                return rows if rows.is_floating_point() else self._on_device(rows), tuple(given.shape[: -len(shape)])
        wanted = ", ".join(["n", *map(str, self.input_shape)])
        raise ValueError(f"The surrogate takes inputs of shape ({wanted}), not {tuple(given.shape)}.")

    def _on_device(self, x: Tensor) -> Tensor:
        return x.to(widest_dtype(self.basis.device)).to(self.basis.device)

    def _compared(self, samples: Samples) -> tuple[Tensor, Tensor]:
        """The outputs of `samples` on the scale of the errors, and the squared norms of those."""
        require_same_order(self, samples.input_names, samples.output_names, "the samples")
        y = as_rows(samples.y, self.output_shape, "To match the surrogate, y").to(self._seen.device)
        y, predicted = self.error_scale.of(y, self.output_names), self.on_error_scale(self._on_device(samples.x))
        return y, self.error_scale.norm.squared(y - predicted.to(y.device))

    def _guarded(self, features: Tensor) -> Tensor:
        outputs = self.member_outputs(features)
        return outputs if self.output_limit is None else guard.limit_norm(outputs, self.output_limit.to(outputs.dtype))

    def _on_own_scale(self, rows: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        change = self.change(self.entries(rows, dtype))
        return self.mean.add_to(change.to(torch.promote_types(rows.dtype, change.dtype)))


def require_same_order(model: Any, inputs: Sequence[str] | None, outputs: Sequence[str] | None, owner: str) -> None:
    """Refuse an `owner` whose `inputs` or `outputs` are those that `model` names, but in another order."""
    for side, own, other in (("inputs", model.input_names, inputs), ("outputs", model.output_names, outputs)):
        if own and other and tuple(own) != tuple(other) and set(own) == set(other):
            raise ValueError(f"The {side} of {owner} are in another order than the surrogate's: {', '.join(own[:12])}.")


class _InOwnPrecision(nn.Module):
    """A surrogate that uses float64 inputs only for the offsets, since onnxruntime lacks some float64 operators."""

    def __init__(self, surrogate: Surrogate) -> None:
        super().__init__()
        self.surrogate = surrogate

    def forward(self, x: Tensor) -> Tensor:
        model = self.surrogate
        outputs = model._on_own_scale(x.flatten(1), model.basis.dtype)
        return from_log_scale(outputs, model.log_outputs).reshape(-1, *model.output_shape)


@ordinary_mode()
def load(path: PathLike, network: nn.Module | None = None) -> Surrogate:
    """Read a saved surrogate. No code in the file is run.

    Args:
        path: What `Surrogate.save` wrote.
        network: If it was trained with a `FieldNetwork` or a class of your own, an instance to hold its weights.
    """
    return Surrogate.unpack(*read_container(path, "surrogate", VERSION), network)


def load_without_network(path: PathLike) -> Surrogate:
    """A surrogate's report, names and bases, with an empty network in the place of its own."""
    tensors, info = read_container(path, "surrogate", VERSION)
    tensors = {name: one for name, one in tensors.items() if not name.startswith(("network.", "operator.network."))}
    empty = {"network": {"kind": "Sequential", "layers": []}}
    return Surrogate.unpack(tensors, info | empty | {"operator": info.get("operator") and info["operator"] | empty})
