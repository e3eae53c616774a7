"""Splitting the samples, and judging bases on the share that did not choose them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._random import random_stream
from coupledrom.reduction.alternation import Pair
from coupledrom.reduction.baselines import linear_fit_error
from coupledrom.reduction.bounds import Bounds, bounds_from_values, estimate_bounds, warn_if_heavy_tailed
from coupledrom.reduction.core import Core
from coupledrom.reduction.residuals import Inside, measure_inside, measure_outside, value_residuals
from coupledrom.reduction.search import Search
from coupledrom.sampling import Samples


def held_out_rows(samples: Samples, share: float, seed: int) -> Tensor:
    """A mask of about `share` of the rows with derivatives, and as much of those without."""
    held, stream = torch.zeros(len(samples), dtype=torch.bool), random_stream(seed, "holdout")
    differentiated = held.index_fill(0, samples.derivative_rows, True)
    main = differentiated if differentiated.any() else ~differentiated
    for kind in (main, ~main):
        rows = kind.nonzero().flatten()
        count = max(2 * (kind is main and share > 0), round(share * len(rows)))
        if kind is main and len(rows) < max(2, count + 1):
            what = "samples with derivatives" if differentiated.any() else "samples"
            raise ValueError(f"{len(rows)} {what} are too few for holdout={share:g}. Add samples, or lower it.")
        if count and samples.problem is None:
            rows = rows[torch.from_numpy(stream.permutation(len(rows)))]  # Stored runs may be sorted.
        elif count:
            # A block keeps Sobol' points balanced, and leaves each process an equal share.
            rows = rows.roll(int(stream.integers(len(rows))))
        held[rows[:count]] = True
    return held


@dataclass(frozen=True)
class Candidate:
    """A `pair`, and its residuals on the rows that judge it.

    Attributes:
        inside: Those of the derivatives, if there are any.
        beyond: The terms of the variance outside V.
        input_table: The input part of the sharp bound for the first r' and s' columns, at [r' - 1, s' - 1].
        output_table: The output part for the first s' columns.
    """

    pair: Pair
    inside: Inside | None
    beyond: Tensor
    input_table: Tensor
    output_table: Tensor

    @property
    def table(self) -> Tensor:
        """The sharp bound for every pair of smaller ranks, (r, s)."""
        return self.input_table + self.output_table


class Judge:
    """Judges what `search` finds, on the values of `value_rows` and the derivatives of `rows`."""

    def __init__(self, search: Search, value_rows: Tensor, rows: Tensor, held_out: bool) -> None:
        self.search, self.value_rows, self.rows, self.held_out = search, value_rows, rows, held_out

    def best(self, methods: tuple[str, ...], r: int, s: int) -> Candidate:
        """The pair with the lowest sharp bound among `methods`, or without derivatives the best linear fit."""
        candidates = [self.measure(self.search.find(method, r, s)) for method in methods]
        if len(self.rows) or len(candidates) == 1:
            return min(candidates, key=lambda candidate: float(candidate.table[-1, -1]))
        rows = self.search.value_rows, self.value_rows
        return min(candidates, key=lambda one: linear_fit_error(self.search.gradients, *rows, one.pair.U, one.pair.V))

    def measure(self, pair: Pair) -> Candidate:
        """The residuals of `pair`."""
        gradients = self.search.gradients
        beyond, along = value_residuals(gradients, self.value_rows, pair.V)
        output_table = beyond.mean() + _sums_after(along.mean(0))
        if len(self.rows) == 0:
            unknown = beyond.new_full((pair.U.shape[1], pair.V.shape[1]), torch.nan)
            return Candidate(pair, None, beyond, unknown, output_table)
        fresh = Core(gradients, self.rows, self.search.solver, None)
        inside = measure_inside(fresh if self.held_out else self.search.core_around(pair.V), pair.U, pair.V, True)
        by_output = inside.lost[:, : pair.V.shape[1]].mean(0) + _sums_after(inside.reduced.square().mean(0).T)
        return Candidate(pair, inside, beyond, gradients.prior.poincare * by_output.cumsum(1), output_table)

    def truncated(self, candidate: Candidate, r: int, s: int) -> Candidate:
        """The first r and s columns of `candidate`."""
        pair = candidate.pair
        return self.measure(replace(pair, U=pair.U[:, :r], V=pair.V[:, :s], inputs=None, outputs=None, gains=()))

    def bounds(self, candidate: Candidate) -> Bounds:
        """All three bounds of `candidate`. Only this needs the Jacobians outside V."""
        gradients, settings = self.search.gradients, self.search.settings
        if candidate.inside is None:
            return bounds_from_values(gradients, candidate.beyond, self.held_out)
        dense = self.search.strategy == "dense"
        outside = measure_outside(gradients, candidate.inside, dense, settings.max_memory, settings.seed)
        bounds = estimate_bounds(gradients, candidate.inside, outside, candidate.beyond, self.value_rows, self.held_out)
        # The few samples that rule the tail are as likely to be among those that chose the bases.
        others = [self.search.core.row_energies] if self.held_out and self.search.core is not None else []
        energies = torch.cat([candidate.inside.energy + outside.terms, *others])
        return replace(bounds, heavy_tailed=warn_if_heavy_tailed(energies))


def _sums_after(values: Tensor) -> Tensor:
    """At each place along the first axis, the sum of the entries after it."""
    return torch.cat([values[1:].flip(0).cumsum(0).flip(0), torch.zeros_like(values[:1])])
