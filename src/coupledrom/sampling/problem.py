"""A model together with the prior of its inputs."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, IndicesLike, as_indices, as_names, as_rows, ordinary_mode
from coupledrom._blocks import CACHE, block_size
from coupledrom._names import is_mask
from coupledrom._parts import Parts, packed
from coupledrom._warnings import warn
from coupledrom.meshes.mesh import Meshes, as_mesh
from coupledrom.models import DerivativeError, Linearization, Model, TorchModel, Traits
from coupledrom.models.calling import Uncallable, Unrepeatable
from coupledrom.models.failures import tolerating, usual_shape
from coupledrom.models.meter import OverBudget
from coupledrom.models.nesting import differentiable, wants_gradient
from coupledrom.models.packing import Packing
from coupledrom.models.selection import Selection
from coupledrom.priors import Prior
from coupledrom.sampling.faults import (
    INTOLERABLE_NOISE,
    NOTICEABLE_NOISE,
    noise_between,
    succeeded,
    two_answers,
    why_none_ran,
)
from coupledrom.sampling.findings import warn_if_rounded
from coupledrom.sampling.markers import as_marker, without_marker

# Probes have a seed of their own, so that no check is made at the very points a user samples.
PROBE_SEED = 2**31 - 1
PROBE_ATTEMPTS = 8
MOST_OUTPUTS = 2**31


class Problem:
    """A simulator and the prior of its inputs.

    Args:
        model: A torch function or module from physical inputs, (n, *prior.shape), to outputs, (n, ...);
            one that takes a single input; or a `Model`. Under a `Joint` it takes a dict. It may return a dict of
            parts, and for one run a `Field`.
        prior: The distribution of the inputs.
        output_names: A name for each output entry. The names of the inputs belong to the prior.
        input_mesh: Where the input lies, if it is a field. For parts, a dict by their names.
        output_mesh: Where the output lies. For an `ODEModel` it is the times.
        drop_outputs: The names or flat indices of outputs to leave out, such as one that is always NaN. The others
            then form a flat output, which is what `output_mesh` must fit.
        failure_marker: What the model returns where it fails: a number, such as -999, in any output, or a list for
            the whole row. `[0]` is a row of zeros.

    Attributes:
        simulator: `model` behind the `Model` interface.
    """

    def __init__(
        self,
        model: Model | Callable[..., Any],
        prior: Prior,
        output_names: Sequence[str] | None = None,
        *,
        input_mesh: Meshes | None = None,
        output_mesh: Meshes | None = None,
        drop_outputs: IndicesLike | None = None,
        failure_marker: ArrayLike | None = None,
    ) -> None:
        if not isinstance(prior, Prior):
            raise ValueError(
                f"prior must be a coupledrom Gaussian, Uniform, Independent or Joint, not a {type(prior).__name__}."
            )
        names = None
        if output_names is not None:
            count = 1 if isinstance(output_names, str) else int(np.size(list(output_names)))
            names = list(as_names(output_names, count, "output_names") or ())
        self.model, self.prior, self._output_names = model, prior, names
        self._marker = as_marker(failure_marker)
        simulator = model if isinstance(model, Model) else TorchModel(model)
        if (prior.parts is not None or isinstance(output_mesh, Mapping)) and not simulator.is_selected:
            simulator = simulator.with_parts(prior.parts, Packing(names, by_part=True))
        self.simulator = simulator.with_names(prior.shape, prior.names, names)
        input_mesh = self.simulator.input_mesh(prior.shape) if input_mesh is None else input_mesh
        self.input_mesh = as_mesh(input_mesh, "input", prior.shape, prior.parts)
        self.output_mesh = as_mesh(output_mesh, "output")
        if drop_outputs is not None:
            if self.simulator.is_selected:
                raise ValueError("drop_outputs is given twice for this model. List them all in one place.")
            size = len(names) if names else len(drop_outputs) if is_mask(drop_outputs) else MOST_OUTPUTS  # type: ignore[arg-type]
            selection = Selection(tuple(as_indices(drop_outputs, size, "drop_outputs", names).tolist()))
            self.simulator = self.simulator.selecting(selection)
            self.simulator.is_selected = True
            self._output_names = names and [names[index] for index in selection.kept(len(names))]
        if self.output_mesh is None and not self.simulator.is_selected:
            self.output_mesh = self.simulator.output_mesh()
        self._noise = 0.0 if self.simulator.checks_repeats else None

    @property
    def output_parts(self) -> Parts | None:
        """Those of the outputs, once the model has returned a dict or a `Field`."""
        return self.packing.parts

    @property
    def packing(self) -> Packing:
        """That of the outputs. `drop_outputs` leaves them flat."""
        return Packing() if self.simulator.is_selected else self.simulator.packing

    @property
    def output_names(self) -> list[str] | None:
        """Those of the flat outputs."""
        return self._output_names if self.output_parts is None else list(self.output_parts.names)

    @output_names.setter
    def output_names(self, names: list[str] | None) -> None:
        self._output_names = names

    @cached_property
    def batch(self) -> int:
        """The most rows that one call of the model gets."""
        return block_size(self.prior.dim, CACHE, most=self._connection[0] or 4096)

    @cached_property
    def traits(self) -> Traits:
        """Where the derivatives come from, and the checks that they passed. Probed on first use."""
        with ordinary_mode():
            x = self.probe_points()
            self.require_repeatable()
            with tolerating() as failures:
                try:
                    return self.simulator.inspect(x, self.prior.smooth_std)
                except DerivativeError as error:
                    raise DerivativeError(f"{error}{failures.sentence}", error.checks) from failures.error

    @cached_property
    def recording_batch(self) -> int:
        """The most rows whose tape or factorisations one call should keep, or 0 if there is nothing to keep."""
        with ordinary_mode():
            return self.simulator.recording_batch(self._connection[1])

    @cached_property
    def has_derivatives(self) -> bool:
        """Whether the model seems to offer more than finite differences. They are not checked here."""
        with ordinary_mode():
            return self.simulator.has_derivatives(self._connection[1])

    @cached_property
    def output_dim(self) -> int:
        """m, found by running the model."""
        return self.values(self.probe_points()[:1]).numel()

    def unchecked(self) -> "Problem":
        """A copy that remembers none of the checks."""
        other = copy.copy(self)
        for name in (name for name, one in vars(Problem).items() if isinstance(one, cached_property)):
            vars(other).pop(name, None)
        return other

    def require_mesh_fits(self, y: Tensor) -> None:
        """Refuse the output mesh at the first outputs `y` that it does not fit, and not after all the runs."""
        if self.output_mesh is not None and not y.isnan().all():
            as_mesh(self.output_mesh, "output", tuple(y.shape[1:]), self.output_parts)

    @property
    def failure_marker(self) -> float | list[float] | None:
        """The one that was given."""
        return None if self._marker is None else self._marker.tolist()

    def without_markers(self, y: Tensor) -> Tensor:
        """The outputs `y`, with NaN for the runs that hold the `failure_marker`."""
        return without_marker(y, self._marker)

    def probe_points(self) -> Tensor:
        """A few draws from the prior at which the model runs."""
        return self._probes[0].clone()

    @property
    def is_noisy(self) -> bool:
        """Whether the model has been seen to give two answers for one input."""
        return self._noise is not None and self._noise > NOTICEABLE_NOISE

    def check_repeats(self, y: Tensor, repeat_first: Callable[[], Tensor]) -> None:
        """Warn if running the first of some outputs `y` again gives another answer. It is done once a problem."""
        if self._noise is None and len(y) > 1:
            with tolerating():
                self._noise = noise_between(y, repeat_first())
            if self.is_noisy:
                warn(two_answers(self._noise))

    def require_repeatable(self) -> None:
        """Refuse a model whose answers for one input differ by enough to mislead an analysis."""
        if self._noise is None:
            x, y = self._probes
            self.check_repeats(y, lambda: self.values(x[:1]))
        if self._noise is not None and self._noise > INTOLERABLE_NOISE:
            raise Unrepeatable(two_answers(self._noise))

    def evaluate(self, x: ArrayLike) -> Any:
        """The outputs at `x`, (n, *output shape), in float64, or by part. A row that failed holds NaN."""
        y = self.values(packed(x, self.prior.parts))
        return y if self.output_parts is None else self.packing.unpack(y.expand(-1, self.output_parts.size))

    def values(self, x: ArrayLike) -> Tensor:
        """The same as one tensor."""
        return differentiable(self.linearize, x) if isinstance(x, Tensor) and wants_gradient(x) else self._values(x)

    @ordinary_mode()
    def _values(self, x: ArrayLike) -> Tensor:
        chunks = self._points(x).split(self.batch)
        with tolerating() as failures:
            y = self.without_markers(join_outputs([self.simulator.values(chunk) for chunk in chunks]))
        if failures.first is not None and failures.outer is None and (failed := int(y.flatten(1).isnan().all(1).sum())):
            if failures.error is not None and failed == len(y):
                raise failures.error
            warn(f"The model failed on {failed} of {len(y)} inputs.{failures.sentence}")
        return y

    @ordinary_mode()
    def linearize(self, x: ArrayLike) -> Linearization:
        """The model at `x`, ready for products with its checked derivatives."""
        _ = self.traits
        return self.simulator.linearize(self._points(x))

    def _points(self, x: ArrayLike) -> Tensor:
        return as_rows(packed(x, self.prior.parts), self.prior.shape, "x", self.prior.names).reshape(
            -1, *self.prior.shape
        )

    def _draws(self, attempt: int) -> Tensor:
        return self.prior.draws(unambiguous_batch(self.prior.shape), PROBE_SEED + attempt)

    @cached_property
    def _connection(self) -> tuple[int | None, Tensor]:
        """The model's limit on a batch, and the inputs that showed it. Any that raises an error is replaced."""
        x, first = self._draws(0), None
        for attempt in range(1, 2 * PROBE_ATTEMPTS):
            try:
                with ordinary_mode():
                    limit = self.simulator.connect(x)
                warn_if_rounded(self.simulator.input_dtype, x.flatten(1), self.prior)
                return limit, x
            except Uncallable as error:
                first = first or error
                if error.ran == len(x) or (error.ran == 0 and attempt >= PROBE_ATTEMPTS - 2):
                    break
                x = torch.cat([x[: error.ran], self._draws(attempt)])[: len(x)]
            except OverBudget:
                if first is None:
                    raise
                break
        assert first is not None
        raise first

    @cached_property
    def _probes(self) -> tuple[Tensor, Tensor]:
        with tolerating() as failures:
            outputs = []
            for attempt in range(PROBE_ATTEMPTS):
                outputs.append(y := self.values(x := self._draws(attempt)))
                if (ran := succeeded(y)).sum() >= 2:
                    return x[ran], y[ran]
        cause = why_none_ran(join_outputs(outputs), self.output_names, failures)
        raise ValueError(f"The model fails on nearly every draw from the prior. {cause}") from failures.error


def unambiguous_batch(shape: Sequence[int]) -> int:
    """A small batch size that is not among `shape`. A batch as long as an axis could pass for a single input."""
    return next(rows for rows in range(3, 99) if rows not in shape)


def join_outputs(parts: list[Tensor]) -> Tensor:
    """Stack chunks of outputs. Those without the usual shape have failed."""
    counts = Counter[torch.Size]()
    for part in parts:
        if not part.isnan().all():
            counts[part.shape[1:]] += len(part)
    shape = usual_shape(counts) if counts else parts[0].shape[1:]
    return torch.cat([p if p.shape[1:] == shape else p.new_full((len(p), *shape), torch.nan) for p in parts])
