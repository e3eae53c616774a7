"""What to tell a user whose runs are not tidy."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from coupledrom._arrays import loses_spread
from coupledrom._warnings import warn
from coupledrom.priors import Prior
from coupledrom.sampling.consistency import label
from coupledrom.sampling.markers import find_markers
from coupledrom.sampling.repeats import coarsest_axis, find_groups


class Runs(Protocol):
    """What is needed of `Samples`."""

    x: Tensor
    y: Tensor
    prior: Prior
    failed: tuple[int, ...]
    row_numbers: Tensor | None
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None

    @property
    def first_occurrences(self) -> Tensor: ...


def warn_of_failures(runs: Runs, cause: str = "") -> None:
    """Say which draws the model failed on."""
    failed = runs.failed
    warn(
        f"The model failed on {len(failed)} of {len(failed) + len(runs.x)} draws (rows {_some(failed)}), which are "
        "left out. Results now describe only the inputs at which it runs, and bounds are uncertified. samples.failed "
        f"lists the rows.{cause}"
    )


def markers_in(runs: Runs) -> str:
    """The runs that seem to mark a failure, and how to leave them out. Empty if there are none."""
    if (found := find_markers(runs.y.flatten(1), runs.first_occurrences.unique(), runs.output_names)) is None:
        return ""
    # Rows are numbered as `failed` is, among all the draws.
    numbers = torch.arange(len(runs.x) + len(runs.failed))
    numbers = numbers[~torch.isin(numbers, torch.tensor(runs.failed, dtype=torch.int64))]
    rows = (numbers if runs.row_numbers is None else runs.row_numbers)[found.rows].tolist()
    where = "in the Problem or the Samples, or under problem or data in a config"
    remedy = f"failure_marker={found.failure_marker}, {where}" if found.failure_marker else "NaN in its place"
    return (
        f"{len(rows):,} of the runs (rows {_some(rows)}) hold {found.what}. If that marks a failure, the surrogate and "
        f"its error are spoilt: leave them out with {remedy}."
    )


def require_workable(runs: Runs) -> None:
    """Refuse markers so large that their squares overflow."""
    if max(abs(float(one)) for one in runs.y.aminmax()) > 1e150 and (finding := markers_in(runs)):
        raise ValueError(finding)


def noticed_groups(runs: Runs) -> Tensor | None:
    """The group of each run, if the inputs show any. It then warns."""
    if (found := find_groups(_real_inputs(runs), runs.first_occurrences)) is None:
        return None
    groups, inputs = found
    shared = _some([label(runs.input_names, index, "input") for index in inputs], 4)
    warn(
        f"The {len(groups):,} runs come in {len(groups.unique()):,} groups, which share {shared}. So whole groups are "
        "held out, and the error is that for a new one. Give groups if they are others, or a label of its own to each "
        "run if there are none."
    )
    return groups


def grid_in(runs: Runs) -> str:
    """What runs on a coarse grid cannot show. Empty if they lie on none."""
    if (found := coarsest_axis(_real_inputs(runs), runs.first_occurrences)) is None:
        return ""
    return (
        f"The runs lie on a grid, with {found[1]} levels of {label(runs.input_names, found[0], 'input')}. The stated "
        "error is for those levels, and may be far higher between them."
    )


def warn_if_rounded(dtype: torch.dtype | None, x: Tensor, prior: Prior | None) -> None:
    """Warn if the inputs `x`, (n, d), have passed through a `dtype` that loses their spread."""
    if dtype is None or dtype == torch.float64:
        return
    low, high = x.aminmax(dim=0)
    if loses_spread(high, high - low if prior is None else 4 * prior.std.to(x), dtype):
        warn(
            f"Some inputs have so large an offset that {str(dtype).removeprefix('torch.')} loses their spread. Keep "
            "them in float64 throughout, or take the offset off."
        )


def _real_inputs(runs: Runs) -> Tensor:
    """The flat inputs with 0 for the discrete ones, which take few values by nature."""
    x, discrete = runs.x.flatten(1), runs.prior.discrete
    return x * ~discrete if discrete.any() else x


def _some(items: Sequence[object], most: int = 10) -> str:
    return ", ".join(map(str, items[:most])) + ", ..." * (len(items) > most)
