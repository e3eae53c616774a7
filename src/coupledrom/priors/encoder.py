"""Whitening and projection folded into one small module, so that a surrogate needs no prior."""

import torch
from torch import Tensor, nn

# A nonlinear whitening is tabulated at this many even steps of z between -REACH and REACH.
KNOT_STEPS = 2048
REACH = 6.0


class Offset(nn.Module):
    """A float64 vector held as two parts, so that it keeps about 14 digits when cast to float32."""

    high: Tensor
    low: Tensor

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        high = value.float().to(value.dtype)
        self.register_buffer("high", high)
        self.register_buffer("low", value - high)

    def subtract_from(self, values: Tensor) -> Tensor:
        """`values` less the offset, in the wider of the two dtypes."""
        return (values - self.high).sub_(self.low)

    def add_to(self, values: Tensor) -> Tensor:
        """`values` plus the offset, in the wider of the two dtypes."""
        return (values + self.low).add_(self.high)


class Encoder(nn.Module):
    """The map x -> U^T z from flat physical inputs, (..., d), to reduced ones, (..., r).

    Args:
        mean: The centre of the prior, (d,).
        matrix: Takes the result of `entrywise` to U^T z, (d, r).
        knots: For a nonlinear whitening, x - mean at even steps of z, (d, KNOT_STEPS + 1).
        knotted: The indices of the inputs that have knots, if not all do.
    """

    matrix: Tensor
    knots: Tensor | None
    knotted: Tensor | None

    def __init__(
        self, mean: Tensor, matrix: Tensor, knots: Tensor | None = None, knotted: Tensor | None = None
    ) -> None:
        super().__init__()
        self.mean = Offset(mean)
        self.register_buffer("matrix", matrix.contiguous())
        self.register_buffer("knots", knots)
        self.register_buffer("knotted", knotted)

    @property
    def is_knotted(self) -> Tensor:
        """Whether each input is mapped to its normal score, (d,)."""
        mask = torch.zeros_like(self.mean.high, dtype=torch.bool)
        return mask.fill_(self.knots is not None) if self.knotted is None else mask.index_fill_(0, self.knotted, True)

    def forward(self, x: Tensor) -> Tensor:
        entries = self.entrywise(x)
        return entries @ self.matrix.to(entries.dtype)

    def entrywise(self, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The part of the map before `matrix`, which acts on each input alone. It is in `dtype` past the offset."""
        centred = self.mean.subtract_from(x)
        centred = centred if dtype is None else centred.to(dtype)
        if self.knots is None or self.knotted is None:
            return centred if self.knots is None else _invert_table(self.knots, centred)
        scores = _invert_table(self.knots, centred.index_select(-1, self.knotted))
        return centred.scatter(-1, self.knotted.expand_as(scores), scores)

    def centred(self, entries: Tensor) -> Tensor:
        """The inverse of `entrywise`, but for the mean."""
        if self.knots is None or self.knotted is None:
            return entries if self.knots is None else _read_table(self.knots, entries)
        values = _read_table(self.knots, entries.index_select(-1, self.knotted))
        return entries.scatter(-1, self.knotted.expand_as(values), values)

    @staticmethod
    def from_state(state: dict[str, Tensor]) -> "Encoder":
        """The encoder that has this `state_dict()`."""
        encoder = Encoder(state["mean.high"], state["matrix"], state.get("knots"), state.get("knotted"))
        encoder.load_state_dict(state)
        return encoder


def _read_table(knots: Tensor, scores: Tensor) -> Tensor:
    steps, flat = knots.shape[1] - 1, knots.reshape(-1).to(scores.dtype)
    place = (scores + REACH) * (steps / (2 * REACH))
    left = place.detach().long().clamp(0, steps - 1)
    cell = left + torch.arange(knots.shape[0], device=knots.device) * (steps + 1)
    return flat[cell] + (flat[cell + 1] - flat[cell]) * (place - left)


def _invert_table(knots: Tensor, values: Tensor) -> Tensor:
    # Bisection by hand, because ONNX has no searchsorted.
    steps, flat = knots.shape[1] - 1, knots.reshape(-1)
    first = torch.arange(knots.shape[0], device=knots.device) * (steps + 1)
    cell = first + torch.zeros_like(values, dtype=torch.int64)
    for level in range(1, steps.bit_length()):
        stride = steps >> level
        cell = torch.where(values >= flat[cell + stride], cell + stride, cell)
    left = flat[cell].to(values.dtype)
    width = flat[cell + 1].to(values.dtype) - left
    fraction = ((values - left) / torch.where(width > 0, width, torch.ones_like(width))).clamp(0, 1)
    return ((cell - first).to(values.dtype) + fraction) * (2 * REACH / steps) - REACH
