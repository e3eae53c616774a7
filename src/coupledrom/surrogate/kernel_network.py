"""A fitted kernel model in the place of a network."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from coupledrom._blocks import CACHE, block_size
from coupledrom.kernels.kernel import KNOTS, PLAIN_SLOPE, RATES, covariances, gaussians, hinges, squared_distances

# The random refits that show where the model is unsure.
DRAWS = 2


class KernelNetwork(nn.Module):
    """A linear map plus `parts` sums of Gaussians around the same centres, each under its own metric and warp.

    Its weights are large and cancel, so it stays float64 whatever the surrogate is cast to. The `spread` buffers are
    those of the first part's fit to its own errors under random signs. That is large where the data leave it free.

    If it was fitted to gradients too, each of its `probes` adds the first part's derivative along its tilt.
    """

    centres: Tensor
    metrics: Tensor
    warped: Tensor
    amplitudes: Tensor
    weights: Tensor
    slopes: Tensor
    intercept: Tensor
    probe_points: Tensor
    tilts: Tensor
    tilt_outputs: Tensor
    spread_weights: Tensor
    spread_slopes: Tensor
    spread_intercept: Tensor

    def __init__(self, r: int, s: int, centres: int, parts: int, axes: int, probes: int, warps: int) -> None:
        super().__init__()
        self.arguments = {"r": r, "s": s, "centres": centres, "parts": parts, "axes": axes}
        self.arguments |= {"probes": probes, "warps": warps}
        shapes: dict[str, tuple[int, ...]] = {"centres": (centres, r), "amplitudes": (parts, PLAIN_SLOPE)}
        shapes |= {"metrics": (parts, r + warps * len(KNOTS), axes), "warped": (parts, r, warps)}
        shapes |= {"weights": (parts, centres, s), "slopes": (r, s), "intercept": (1, s)}
        shapes |= {"probe_points": (probes, r), "tilts": (probes, r), "tilt_outputs": (probes, s)}
        shapes |= {"spread_weights": (centres, DRAWS * s), "spread_slopes": (r, DRAWS * s)}
        for name, shape in (shapes | {"spread_intercept": (1, DRAWS * s)}).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def forward(self, features: Tensor) -> Tensor:
        """The prediction for features (n, r), or for (members, n, r) the prediction plus and minus each spread."""
        with_spread = features.ndim == 3
        rows = (features[0] if with_spread else features).double()
        # An exported graph cannot loop over a batch of any size.
        chunks = [rows] if torch.compiler.is_compiling() else rows.split(block_size(len(self.centres), CACHE // 2))
        centres = [self._coordinates(self.centres, part) for part in range(len(self.metrics))]
        return torch.cat([self._outputs(chunk, centres, with_spread) for chunk in chunks], -2).to(features.dtype)

    def _coordinates(self, rows: Tensor, part: int) -> Tensor:
        if self.warped.shape[2]:
            rows = torch.cat([rows, hinges(rows @ self.warped[part])], 1)
        return rows @ self.metrics[part]

    def _outputs(self, rows: Tensor, centres: list[Tensor], with_spread: bool) -> Tensor:
        total = rows @ self.slopes + self.intercept
        for part in reversed(range(len(self.metrics))):
            values = covariances(self._coordinates(rows, part), centres[part], self.amplitudes[part])
            total = total + values @ self.weights[part]
        if len(self.tilts):
            distances = squared_distances(rows @ self.metrics[0], self.probe_points @ self.metrics[0])
            bends = gaussians(distances, 2 * self.amplitudes[0, : len(RATES)] * rows.new_tensor(RATES))
            total = (
                total + (bends * (rows @ self.tilts.T - (self.probe_points * self.tilts).sum(1))) @ self.tilt_outputs
            )
        if not with_spread:
            return total
        spread = values @ self.spread_weights + rows @ self.spread_slopes + self.spread_intercept
        spread = spread.unflatten(1, (DRAWS, -1)).transpose(0, 1)
        return total + torch.cat([spread, -spread])

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_digits(tensor: Tensor) -> Tensor:
            changed = function(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        return super()._apply(keeping_digits, recurse)
