"""A model together with the prior of its inputs."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_rows, ordinary_mode
from coupledrom._blocks import CACHE, block_size
from coupledrom.meshes.mesh import Mesh, as_mesh
from coupledrom.models import Linearization, Model, TorchModel, Traits
from coupledrom.priors import Prior

# Probes have a seed of their own, so that no check is made at the very points a user samples.
PROBE_SEED = 2**31 - 1
PROBE_ATTEMPTS = 8


class Problem:
    """A simulator and the prior of its inputs.

    Args:
        model: A torch function or module from physical inputs, (n, *prior.shape), to outputs, (n, ...);
            one that takes a single input; or a `Model`.
        prior: The distribution of the inputs.
        output_names: A name for each output entry. The names of the inputs belong to the prior.
        input_mesh: Where the input lies, if it is a field.
        output_mesh: Where the output lies. For an `ODEModel` it is the times.

    Attributes:
        simulator: `model` behind the `Model` interface.
    """

    def __init__(
        self,
        model: Model | Callable[..., Any],
        prior: Prior,
        output_names: Sequence[str] | None = None,
        *,
        input_mesh: Mesh | None = None,
        output_mesh: Mesh | None = None,
    ) -> None:
        if not isinstance(prior, Prior):
            raise ValueError(
                f"prior must be a coupledrom Gaussian, Uniform or Independent, not a {type(prior).__name__}."
            )
        self.model, self.prior, self.output_names = model, prior, output_names
        self.simulator = model if isinstance(model, Model) else TorchModel(model)
        self.input_mesh = as_mesh(input_mesh, "input", prior.shape) or self.simulator.input_mesh(prior.shape)
        self.output_mesh = as_mesh(output_mesh, "output") or self.simulator.output_mesh()

    @cached_property
    def batch(self) -> int:
        """The most rows that one call of the model gets."""
        with ordinary_mode():
            limit = self.simulator.connect(self.prior.sample(unambiguous_batch(self.prior.shape), PROBE_SEED))
        return block_size(self.prior.dim, CACHE, most=limit or 4096)

    @cached_property
    def traits(self) -> Traits:
        """Where the derivatives come from, and the checks that they passed. Probed on first use."""
        with ordinary_mode():
            return self.simulator.inspect(self.probe_points(), self.prior.std)

    @cached_property
    def recording_batch(self) -> int:
        """The most rows whose tape or factorisations one call should keep, or 0 if there is nothing to keep."""
        with ordinary_mode():
            _ = self.batch
            return self.simulator.recording_batch(self.prior.sample(unambiguous_batch(self.prior.shape), PROBE_SEED))

    @cached_property
    def has_derivatives(self) -> bool:
        """Whether the model seems to offer more than finite differences. They are not checked here."""
        with ordinary_mode():
            _ = self.batch
            return self.simulator.has_derivatives(self.prior.sample(unambiguous_batch(self.prior.shape), PROBE_SEED))

    @cached_property
    def output_dim(self) -> int:
        """m, found by running the model."""
        return self.evaluate(self.probe_points()[:1]).numel()

    def require_mesh_fits(self, y: Tensor) -> None:
        """Refuse the output mesh at the first outputs `y` that it does not fit, and not after all the runs."""
        if self.output_mesh is not None and not y.isnan().all():
            as_mesh(self.output_mesh, "output", tuple(y.shape[1:]))

    def probe_points(self) -> Tensor:
        """A few draws from the prior at which the model runs."""
        for attempt in range(PROBE_ATTEMPTS):
            x = self.prior.sample(unambiguous_batch(self.prior.shape), PROBE_SEED + attempt)
            ran = self.evaluate(x).flatten(1).isfinite().all(1)
            if ran.sum() >= 2:
                return x[ran]
        raise ValueError("The model fails on nearly every draw from the prior. Check the prior's range.")

    @ordinary_mode()
    def evaluate(self, x: ArrayLike) -> Tensor:
        """The outputs at `x`, (n, *output shape), in float64. A row that failed holds NaN."""
        points = as_rows(x, self.prior.shape, "x").reshape(-1, *self.prior.shape)
        return join_outputs([self.simulator.values(chunk) for chunk in points.split(self.batch)])

    @ordinary_mode()
    def linearize(self, x: ArrayLike) -> Linearization:
        """The model at `x`, ready for products with its checked derivatives."""
        _ = self.traits
        return self.simulator.linearize(as_rows(x, self.prior.shape, "x").reshape(-1, *self.prior.shape))


def unambiguous_batch(shape: Sequence[int]) -> int:
    """A small batch size that is not among `shape`. A batch as long as an axis could pass for a single input."""
    return next(rows for rows in range(3, 99) if rows not in shape)


def join_outputs(parts: list[Tensor]) -> Tensor:
    """Stack chunks of outputs. A chunk in which every row failed need not have the shape of the rest."""
    shapes = {part.shape[1:] for part in parts if not part.isnan().all()} or {parts[0].shape[1:]}
    if len(shapes) > 1:
        raise ValueError(f"The model's outputs change shape between calls: {sorted(map(tuple, shapes))}.")
    shape = shapes.pop()
    return torch.cat([p if p.shape[1:] == shape else p.new_full((len(p), *shape), torch.nan) for p in parts])
