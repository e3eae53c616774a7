"""What an exported file computes, and the check that it does."""

from typing import Any

import torch
from torch import Tensor, nn

from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate.statements import MapWithErrors

TOLERANCE = 1e-4
# An error bar comes from small differences between members, so rounding moves it by more.
BAR_TOLERANCE = 0.02
CHECKS = ("error_bar", "outside_prior")


class Contents(nn.Module):
    """The prediction of `surrogate`, and if it is `checked`, the `CHECKS` after it.

    Float64 inputs serve only for the offsets, since onnxruntime lacks some float64 operators.

    Attributes:
        coverage: That of the error bar. With None, the bar is NaN.
    """

    def __init__(self, surrogate: MapWithErrors, checked: bool, coverage: float | None) -> None:
        super().__init__()
        self.surrogate, self.checked, self.coverage = surrogate, checked, coverage
        self._quantile = None if coverage is None else surrogate.errors.bar_quantile(coverage)

    def forward(self, x: Tensor) -> Any:
        model, rows = self.surrogate, x.flatten(1)
        y = from_log_scale(model._on_own_scale(rows, model.basis.dtype), model.log_outputs)
        y = y.reshape(-1, *model.output_shape)
        if not self.checked:
            return y
        if self._quantile is None:
            return y, rows[:, 0] * torch.nan, model.outside_prior(rows)
        return y, self._quantile * model.errors.bar_sizes(model.uncertainty_signs(rows)), model.outside_prior(rows)

    def require_same(self, x: Tensor, y: Tensor, *checks: Tensor) -> None:
        """Refuse a file that gave the flat `y` at `x`, and these `checks`."""
        model, found = self.surrogate, self(x)
        expected, *own = found if self.checked else (found,)
        expected, parts = expected.double().flatten(1), model.output_parts
        for place in parts.slices.values() if parts else [slice(None)]:
            require_close(y[:, place] if y.shape == expected.shape else y, expected[:, place], x.dtype)
        if own:
            floor = TOLERANCE * model.bounds.variance**0.5
            bars_agree = torch.allclose(checks[0].double(), own[0].double(), BAR_TOLERANCE, floor, equal_nan=True)
            if not (bars_agree and own[1].equal(checks[1].bool())):
                raise _differs("error bars and flags")


def require_close(found: Tensor, wanted: Tensor, dtype: torch.dtype) -> None:
    """Refuse a file whose outputs of `dtype` are `found` for a batch, in place of those `wanted`."""
    allowed = TOLERANCE * (wanted - wanted.mean(0)).norm() + 8 * torch.finfo(dtype).eps * wanted.norm()
    if found.shape != wanted.shape or not (found - wanted).norm() <= allowed:
        raise _differs("outputs")


def _differs(what: str) -> ValueError:
    return ValueError(
        f"The exported file does not give the surrogate's {what}, so it was not written. Does the network branch on "
        "its input or its batch size?"
    )
