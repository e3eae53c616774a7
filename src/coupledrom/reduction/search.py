"""Finding the bases of one method at given ranks, with a core that later searches reuse."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coupledrom._linalg import column_space, completion, outside
from coupledrom.reduction import baselines
from coupledrom.reduction.alternation import (
    COLD_PASSES,
    Pair,
    Stopping,
    alternate_coupled,
    alternate_sharp,
    sharp_output_basis,
)
from coupledrom.reduction.core import Core, HeldCore
from coupledrom.reduction.eigen import Eigensolver, oversampled
from coupledrom.reduction.gradients import Gradients
from coupledrom.reduction.plan import SUBSET, choose_strategy, core_capacity
from coupledrom.reduction.widening import MOST_ROUNDS, steep_subset, steepness, widen

LARGEST_DENSE_CORE = 512
PILOT = 1000
# A step that calls the model must gain this many times what a free sweep must.
PRICE_OF_CALLS = 25


@dataclass(frozen=True)
class Settings:
    """The arguments of `reduce` that steer a search."""

    seed: int
    stopping: Stopping
    max_memory: int
    strategy: str
    input_goal: Tensor | None = None
    output_goal: Tensor | None = None


class Search:
    """Searches on the values of `value_rows` and the derivatives of `rows`, which may have `weights`.

    Attributes:
        strategy: That of the last search.
        core: The core that is held, if any.
    """

    def __init__(
        self, gradients: Gradients, value_rows: Tensor, rows: Tensor, settings: Settings, weights: Tensor | None = None
    ) -> None:
        self.gradients, self.value_rows, self.rows = gradients, value_rows, rows
        self.settings, self._weights = settings, weights
        self.solver = Eigensolver(gradients.x, settings.seed, gradients.group)
        self.strategy, self._axes = "values", gradients.x.new_empty(gradients.m, 0)
        self.core: HeldCore | None = None

    def find(self, method: str, r: int, s: int) -> Pair:
        """The bases of `method`. A goal takes the place of its side."""
        U, V = self.settings.input_goal, self.settings.output_goal
        if len(self.rows):
            self._plan(r, s)
        if U is None or V is None:
            if method in ("pca", "cca", "joint"):
                found = self._baseline(method, r, s)
                U, V = found[0] if U is None else U, found[1] if V is None else V
            elif V is not None:
                core = self.core_around(V)
                inputs = core.input_eigen(V, r, None, COLD_PASSES[core.held])
                return Pair(method, inputs.vectors[:, :r], V, inputs)
            elif U is not None:
                return self._for_input_goal(method, U, s)
            else:
                return self._sharp(r, s) if method == "sharp" else self._coupled(r, s)
        return Pair(method, U, V)

    def with_spectra(self, pair: Pair) -> Pair:
        """`pair`, with the eigenvalues that its method did not need."""
        r, s, inputs, outputs = pair.U.shape[1], pair.V.shape[1], pair.inputs, pair.outputs
        if inputs is None:
            core = self.core_around(pair.V)
            inputs = core.input_eigen(pair.V, r, pair.U, COLD_PASSES[True] if core.held else 1)
        if outputs is None:
            # A search that chose V left a core around it. Otherwise the leading directions may lie anywhere.
            searched = self.core is not None and (self.core.complete or bool(pair.gains))
            core = self.core_around(pair.V) if searched else self._free_core(s)
            outputs = core.output_eigen(pair.U, s, pair.V, 1)
        return replace(pair, inputs=inputs, outputs=outputs)

    def core_around(self, columns: Tensor, room: int = 0) -> Core:
        """A core whose basis holds the orthonormal `columns`, with `room` for more. Streamed if it must be."""
        gradients, count = self.gradients, columns.shape[1]
        capacity = core_capacity(gradients.samples, self.rows, self.settings.max_memory)
        if self.core is not None and self.core.complete:
            return self.core
        if self.strategy == "streaming" or capacity < count:
            return Core(gradients, self.rows, self.solver, columns, self._weights)
        if self.core is not None:
            missing = outside(self.core.basis, columns)
            missing = column_space(missing[:, missing.norm(dim=0) > 1e-10], 1e-8)
            used = self.core.basis.shape[1]
            if used + missing.shape[1] <= self.core.capacity >= min(capacity, count + room):
                self.core.extend(completion(self.core.basis, missing) if missing.shape[1] else missing)
                return self.core
        self.core = None  # Frees the old one first.
        self.core = HeldCore(gradients, self.rows, self.solver, min(capacity, 6 * count + 32), self._weights)
        self.core.extend(columns)
        return self.core

    def axes(self, count: int) -> Tensor:
        """The first `count` principal axes of the outputs, as far as there are that many."""
        count = min(count, self.gradients.m)
        if self._axes.shape[1] < count:
            self._axes = baselines.output_pca(self.gradients, self.value_rows, count, self.solver)
        return self._axes[:, :count]

    def _plan(self, r: int, s: int) -> None:
        samples, settings, is_pilot = self.gradients.samples, self.settings, self._weights is not None
        rows = self.rows if is_pilot else samples.derivative_rows
        self.strategy = choose_strategy(samples, rows, r, s, settings.max_memory, settings.strategy)
        if self.strategy != "dense" or (self.core is not None and self.core.complete):
            return
        if not is_pilot:
            samples.hold_jacobians(rows)
        m = self.gradients.m
        if m <= LARGEST_DENSE_CORE and core_capacity(samples, self.rows, settings.max_memory) == m:
            self.core = HeldCore(self.gradients, self.rows, self.solver, m, self._weights)
            self.core.fill_densely()

    def _baseline(self, method: str, r: int, s: int) -> tuple[Tensor, Tensor]:
        if method == "pca":
            return baselines.input_pca(self.gradients, self.value_rows, r, self.solver), self.axes(s)
        if method == "cca":
            return baselines.cca(self.gradients, self.value_rows, r, s, self.solver)
        return baselines.joint(self.core_around(self.axes(s)), r, s, self.axes(s))

    def _free_core(self, s: int) -> Core:
        """A core in which V may lie anywhere, or as nearly so as a model without JVPs allows."""
        if self.core is not None and self.core.complete:
            return self.core
        if self.gradients.samples.derivatives.traits.jvp or self.strategy == "dense":
            return Core(self.gradients, self.rows, self.solver, None, self._weights)
        return self.core_around(self.axes(2 * oversampled(s)))

    def _for_input_goal(self, method: str, U: Tensor, s: int) -> Pair:
        if method == "sharp":
            core = self.core_around(self.axes(2 * oversampled(s)))
            return Pair(method, U, sharp_output_basis(core, U, s, self._covariance(core)))
        outputs = self._free_core(s).output_eigen(U, s, self.axes(s), COLD_PASSES[self.strategy == "dense"])
        return Pair(method, U, outputs.vectors[:, :s], None, outputs)

    def _sharp(self, r: int, s: int) -> Pair:
        # A direction with little variance cannot enter V, so the leading principal axes hold the answer.
        core = self.core_around(self.axes(oversampled(s)))
        squares = sum(float(block.square().sum()) for block in self.gradients.deviations(self.value_rows))
        variance = squares / max(1, len(self.value_rows) - 1)
        return alternate_sharp(core, self.axes(s), r, self._stopping(core), self._covariance(core), variance)

    def _coupled(self, r: int, s: int) -> Pair:
        steep, pilot, has_jvp = None, None, self.gradients.samples.derivatives.traits.jvp
        if self.strategy == "streaming":
            core = self._free_core(s)
            return alternate_coupled(core, self.axes(s), r, self._stopping(core))
        if self.core is not None and self.core.complete:
            start = self.core.basis
        elif len(self.rows) > 2 * SUBSET and self._weights is None:
            steep = steepness(self.gradients, self.rows, self.settings.seed)
            pilot = self._pilot(steep, r, s)
            assert pilot.outputs is not None
            start = pilot.outputs.vectors[:, : oversampled(s)]
        else:
            start = self.axes(oversampled(s))
        core = self.core_around(start, room=s)
        if not isinstance(core, HeldCore):
            return alternate_coupled(self._free_core(s), start[:, :s], r, self._stopping(core))
        warm = core.within_basis(core.energy) if pilot is None else core.output_eigen(pilot.U, s, None, 1)
        V = warm.vectors[:, :s]
        pair = alternate_coupled(core, V, r, self.settings.stopping)
        spare = V[:, :0] if has_jvp else self.axes(oversampled(s) + MOST_ROUNDS * s)[:, oversampled(s) :]
        worth = self.settings.stopping.tolerance * (1 if self.strategy == "dense" else PRICE_OF_CALLS)
        return widen(core, pair, self.settings.stopping, worth, spare, steep)

    def _pilot(self, steep: Tensor, r: int, s: int) -> Pair:
        """The search on a small subset."""
        rows, weights = steep_subset(self.rows, steep, PILOT, self.settings.seed, 0)
        pilot = Search(self.gradients, self.value_rows, rows, replace(self.settings, strategy="auto"), weights)
        return pilot.find("coupled", r, s)

    def _covariance(self, core: Core) -> Tensor:
        assert core.basis is not None
        coefficients = torch.cat([block @ core.basis for block in self.gradients.deviations(self.value_rows)])
        return coefficients.T @ coefficients / max(1, len(self.value_rows) - 1)

    def _stopping(self, core: Core) -> Stopping:
        stopping = self.settings.stopping
        return stopping if core.held else replace(stopping, tolerance=2 * PRICE_OF_CALLS * stopping.tolerance)
