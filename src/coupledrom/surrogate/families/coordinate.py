"""The family of the network that decodes the output point by point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from coupledrom._linalg import identity
from coupledrom.meshes.pairing import FEWEST_NODES, MOST_CHANNELS
from coupledrom.meshes.placed import Placed
from coupledrom.priors.encoder import Offset
from coupledrom.sampling import Samples
from coupledrom.surrogate.coordinate_network import CoordinateNetwork
from coupledrom.surrogate.decoder import Decoder
from coupledrom.surrogate.families.assembly import change_of_bases
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.families.decoding import Decoding, Examples
from coupledrom.surrogate.model import Surrogate

WIDTH, DEPTH = 48, 4
# The grid of the input fields has this many cells for each of their nodes, up to the second figure.
CELLS_A_NODE, MOST_CELLS = 2, 2**12
TRAINING_STEPS = 2500
# It is tried unasked where a small V leaves more than this relative error.
OUTSIDE = 0.02


@dataclass(frozen=True)
class Coordinate(Decoding):
    """That of the `CoordinateNetwork`."""

    name, regressors = "coordinate", (CoordinateNetwork,)

    def suits(self, data: TrainingData) -> bool:
        targets = _targets(data.samples)
        if data.has_goal or data.samples.may_share_a_grid or not self.has_whole_logarithms(data, targets):
            return False
        if not any(one.layout.count >= FEWEST_NODES and one.layout.channels <= MOST_CHANNELS for one in targets):
            return False
        # What a V of twice the inputs' rank misses of other runs is small for a smooth field, and large for a front.
        held, reduction = data.validation, data.reduction
        outside = held.output_residual + held.coefficients[:, 2 * reduction.width :].square().sum(1)
        return any(one.is_field for one in targets) or float(outside.mean()) > OUTSIDE**2 * reduction.bounds.variance

    def require_fit(self, samples: Samples) -> None:
        if not _targets(samples):
            raise ValueError(
                "The coordinate network needs to know where the output lies. Give output_mesh, or return a Field."
            )

    def steps(self, data: TrainingData) -> int:
        return TRAINING_STEPS

    def placed(self, data: TrainingData) -> tuple[Sequence[Placed], Sequence[Placed]]:
        self.require_fit(samples := data.samples)
        targets = _targets(samples)
        low, high = _box(targets)
        inputs = Placed.all_of(samples.fields[0], samples.x[:1].flatten(1))
        return [one for one in inputs if _lies_in(one, low, high)], targets

    def decoder(self, data: TrainingData, examples: Examples) -> tuple[Decoder, dict[str, float]]:
        from coupledrom.meshes.interpolation import stencils_or_nearest

        given, sources, (low, high) = examples.given, examples.sources, _box(examples.targets)
        sides = np.maximum(high - low, 1e-9 * (high - low).max())
        grid = _grid(sides, min(CELLS_A_NODE * max((one.layout.count for one in sources), default=0), MOST_CELLS))
        cells = np.stack(np.meshgrid(*map(np.linspace, low, high, grid), indexing="ij"), -1).reshape(-1, len(grid))
        stencils = [stencils_or_nearest(one.points, cells) for one in sources]
        fields = [[one.layout.channels, own.indices.shape[1]] for one, own in zip(sources, stencils, strict=True)]
        channels, like = [one.layout.channels for one in examples.targets], given.features
        network = CoordinateNetwork(like.shape[1], channels, fields, grid, [WIDTH, DEPTH]).to(like)
        network.middle = Offset(like.new_tensor((low + high) / 2))
        # Many reduced inputs must not drown the few coordinates.
        size = 1 / max(float(like.square().sum(1).mean()) / min(like.shape[1], 4), 1e-300) ** 0.5
        tensors = {
            "half_sides": like.new_tensor(sides / 2),
            "scales": like.new_tensor([size, *(math.sqrt(3) * (high > low))]),
            "output_scale": torch.cat([one.square().mean((0, 1)).sqrt() for one in examples.outputs]),
        }
        for index, own in enumerate(stencils):
            tensors |= {f"{name}{index}": torch.from_numpy(one.T) for name, one in own._asdict().items()}
        network.load_state_dict(tensors, strict=False)
        if (local := network.smoothed(given.rows(slice(32)))) is not None:
            spread = local.square().mean((0, 2)).sqrt()
            network.local_scale.copy_(torch.where(spread > 0, 1 / spread, 0.0))
        return network, {}

    @torch.no_grad()
    def adapt(self, start: Surrogate, surrogate: Surrogate, x: Tensor) -> None:
        old, (slopes, _, _) = surrogate.regressor, change_of_bases(start, surrogate, x)
        assert isinstance(old, CoordinateNetwork) and surrogate.operator is not None
        r, *arguments = (old.arguments[name] for name in ("r", "outputs", "fields", "grid", "sizes"))
        new = CoordinateNetwork(len(slopes) - 1, *arguments).to(old.scales)
        new.load_state_dict({name: one for name, one in old.state_dict().items() if "body." not in name}, False)
        slopes, others = slopes.to(old.scales), old.body.stem.shape[1] - r
        shift = torch.cat([slopes[-1:] * old.scales[0], slopes.new_zeros(1, others)], 1)
        inputs = torch.cat([torch.block_diag(slopes[:-1], identity(others, slopes)), shift])
        new.body.absorb(old.body, inputs, identity(len(old.output_scale), slopes))
        surrogate.operator.network = new


def _targets(samples: Samples) -> list[Placed]:
    return Placed.all_of(samples.fields[1], samples.y.flatten(1))


def _box(targets: Sequence[Placed]) -> tuple[np.ndarray, np.ndarray]:
    """The corners of that which holds them all."""
    dimension = max(one.points.shape[1] for one in targets)
    points = np.concatenate([np.pad(one.points, [(0, 0), (0, dimension - one.points.shape[1])]) for one in targets])
    return points.min(0), points.max(0)


def _lies_in(source: Placed, low: np.ndarray, high: np.ndarray) -> bool:
    """Whether an input field fills most of that box, and has few enough channels to be seen at a point."""
    if source.points.shape[1] != len(low) or source.layout.channels > MOST_CHANNELS:
        return False
    return bool(
        (np.minimum(source.points.max(0), high) - np.maximum(source.points.min(0), low) >= (high - low) / 2).all()
    )


def _grid(sides: np.ndarray, cells: int) -> list[int]:
    """About so many square `cells` in a box with these `sides`. A thin side still gets two."""
    thick = sides[sides > 1e-3 * sides.max()]
    spacing = (thick.prod() / max(cells, 1)) ** (1 / len(thick))
    return [min(max(2, round(side / spacing)), 512) for side in sides.tolist()]
