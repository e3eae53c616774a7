"""What a surrogate states about its own error."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from coupledrom._arrays import ArrayLike, as_rows, loses_spread, ordinary_mode
from coupledrom._blocks import block_size, in_blocks
from coupledrom._files import under_prefix, with_prefix
from coupledrom._warnings import warn
from coupledrom.models.packing import Packing
from coupledrom.priors import Prior, PriorSignature
from coupledrom.reduction import Bounds, OutputNorm
from coupledrom.reduction.result import signature_of
from coupledrom.sampling import Samples
from coupledrom.sampling.streamed import shared_runs
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate import error_bars, guard
from coupledrom.surrogate.errors import ErrorModel, ErrorScale
from coupledrom.surrogate.failure_region import FailureRegion
from coupledrom.surrogate.mapping import Interface, SurrogateMap
from coupledrom.surrogate.outline import Outline
from coupledrom.surrogate.points import at_own_points
from coupledrom.surrogate.report import FitReport

# A batch gets a warning if over this share is outside the stored runs. A large one of sound draws has a few such.
UNCOVERED_SHARE = 0.05
TYPICAL = 5


class MapWithErrors(SurrogateMap):
    """The map of a `Surrogate`, with its report, its error bars and what it knows of its prior and its runs."""

    def __init__(self, tensors: dict[str, Tensor], network: nn.Module, interface: Interface, bounds: Bounds) -> None:
        super().__init__(tensors, network, interface)
        self.errors, self.bounds = ErrorModel(under_prefix("errors", tensors)), bounds
        # These stay float64, whatever the module is cast to.
        self.norm, self._seen = OutputNorm(under_prefix("norm", tensors)), tensors["seen"]
        self._prior_draws = tensors.get("prior_draws")
        physical = under_prefix("physical_norm", tensors)
        # With this, errors are stated for the physical outputs, whatever scale they are predicted on.
        self.physical_norm = OutputNorm(physical) if physical else None
        region = {name: tensor.cpu() for name, tensor in under_prefix("failure_region", tensors).items()}
        self._failure_region = FailureRegion(region) if region else None
        self._fitting_dtypes = set[torch.dtype]()
        self.report: FitReport | None = None

    @property
    def error_scale(self) -> ErrorScale:
        """The scale and the norm of the errors and radii that it states."""
        physical = self.physical_norm
        return ErrorScale(self.log_outputs, self.norm) if physical is None else ErrorScale(None, physical)

    def on_error_scale(self, x: Tensor) -> Tensor:
        """As `on_own_scale`, on the scale of its errors."""
        own = self.on_own_scale(x)
        return own if self.physical_norm is None else from_log_scale(own, self.log_outputs)

    @property
    def own_bounds(self) -> dict[str, float]:
        """Those that its family adds to the logs, as relative errors by their names."""
        return {}

    def free_draws(self, most: int, least: int) -> int:
        """How many draws from the prior are worth predicting, between these limits."""
        return most

    def uncertainty_signs(self, x: Tensor) -> Tensor:
        """The three signs of a large error that `error_bars` describes, (n, 3), at a batch of any size."""
        # Outputs are in units of their deviation, since their squares could overflow in float32.
        signs, deviation = [], math.sqrt(self.bounds.variance)
        for part in in_blocks(x, block_size(math.prod(self.input_shape), most=2048)):
            features = self.features(part, self.basis.dtype)
            outputs = self._guarded(features)
            apart = guard.disagreement(outputs) * (self.network_scale / deviation) ** 2
            size = self._squared_change(part, features, outputs.mean(0), deviation)
            signs.append(torch.stack([apart, (features * self.feature_scale).square().sum(1), size], 1))
        return torch.cat(signs).to(torch.promote_types(x.dtype, self.basis.dtype))

    def has_seen(self, samples: Samples) -> Tensor:
        """Which of `samples` helped to build it."""
        return shared_runs(
            signature_of(samples) if samples.streamed is None else samples.streamed.signature, self._seen
        ).cpu()

    def inherit_runs(self, start: "MapWithErrors") -> None:
        """Count the runs of `start`, which it goes on from, among those that helped to build it."""
        self._seen = torch.cat([self._seen, start._seen.to(self._seen)]).unique(dim=0)

    def failure_chance(self, x: Tensor) -> Tensor | None:
        """That the simulator fails at each of a batch of inputs, or None if it has never been seen to."""
        return None if self._failure_region is None else self._failure_region.chance(x)

    def learn_failures(self, sound: Tensor, failed: Tensor) -> None:
        """Find where the simulator fails from the inputs of some runs, unless that is known."""
        self._failure_region = self._failure_region or FailureRegion.of(sound, failed, 0)

    @property
    def runs_seen(self) -> int:
        """How many runs helped to build it."""
        return len(self._seen)

    @ordinary_mode()
    def relative_error(self, samples: Samples) -> float:
        """sqrt(E||y - prediction||^2 / Tr Cov y) on `samples`, in the output norm and on the scale of its report."""
        norm, n, misses, squares, first, totals = self.error_scale.norm, 0, 0.0, 0.0, None, list[Tensor]()
        for y, errors in map(self._compared, samples.from_prior.blocks()):
            # Deviations are taken from the first block's mean, so that no offset costs digits.
            first = y.mean(0) if first is None else first
            n, misses, squares = (
                n + len(y),
                misses + float(errors.sum()),
                squares + float(norm.squared(y - first).sum()),
            )
            totals = [sum(totals, (y - first).sum(0))]
        return math.sqrt(misses / n / (squares - norm.squared(totals[0][None]) / n) * (n - 1))

    @ordinary_mode()
    def calibrate(self, samples: Samples) -> Self:
        """Take the error bars from `samples`, which must come from the prior and have served nothing else."""
        if shared := int(self.has_seen(samples).sum()):
            raise ValueError(
                f"{shared} of these samples built the surrogate, so their errors are too small. Draw fresh ones, "
                "with another seed."
            )
        samples = samples.held.from_prior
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
        return (self.errors.bar_quantile(coverage) * self.errors.bar_sizes(self.uncertainty_signs(rows))).reshape(batch)

    def outside_prior(self, x: ArrayLike) -> Tensor:
        """Whether each input lies where no error bar holds.

        That is far outside the prior, or outside what stored runs cover, or where the simulator is likely to fail.
        """
        rows, batch = self._rows(x)
        centred, (low, high) = self.encoder.mean.subtract_from(rows), self.errors.limits
        near = (self.encoder(rows) / self.errors.feature_limits).square().sum(1) <= 1
        outside = ~(near & ((centred >= low) & (centred <= high)).all(1)) | self.errors.is_uncovered(centred)
        chance = self.failure_chance(rows)
        return (outside if chance is None else outside | (chance > 0.5)).reshape(batch)

    def was_made_under(self, prior: Prior) -> bool:
        """Whether `prior` is the one that the bases were found under."""
        if self._prior_draws is not None:
            return PriorSignature(self._prior_draws).matches(prior)
        # Files of version 1 have only the examples, which were rounded to float32 with the weights.
        return PriorSignature(self.encoder.mean.add_to(self.errors.examples.double()), resolution=1e-5).matches(prior)

    def outline(self) -> Outline:
        """What it keeps of its prior."""
        errors, physical = self.errors, self.encoder.mean.add_to
        ranges, draws = (errors.ranges if len(errors.ranges) else errors.limits).double(), errors.examples.double()
        modes = errors.modes.double().reshape(-1, draws.shape[1])
        return Outline(physical(0 * draws[0]), physical(ranges), physical(draws), modes)

    def typical_inputs(self) -> Tensor:
        """A few inputs like the prior's draws, in float64."""
        return self.outline().draws[:TYPICAL].reshape(-1, *self.input_shape)

    def _packed_errors(self) -> tuple[dict[str, Tensor], dict[str, Any] | None]:
        """The tensors of the error model and of the report, and the report's other fields."""
        tensors, report = with_prefix("errors", dict(self.errors.named_buffers(remove_duplicate=False))), self.report
        tensors |= with_prefix("failure_region", self._failure_region.state if self._failure_region else {})
        if report is not None and report.output_errors is not None:
            tensors["output_errors"] = report.output_errors
        return tensors, None if report is None else asdict(replace(report, output_errors=None))

    def _warn_of_inputs(self, rows: Tensor, narrow: torch.dtype | None) -> None:
        if narrow and narrow not in self._fitting_dtypes:
            varies, (low, high) = self.errors.examples.diff(dim=0).any(0), self.errors.limits
            if loses_spread(self.encoder.mean.add_to(0 * low), varies * (high - low), narrow):
                name = str(narrow).removeprefix("torch.")
                warn(f"Some inputs have so large an offset that {name} loses their spread. Pass them as float64.")
            else:
                self._fitting_dtypes.add(narrow)
        if not (covered := self.errors.covered).numel():
            return
        centred = self.encoder.mean.subtract_from(rows)
        # Most inputs are within the runs' range, which is quick to see.
        is_inside = centred.equal(centred.clamp(*covered.to(centred).unbind()))
        if not is_inside and self.errors.is_uncovered(centred).sum() > UNCOVERED_SHARE * len(rows):
            warn(
                "Some inputs are far outside what the stored runs cover, so their predictions may be far off. "
                "outside_prior flags them."
            )

    def _compared(self, samples: Samples) -> tuple[Tensor, Tensor]:
        """The outputs of `samples` on the scale of the errors, and the squared norms of those."""
        require_same_order(self, samples.input_names, samples.output_names, "the samples")
        packing = Packing().of(self.output_parts)
        y = as_rows(packing.adopted(samples.packing, samples.y), self.output_shape, "To match the surrogate, y")
        scaled = self.error_scale.of(y := y.to(self._seen.device), self.output_names)
        errors = scaled - self.on_error_scale(self._on_device(samples.x)).to(y.device)
        return scaled, self.error_scale.norm.squared(
            at_own_points(self, packing, self._on_device(samples.x), y, errors)
        )

    def _squared_change(self, x: Tensor, features: Tensor, outputs: Tensor, deviation: float) -> Tensor:
        """The squared norm of the prediction less the mean, in units of `deviation`."""
        return (self.with_linear_path(features, outputs) / deviation).square().sum(1)


def require_own_prior(surrogate: Any, prior: Prior, outputs: Sequence[str] | None, owner: str) -> None:
    """Refuse an `owner` whose `prior` or `outputs` cannot be those of `surrogate`."""
    if prior.dim != math.prod(surrogate.input_shape):
        raise ValueError(f"The prior has {prior.dim} inputs, but the surrogate takes {surrogate.input_shape}.")
    require_same_order(surrogate, prior.names, outputs, owner)


def require_same_order(model: Any, inputs: Sequence[str] | None, outputs: Sequence[str] | None, owner: str) -> None:
    """Refuse an `owner` whose `inputs` or `outputs` are those that `model` names, but in another order."""
    for side, own, other in (("inputs", model.input_names, inputs), ("outputs", model.output_names, outputs)):
        if own and other and tuple(own) != tuple(other) and set(own) == set(other):
            raise ValueError(f"The {side} of {owner} are in another order than the surrogate's: {', '.join(own[:12])}.")
