"""The surrogate x -> V g(U^T z) + mean, with g a linear path beside a network."""

import copy
import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from coupledrom._arrays import ArrayLike, as_rows, as_tensor, ordinary_mode
from coupledrom._blocks import block_size
from coupledrom._files import PathLike, read_container, under_prefix, with_prefix, write_container
from coupledrom._results import Counts
from coupledrom.priors import Encoder, Prior, PriorSignature
from coupledrom.priors.encoder import Offset
from coupledrom.reduction import Bounds, OutputNorm
from coupledrom.reduction.result import count_shared, signature_of
from coupledrom.sampling import Samples
from coupledrom.surrogate.errors import ErrorModel
from coupledrom.surrogate.export import export, needs_float64
from coupledrom.surrogate.layouts import describe, rebuild
from coupledrom.surrogate.report import FitReport, Shares

VERSION = 2


@dataclass(frozen=True)
class Interface:
    """The shapes, and the names if there are any, of one input and one output."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class FactoredJacobian:
    """J_i = left @ core[i] @ right.T @ diag(scaling[i]), with shapes (m, s), (n, s, r), (d, r) and (n, d).

    `scaling` is None unless the prior was gaussianized.
    """

    left: Tensor
    core: Tensor
    right: Tensor
    scaling: Tensor | None

    def dense(self) -> Tensor:
        """The Jacobians themselves, (n, m, d)."""
        jacobians = self.left @ self.core @ self.right.T
        return jacobians if self.scaling is None else jacobians * self.scaling[:, None]


class Surrogate(nn.Module):
    """Physical inputs in, physical outputs out. `fit`, `build_surrogate` and `load` make one.

    Attributes:
        network: Maps scaled reduced inputs, (n, r), to what the linear path leaves of the outputs, (n, s).
        basis: V, (m, s).
        bounds: Those of the reduction. The upper ones hold for the best surrogate on these bases, not for this one.
        report: The `FitReport`, once it is trained.
    """

    basis: Tensor
    linear: Tensor
    intercept: Tensor
    feature_scale: Tensor
    network_scale: Tensor

    def __init__(self, tensors: dict[str, Tensor], network: nn.Module, interface: Interface, bounds: Bounds) -> None:
        super().__init__()
        self.encoder = Encoder.from_state(under_prefix("encoder", tensors))
        self.mean = Offset(tensors["mean.high"])
        self.mean.load_state_dict(under_prefix("mean", tensors))
        for name in ("basis", "linear", "intercept", "feature_scale", "network_scale"):
            self.register_buffer(name, tensors[name])
        self.network, self.errors = network, ErrorModel(under_prefix("errors", tensors))
        # These stay float64, whatever the module is cast to.
        self.norm, self._seen = OutputNorm(under_prefix("norm", tensors)), tensors["seen"]
        self._prior_draws = tensors.get("prior_draws")
        self.input_shape, self.output_shape = interface.input_shape, interface.output_shape
        self.input_names, self.output_names = interface.input_names, interface.output_names
        self.bounds = bounds
        self.report: FitReport | None = None

    def forward(self, x: ArrayLike) -> Tensor:
        """The outputs, (..., *output_shape), at inputs (..., *input_shape). Float64 inputs give float64."""
        rows, batch = self._rows(x)
        change = self.coefficients(self.encoder(rows)) @ self.basis.T
        return self.mean.add_to(change.to(torch.promote_types(rows.dtype, change.dtype))).reshape(
            *batch, *self.output_shape
        )

    def coefficients(self, features: Tensor) -> Tensor:
        """g: the output's coefficients along V, (n, s), from the reduced inputs, (n, r)."""
        learnt = self.network(features * self.feature_scale) * self.network_scale
        return torch.addmm(self.intercept, features, self.linear) + learnt

    def jacobian(self, x: ArrayLike) -> FactoredJacobian:
        """The Jacobians at a batch of inputs, in O(sr) memory each."""
        with ordinary_mode(), torch.enable_grad():
            rows = self._rows(x)[0].detach().clone().requires_grad_()
            entries = self.encoder.entrywise(rows)
            scaling = None if self.encoder.knots is None else torch.autograd.grad(entries.sum(), rows)[0]
            features = (entries.detach() @ self.encoder.matrix).requires_grad_()
            sums = self.coefficients(features).sum(0)
            core = torch.stack([torch.autograd.grad(one, features, retain_graph=True)[0] for one in sums], 1)
        return FactoredJacobian(self.basis, core, self.encoder.matrix, None if scaling is None else scaling.to(core))

    @ordinary_mode()
    def relative_error(self, samples: Samples) -> float:
        """sqrt(E||y - prediction||^2 / Tr Cov y) on `samples`, in the output norm."""
        deviations = self.norm.squared((samples.y - samples.y.mean(0)).to(self._seen.device))
        return math.sqrt(self._squared_errors(samples).mean() / (deviations.sum() / (len(samples) - 1)))

    @ordinary_mode()
    def calibrate(self, samples: Samples) -> "Surrogate":
        """Take the error bars from `samples`, which must come from the prior and have served nothing else."""
        if shared := count_shared(signature_of(samples), self._seen):
            raise ValueError(
                f"{shared} of these samples built the surrogate, so their errors are too small. Draw fresh ones, "
                "with another seed."
            )
        self.errors.scores = self._squared_errors(samples).sqrt().sort().values.to(self.basis)
        return self

    def radius(self, coverage: float = 0.9) -> float:
        """With probability `coverage` over the prior, ||G(x) - surrogate(x)|| is at most this. Needs `calibrate`."""
        return self.errors.radius(coverage)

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
        model = copy.deepcopy(self).cpu().eval().requires_grad_(False)
        x = model.encoder.mean.add_to(model.errors.examples.double()).reshape(-1, *self.input_shape)
        if dtype is None:
            dtype = torch.float64 if needs_float64(x) or needs_float64(model(x)) else self.basis.dtype
        metadata = self.pack()[1]["interface"] | {
            "bounds": asdict(self.bounds),
            "validation_error": self.report and self.report.error,
            "radius_90": self.errors.usual_radius,
        }
        export(model, x, metadata, path, dtype)

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Everything that `unpack` needs, as tensors and plain values."""
        tensors = self.state_dict() | with_prefix("errors", dict(self.errors.named_buffers()))
        interface = Interface(self.input_shape, self.output_shape, self.input_names, self.output_names)
        info = {
            "interface": asdict(interface),
            "network": describe(self.network),
            "bounds": asdict(self.bounds),
            "report": None if self.report is None else asdict(self.report),
        }
        tensors |= {} if self._prior_draws is None else {"prior_draws": self._prior_draws}
        return tensors | with_prefix("norm", self.norm.state) | {"seen": self._seen}, info

    @staticmethod
    def unpack(tensors: dict[str, Tensor], info: dict[str, Any], network: nn.Module | None = None) -> "Surrogate":
        """The surrogate that `pack` described, in eval mode."""
        network = rebuild(info["network"], under_prefix("network", tensors), tensors["basis"], network)
        interface = Interface(**{name: value and tuple(value) for name, value in info["interface"].items()})
        surrogate = Surrogate(tensors, network, interface, Bounds.from_dict(info["bounds"]))
        if info["report"] is not None:
            parts = {"shares": Shares(**info["report"]["shares"]), "counts": Counts(**info["report"]["counts"])}
            surrogate.report = FitReport(**info["report"] | parts)
        return surrogate.eval().requires_grad_(False)

    def _rows(self, x: ArrayLike) -> tuple[Tensor, tuple[int, ...]]:
        given = x if isinstance(x, Tensor) else as_tensor(x, "x", finite=False).to(self.basis.device)
        if given.is_complex():
            raise ValueError("x is complex, but the surrogate takes real inputs.")
        size = math.prod(self.input_shape)
        for shape in (self.input_shape, (size,)):
            if tuple(given.shape[-len(shape) :]) == shape:
                rows = given.reshape(-1, size)
                return rows if rows.is_floating_point() else rows.double(), tuple(given.shape[: -len(shape)])
        wanted = ", ".join(["n", *map(str, self.input_shape)])
        raise ValueError(f"The surrogate takes inputs of shape ({wanted}), not {tuple(given.shape)}.")

    def _squared_errors(self, samples: Samples) -> Tensor:
        y = as_rows(samples.y, self.output_shape, "To match the surrogate, y").to(self._seen.device)
        predicted = [
            self(chunk.to(self.basis.device)).flatten(1).to(y)
            for chunk in samples.x.split(block_size(y.shape[1], most=4096))
        ]
        return self.norm.squared(y - torch.cat(predicted))


@ordinary_mode()
def load(path: PathLike, network: nn.Module | None = None) -> Surrogate:
    """Read a saved surrogate. No code in the file is run.

    Args:
        path: What `Surrogate.save` wrote.
        network: If it was trained with a module of your own class, an instance to hold its weights.
    """
    return Surrogate.unpack(*read_container(path, "surrogate", VERSION), network)
