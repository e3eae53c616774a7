"""The map x -> V g(U^T z) + mean, with g a linear path beside a guarded network."""

import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from coupledrom._arrays import ArrayLike, as_tensor, narrow_dtype, ordinary_mode
from coupledrom._blocks import block_size
from coupledrom._files import under_prefix
from coupledrom._names import by_name, dataframe, labels_of, numbered
from coupledrom._parts import Parts
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.mesh import Mesh, Meshes
from coupledrom.meshes.placed import Placed
from coupledrom.models.packing import Packing
from coupledrom.priors import Encoder
from coupledrom.priors.encoder import Offset
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate import guard
from coupledrom.surrogate.jacobian import FactoredJacobian, FullJacobian
from coupledrom.surrogate.precision import call_widened, widest_dtype
from coupledrom.surrogate.regressor import traits_of

# The parts that need no interpolation on other meshes, for the "input" and the "output", by name.
Placements = dict[str, dict[str, Placed]]


@dataclass(frozen=True)
class Interface:
    """The shapes of one input and one output, and their names, meshes and parts if there are any."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None
    input_mesh: Meshes | None = None
    output_mesh: Meshes | None = None
    input_parts: Parts | None = None
    output_parts: Parts | None = None


class SurrogateMap(nn.Module):
    """The part of a `Surrogate` that predicts.

    Attributes:
        is_low_rank: Whether `features`, `coefficients` and `basis` are all there is to it.
    """

    is_low_rank = True

    basis: Tensor
    linear: Tensor
    intercept: Tensor
    feature_scale: Tensor
    network_scale: Tensor
    log_outputs: Tensor | None
    input_limits: Tensor | None
    output_limit: Tensor | None

    def __init__(self, tensors: dict[str, Tensor], network: nn.Module, interface: Interface) -> None:
        super().__init__()
        self.encoder = Encoder.from_state(under_prefix("encoder", tensors))
        self.mean = Offset(tensors["mean.high"])
        self.mean.load_state_dict(under_prefix("mean", tensors))
        for name in ("basis", "linear", "intercept", "feature_scale", "network_scale"):
            self.register_buffer(name, tensors[name])
        for name in ("log_outputs", "input_limits", "output_limit"):
            self.register_buffer(name, tensors.get(name))
        self.network = network
        self.input_shape, self.output_shape = interface.input_shape, interface.output_shape
        self.input_names, self.output_names = interface.input_names, interface.output_names
        self.input_mesh, self.output_mesh = interface.input_mesh, interface.output_mesh
        self.input_parts, self.output_parts = interface.input_parts, interface.output_parts

    def forward(self, x: ArrayLike) -> Any:
        """The outputs, (..., *output_shape), at inputs (..., *input_shape). Float64 inputs are computed in float64.

        An operator does so for up to 32 inputs at once, and otherwise stays in the dtype of its weights. A DataFrame, a
        Series or a dict is matched to the inputs by name. If the model gave a dict or a `Field`, so does this, with a
        list of fields for a batch.
        """
        y = self.values(x)
        return y if self.output_parts is None else Packing().of(self.output_parts).unpack(y)

    def values(self, x: ArrayLike) -> Tensor:
        """The same as one tensor, which is flat if the outputs have parts."""
        rows, batch = self._rows(x)
        # No value may be looked at while a graph is traced or transformed.
        if not (torch.compiler.is_compiling() or torch.jit.is_tracing() or torch.func.debug_unwrap(rows) is not rows):
            self._warn_of_inputs(rows.detach(), narrow_dtype(x))
        return self.physical(rows).reshape(*batch, *self.output_shape)

    def physical(self, rows: Tensor) -> Tensor:
        """The flat outputs at flat inputs, which are not looked at."""
        return from_log_scale(self._on_own_scale(rows), self.log_outputs)

    def predict_dataframe(self, x: ArrayLike) -> Any:
        """The outputs as a pandas DataFrame with a row for each input, under the index of `x` if that is one too."""
        y = self.values(x).detach().reshape(-1, len(self.basis)).cpu().numpy()
        index = x.index if hasattr(x, "iloc") and np.ndim(x) == 2 else None  # type: ignore[union-attr,arg-type]
        return dataframe(y, index, columns=numbered(self.output_names, len(self.basis), "y"))

    @property
    def members(self) -> int:
        """How many networks the prediction is the mean of."""
        return traits_of(self.network).members

    @property
    def steps(self) -> int:
        """About how many a prediction takes through time, or 0 if it does not step."""
        return 0

    def features(self, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The reduced inputs, (n, r), of a batch of physical ones."""
        entries = self.entries(x.flatten(1), dtype)
        return entries @ self.encoder.matrix.to(entries.dtype)

    def entries(self, rows: Tensor, dtype: torch.dtype | None) -> Tensor:
        """Flat physical inputs less their mean, or under a gaussianized prior their z."""
        entries, limits = self.encoder.entrywise(rows, dtype), self.input_limits
        return entries if limits is None else guard.limit_entries(entries, limits.to(entries.dtype))

    def change(self, entries: Tensor) -> Tensor:
        """The outputs on their own scale less their mean, (n, m), at those `entries`."""
        coefficients = self.coefficients(entries @ self.encoder.matrix.to(entries))
        return coefficients @ self.basis.to(coefficients).T

    def member_outputs(self, features: Tensor) -> Tensor:
        """The network's members before the guard, (members, n, s), at `features`, (n, r) or (members, n, r)."""
        scaled = features * self.feature_scale
        if self.members > 1:
            return self.network(scaled.expand(self.members, -1, -1))
        return call_widened(self.network, scaled if scaled.ndim == 2 else scaled[0], self.basis.dtype)[None]

    def with_linear_path(self, features: Tensor, outputs: Tensor) -> Tensor:
        """The coefficients along V, from the network's `outputs` at `features`."""
        return (features @ self.linear.to(features) + self.intercept).addcmul(outputs, self.network_scale)

    def coefficients(self, features: Tensor) -> Tensor:
        """g: the output's coefficients along V, (n, s), from the reduced inputs, (n, r)."""
        if self.output_limit is None and self.members > 1:
            return self.with_linear_path(features, self.network(features * self.feature_scale))
        return self.with_linear_path(features, self._guarded(features).mean(0))

    def on_own_scale(self, x: Tensor) -> Tensor:
        """The outputs, (n, m), at a batch of any size, with those of `log_outputs` left as logarithms."""
        parts = x.flatten(1).split(block_size(len(self.basis), most=4096))
        return torch.cat([self._on_own_scale(part, None if self.is_low_rank else self.basis.dtype) for part in parts])

    def some_outputs(self, x: Tensor, indices: Tensor) -> Tensor:
        """The physical outputs at the flat `indices`, (n, k)."""
        return from_log_scale(self.on_own_scale(x), self.log_outputs)[:, indices]

    def decode(self, rows: Tensor, name: str, points: np.ndarray) -> Tensor | None:
        """The physical part `name` at `points`, (n, k, channels), or None if that takes interpolation.

        `rows` are flat inputs, and `points` are (1 or n, k, dimension).
        """
        return None

    def placed_on(self, side: str, name: str, mesh: Mesh, layout: Layout) -> Placed | None:
        """The part `name` of one `side` on another `mesh`, if it can be read or decoded there without interpolation."""
        return None

    def require_reach(self, placed: Placements) -> None:
        """Refuse outputs that are `placed` where it knows nothing."""

    def outside_on(self, moved: Tensor, placed: Placed) -> Tensor:
        """Whether the input that is `placed` in the flat inputs `moved` lies outside the prior."""
        raise NotImplementedError

    def decode_on(
        self, rows: Tensor, moved: Tensor, placed: Placements, dtype: torch.dtype | None
    ) -> dict[str, Tensor]:
        """The physical outputs that are `placed`, flat. The flat inputs are `rows` on its own nodes, and `moved`."""
        return {}

    def for_evaluation(self, device: torch.device) -> Self:
        """A frozen copy in eval mode, on `device`."""
        with ordinary_mode():
            return copy.deepcopy(self).to(device).eval().requires_grad_(False)

    def jacobian(self, x: ArrayLike) -> FactoredJacobian:
        """The Jacobians at a batch of inputs, in O(sr) memory each. With an operator, they are found on demand."""
        if not self.is_low_rank:
            return FullJacobian(self.values, self._rows(x)[0], len(self.basis))
        with ordinary_mode(), torch.enable_grad():
            rows = self._rows(x)[0].detach().clone().requires_grad_()
            entries = self.entries(rows, self.basis.dtype)
            scaling = None if self.encoder.knots is None else torch.autograd.grad(entries.sum(), rows)[0]
            features = (entries.detach() @ self.encoder.matrix).requires_grad_()
            sums = self.coefficients(features).sum(0)
            core = torch.stack([torch.autograd.grad(one, features, retain_graph=True)[0] for one in sums], 1)
            outputs = (
                None if self.log_outputs is None else torch.where(self.log_outputs, self.values(rows).flatten(1), 1.0)
            )
        scaling, outputs = (None if part is None else part.detach().to(core) for part in (scaling, outputs))
        return FactoredJacobian(self.basis, core, self.encoder.matrix, scaling, outputs)

    def _rows(self, x: ArrayLike) -> tuple[Tensor, tuple[int, ...]]:
        if self.input_parts is not None and labels_of(x) is not None:
            x = self._on_device(self.input_parts.pack(x))
        if not isinstance(given := x, Tensor):
            given = self._on_device(as_tensor(by_name(x, self.input_names, "x"), "x", finite=False))
        if given.is_complex():
            raise ValueError("x is complex, but the surrogate takes real inputs.")
        size = math.prod(self.input_shape)
        for shape in (self.input_shape, (size,)):
            # The last axis goes first, so that a traced batch size is compared with nothing.
            if given.shape[-1:] == shape[-1:] and tuple(given.shape[-len(shape) :]) == shape:
                rows = given.reshape(-1, size)
                return rows if rows.is_floating_point() else self._on_device(rows), tuple(given.shape[: -len(shape)])
        wanted = ", ".join(["n", *map(str, self.input_shape)])
        if self.input_parts is not None:
            raise ValueError(f"The surrogate takes a dict with the parts {', '.join(self.input_parts.slices)}.")
        raise ValueError(f"The surrogate takes inputs of shape ({wanted}), not {tuple(given.shape)}.")

    def _warn_of_inputs(self, rows: Tensor, narrow: torch.dtype | None) -> None:
        """Warn of inputs at which the prediction means nothing. They came in the dtype `narrow`, if not in float64."""

    def _on_device(self, x: Tensor) -> Tensor:
        return x.to(widest_dtype(self.basis.device)).to(self.basis.device)

    def _guarded(self, features: Tensor) -> Tensor:
        outputs = self.member_outputs(features)
        return outputs if self.output_limit is None else guard.limit_norm(outputs, self.output_limit.to(outputs))

    def _on_own_scale(self, rows: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        change = self.change(self.entries(rows, dtype))
        return self.mean.add_to(change.to(torch.promote_types(rows.dtype, change.dtype)))
