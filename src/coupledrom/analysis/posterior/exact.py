"""The simulator at the sensors, in standard normal inputs and units of the noise. All its work is counted."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor

from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.analysis.posterior.hamiltonian import Point, energy_of
from coupledrom.analysis.posterior.likelihood import Likelihood
from coupledrom.analysis.posterior.observations import Observations
from coupledrom.models import DerivativeError, Model, Traits
from coupledrom.models.meter import Meter, OverBudget, charge, metered
from coupledrom.sampling import Problem

# The share of what is left of a budget that checking the derivatives may take.
CHECK_SHARE = 0.15
# A path that has gone this many deviations from the prior has diverged, and is not worth a run.
DIVERGED = 1e4


class ExactModel:
    """The model of `problem`, with m outputs, against `data`. A row of any result is NaN if its run failed."""

    def __init__(self, problem: Problem, m: int, data: Observations, budget: float, product_cost: float) -> None:
        self._problem, self._m, self._data, self._meter = problem, m, data, Meter(budget, product_cost)
        self._prior, self.likelihood = problem.prior.gaussianized(), Likelihood(data)
        with self._counting():
            problem.require_repeatable()
            self._batch = problem.batch

    @property
    def counts(self) -> Counts:
        """The work so far."""
        return self._meter.counts

    @property
    def cost(self) -> float:
        """The same in runs."""
        return self.counts.cost(self._meter.product_cost)

    @property
    def has_adjoint(self) -> bool:
        """Whether there are VJPs, and not just finite differences. They are checked on first use."""
        return self._adjoint is not None

    def price(self, k: int) -> float:
        """What k VJPs at one input cost, without its run."""
        model = self._problem.simulator if self._adjoint is None else self._adjoint[0]
        return model.adjoint_work(k, self._m, self._prior.dim).cost(self._meter.product_cost)

    def misfit(self, z: Tensor) -> Tensor:
        """The gaps, (n, t), between the model and the readings."""
        parts = []
        for x in self._inputs(z).split(self._batch):
            with self._counting(len(x)):
                parts.append(self._misfit(self._problem.simulator.values(x)))
        return torch.cat(parts)

    def linearized(self, z: Tensor, directions: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The gaps, and their gradients, (n, k, d), along the (n or 1, k, t) that `directions` makes of them."""
        assert self._adjoint is not None
        (model, traits), misfits, gradients = self._adjoint, [], []
        for x in self._inputs(z).split(traits.batch):
            with self._counting(len(x)):
                point = model.linearize(x)
                along = directions(misfit := self._misfit(point.y)).nan_to_num(0.0, 0.0, 0.0) / self._data.noise
                weights = along.new_zeros(*along.shape[:2], self._m)
                weights[..., self._data.indices] = along
                if misfit.isnan().all():
                    products = x.new_full((len(x), along.shape[1], z.shape[1]), math.nan)
                else:
                    products = self._prior.pull(x.flatten(1), point.vjp(weights))
            misfits.append(misfit)
            gradients.append(products)
        return torch.cat(misfits), torch.cat(gradients)

    def point(self, z: Tensor) -> Point:
        """The exact posterior at `z`, for one run and one VJP a row."""
        misfit, gradient = z.new_full((len(z), len(self._data.values)), math.nan), torch.full_like(z, math.nan)
        if (sound := z.abs().amax(1) < DIVERGED).any():
            misfit[sound], products = self.linearized(z[sound], lambda gaps: self.likelihood.slopes(gaps)[:, None])
            gradient[sound] = products[:, 0]
        return Point(z, energy_of(self.likelihood(misfit)) + z.square().sum(1) / 2, gradient + z, misfit)

    @cached_property
    def _adjoint(self) -> tuple[Model, Traits] | None:
        budget = self._meter.allowance
        self._meter.allowance = self.cost + CHECK_SHARE * (budget - self.cost)
        try:
            with self._counting():
                return self._problem.simulator.with_adjoint(
                    self._problem.probe_points(), self._problem.prior.smooth_std
                )
        except OverBudget:
            return None
        except DerivativeError as error:
            warn(f"Only the model's values are used. {error}")
            return None
        finally:
            self._meter.allowance = budget

    def _inputs(self, z: Tensor) -> Tensor:
        return self._prior.unwhiten(z).reshape(-1, *self._prior.shape)

    def _misfit(self, y: Tensor) -> Tensor:
        if y[0].numel() != self._m and not y.isnan().all():
            raise ValueError(f"The model has {y[0].numel()} outputs, but the surrogate has {self._m}.")
        misfit = self._data.misfit(y.flatten(1)[:, :1].expand(-1, self._m) if y.isnan().all() else y.flatten(1))
        return misfit.where(misfit.isfinite().all(1, keepdim=True), math.nan)

    @contextmanager
    def _counting(self, runs: int = 0) -> Iterator[None]:
        with metered(self._meter):
            before = self.counts.values
            yield
            # A user's own Model does not announce its runs.
            if self.counts.values == before:
                charge(Counts(values=runs))
