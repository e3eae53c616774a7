"""What the families with a decoder share: the centres and the guard of their path, and the network for the rest."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from coupledrom._blocks import block_size, evenly_spaced
from coupledrom._files import with_prefix
from coupledrom._random import seeded_torch
from coupledrom.meshes.placed import Placed
from coupledrom.priors.encoder import Offset
from coupledrom.reduction import Bounds
from coupledrom.surrogate import guard
from coupledrom.surrogate.decoded import DecodedSurrogate
from coupledrom.surrogate.decoder import Decoder, DecoderPath, Inputs
from coupledrom.surrogate.families.assembly import assembled, feature_scale
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.families.dense import DEPTH, WIDTHS, Gated, GatedNetwork, change_network
from coupledrom.surrogate.mapping import Interface
from coupledrom.surrogate.model import Surrogate

# The runs that show the centres and the scales.
SCALE_ROWS = 256


@dataclass(frozen=True, eq=False)
class Examples:
    """Some training runs as a decoder meets them: its inputs, and each target less its centre, (n, nodes, channels).

    `others` masks the inputs that are in no source.
    """

    sources: Sequence[Placed]
    targets: Sequence[Placed]
    given: Inputs
    outputs: list[Tensor]
    others: Tensor


@dataclass(frozen=True)
class Decoding(Family):
    """A family whose surrogates are a `DecodedSurrogate`."""

    # A run is many examples for a decoder, so its error falls far below that of a trial.
    is_low_rank, catch_up = False, 20.0

    weight_decay: float = 0.0
    steps_per_epoch: int = 250

    @property
    def title(self) -> str:
        return f"{self.name} network"

    @abstractmethod
    def placed(self, data: TrainingData) -> tuple[Sequence[Placed], Sequence[Placed]]:
        """The sources and the targets of its decoder. If there can be none, the error says why."""

    @abstractmethod
    def decoder(self, data: TrainingData, examples: Examples) -> tuple[Decoder, dict[str, float]]:
        """A new one that starts as zero, and what it adds to the logs."""

    def adapt(self, start: Surrogate, surrogate: Surrogate, x: Tensor) -> None:
        """Make the decoder that `surrogate` has from `start` fit its bases. `x` are many draws from the prior."""

    def variants(self, data: TrainingData) -> list[Self]:
        return [self, replace(self, derivative_weight=0.3)]

    def has_whole_logarithms(self, data: TrainingData, targets: Sequence[Placed]) -> bool:
        """Whether the user has asked for the logarithms of whole channels, or of none."""
        logged = data.error_scale.log_outputs
        return logged is None or all((own := one.of(logged[None])).eq(own[:, :1]).all() for one in targets)

    def build(self, data: TrainingData, dtype: torch.dtype, seed: int, start: Surrogate | None = None) -> Surrogate:
        reduction, (sources, targets) = data.reduction, self.placed(data)
        if not self.has_whole_logarithms(data, targets):
            raise ValueError(f"The {self.name} network needs an output_transform that is the same at every node.")
        r, s, zeros, scale = reduction.width, reduction.s, reduction.V.new_zeros, feature_scale(data) * Gated.input_size
        with seeded_torch(seed, "weights"):
            body, path = GatedNetwork(r, s, WIDTHS[0], DEPTH), self._path(data, sources, targets, scale)
        start = start if isinstance(start, DecodedSurrogate) and _same_parts(start.operator, path) else None
        if start is not None:
            path = _continued(start.operator, path)
        extra = {"deviation": zeros(()) + math.sqrt(data.stated_variance)}
        if data.physical_norm is not None and reduction.log_outputs is not None:
            extra["floors"] = (data.samples.output_range[0] / 2).clamp(min=1e-30)

        def kind(tensors: dict[str, Tensor], network: nn.Module, interface: Interface, bounds: Bounds) -> Surrogate:
            # A decoder reads the inputs as they are, and has a guard of its own.
            tensors.pop("input_limits", None)
            own = {name: one.to(dtype) for name, one in extra.items()}
            return DecodedSurrogate(tensors | own, network, interface, bounds, path.to(tensors["basis"]))

        low, high = data.samples.output_range
        varies = high - low > 1e-12 * high.abs()
        for target in targets:
            varies[target.place] = False
        size = data.training.coefficients.square().mean().sqrt() * varies.any()
        surrogate = assembled(data, body, zeros(r, s), zeros(s), scale, size, dtype, kind)
        surrogate.output_limit = surrogate.basis.new_tensor(guard.LADDER[0] ** 2 * math.sqrt(s))
        if start is not None:
            x = data.pool[: max(2000, 2 * r)]
            change_network(start, surrogate, x)
            self.adapt(start, surrogate, x)
        return surrogate.train()

    def _path(
        self, data: TrainingData, sources: Sequence[Placed], targets: Sequence[Placed], scale: Tensor
    ) -> DecoderPath:
        samples = data.samples
        rows = evenly_spaced(data.training_rows, block_size(samples.output_dim, least=16, most=SCALE_ROWS))
        x, y = samples.x[rows].flatten(1), data.error_scale.of(samples.y[rows])
        others = torch.ones(x.shape[1], dtype=torch.bool, device=x.device)
        for source in sources:
            others[source.place] = False
        centres = {f"source_centres.{i}": one.of(x).mean((0, 1)) for i, one in enumerate(sources)}
        centres |= {f"target_centres.{i}": one.of(y).mean((0, 1)) for i, one in enumerate(targets)}
        centres["constant_centre"] = x[:, others].mean(0)
        fields = [one.of(x) - centres[f"source_centres.{i}"] for i, one in enumerate(sources)]
        outputs, extremes = (
            [one.of(values) - centres[f"target_centres.{i}"] for i, one in enumerate(targets)]
            for values in (y, data.error_scale.of(samples.output_range))
        )
        features, constants = data.reduction.encode(x) * scale, x[:, others] - centres["constant_centre"]
        given = Inputs(features, fields, [one.points for one in sources], constants)
        decoder, metrics = self.decoder(data, Examples(sources, targets, given, outputs, others))
        tensors = {"others": others.nonzero().flatten(), "largest": torch.cat([e.abs().amax((0, 1)) for e in extremes])}
        for name, centre in centres.items():
            tensors |= with_prefix(name, Offset(centre).state_dict())
        return DecoderPath(decoder, sources, targets, tensors, metrics)


def _same_parts(first: DecoderPath, second: DecoderPath) -> bool:
    pairs = [[one.describe() for one in (*path.sources, *path.targets)] for path in (first, second)]
    points = zip(first.points.values(), second.points.values(), (*first.sources, *first.targets), strict=False)
    return pairs[0] == pairs[1] and all(placed.is_field or torch.allclose(one, two) for one, two, placed in points)


def _continued(old: DecoderPath, new: DecoderPath) -> DecoderPath:
    """A copy of `old`, whose guard leaves room for the runs of `new` too."""
    path = copy.deepcopy(old).requires_grad_(True).to(new.largest.device)
    pairs = zip(path.target_centres, new.target_centres, strict=True)
    shifts = torch.cat([one.subtract_from(other.high).abs() for one, other in pairs])
    path.largest.copy_(path.largest.maximum(new.largest + shifts))
    return path
