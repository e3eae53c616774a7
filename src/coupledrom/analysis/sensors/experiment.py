"""Sensors on a problem, in standard normal inputs and in units of the noise, and the terms of each estimator."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from coupledrom._arrays import as_count
from coupledrom._blocks import block_size
from coupledrom._random import random_stream, standard_normal
from coupledrom._results import Counts
from coupledrom._warnings import collected, warn
from coupledrom.analysis.arguments import NoiseLike, SensorsLike, as_noise, as_sensors
from coupledrom.analysis.sensors.criterion import Readings, running_gains
from coupledrom.analysis.sensors.goals import FunctionGoal, normal_scores
from coupledrom.analysis.sensors.nested import STARTS, Nested, Runs, Terms
from coupledrom.analysis.sensors.variational import variational_terms
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.sampling import Problem
from coupledrom.sampling.draw import run_at

POOL = 2000


class Experiment:
    """The `goal` is an orthonormal basis in the gaussianized prior's z, a function, or None for all the inputs.

    Attributes:
        counts: The model's work so far.
    """

    def __init__(
        self,
        problem: Problem,
        sensors: SensorsLike,
        noise_std: NoiseLike,
        goal: Tensor | FunctionGoal | None,
        seed: int,
    ) -> None:
        self.problem, self.prior, self.goal, self.counts = problem, problem.prior.gaussianized(), goal, Counts()
        self.m, self.stream = problem.output_dim, random_stream(seed, "gain")
        self.sensors = as_sensors(sensors, self.m, problem.output_names)
        self.noise = as_noise(noise_std, self.sensors, self.m, problem.output_names).to(self.prior.mean)

    def draws(self, n: int, each: int = 1) -> Iterator[Tensor]:
        """Prior draws, in chunks that leave room for `each` vectors a draw."""
        step = block_size(each * max(self.prior.dim, self.m))
        for start in range(0, n, step):
            yield standard_normal(self.stream, min(step, n - start), self.prior.dim, like=self.noise)

    def laplace(self, z: Tensor) -> Tensor:
        """The gain of the model and the goal as linearised at each row of `z` where both run."""
        z, _, jacobians = self._linearize(z)
        if not isinstance(self.goal, FunctionGoal):
            return running_gains(jacobians, self.goal)[:, -1]
        bases = self.goal.near(self.prior.unwhiten(z), self.prior).bases
        ran = _without_failures(bases.flatten(1), "goal")
        return running_gains(jacobians[ran], bases[ran])[:, -1]

    def nested(self, n: int, inner: int, search: bool = False) -> Terms:
        """The terms of n draws, with `inner` importance draws each, and perhaps a `search` for other modes."""
        pool, goal, scores = self._pool
        estimator = Nested(self._observe, self._linearize_all, goal, pool, scores, inner, self.stream)
        # Each draw of a chunk is compared with every reading in the pool, and that array sets the chunk's size.
        each = max(inner * (1 + STARTS * search), pool.readings.numel() // max(self.prior.dim, self.m))
        parts = [estimator.terms(*self._linearize(z), search) for z in self.draws(n, each)]
        terms = Terms(*map(torch.cat, zip(*parts, strict=True)))
        ran = _without_failures(terms.terms, "goal") if scores is not None else slice(None)
        return Terms(*(part[ran] for part in terms))

    def variational(self, n: int) -> Tensor:
        """The terms of the lower bound, from n draws."""
        as_count(n, "For a variational bound on these sensors, n", least=10 * len(self.sensors) + 100)
        parts = [(self._goal_values(z), self._observe(z)) for z in self.draws(n)]
        goal, readings = (torch.cat(side) for side in zip(*parts, strict=True))
        ran = _without_failures(readings, "model") & _without_failures(goal, "goal")
        if not isinstance(self.goal, FunctionGoal):
            return variational_terms(goal[ran], readings[ran], self.stream)
        scores = normal_scores(_varying(goal[ran]), _varying(goal[ran]), self.stream)
        return variational_terms(scores, readings[ran], self.stream, is_normal=scores.shape[1] == 1)

    @functools.cached_property
    def _pool(self) -> tuple[Runs, Tensor | functools.partial[Tensor] | None, Tensor | None]:
        z = next(self.draws(POOL))
        pool = Runs(z[None], self._observe(z)[None])
        if not isinstance(self.goal, FunctionGoal):
            return pool, self.goal, None
        values = self._goal_values(z)
        among = _varying(values[values.isfinite().all(1)])
        return pool, functools.partial(self._scores, among), self._scores(among, z, values)[None]

    def _scores(self, among: Tensor, z: Tensor, values: Tensor | None = None) -> Tensor:
        values = self._goal_values(z.flatten(0, -2)) if values is None else values
        return normal_scores(values, among, self.stream).where(values.isfinite(), torch.nan).reshape(*z.shape[:-1], 1)

    def _goal_values(self, z: Tensor) -> Tensor:
        if isinstance(self.goal, FunctionGoal):
            return self.goal.values(self.prior.unwhiten(z))
        return z if self.goal is None else z @ self.goal

    def _observe(self, z: Tensor) -> Tensor:
        y = self.problem.values(self.prior.unwhiten(z.flatten(0, -2))).flatten(1).expand(-1, self.m)
        self.counts += Counts(values=len(y))
        return (y[:, self.sensors] / self.noise).reshape(*z.shape[:-1], -1)

    def _linearize(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows of `z` at which the model runs, and the readings and their Jacobians there."""
        ran, readings, jacobians = self._where_it_runs(z)
        return z[ran], readings, jacobians

    def _linearize_all(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The same for all the rows, with NaN where the model fails."""
        t = len(self.sensors)
        readings, jacobians = z.new_full((len(z), t), torch.nan), z.new_full((len(z), t, z.shape[1]), torch.nan)
        # The pool's first sound draw goes along, since a batch in which every run fails is an error.
        pool = self._pool[0]
        with collected():
            ran, *found = self._where_it_runs(torch.cat([z, pool.z[pool.readings.isfinite().all(2)][:1]]))
        readings[ran[:-1]], jacobians[ran[:-1]] = (part[:-1] for part in found)
        return readings, jacobians

    def _where_it_runs(self, z: Tensor) -> tuple[list[int], Tensor, Tensor]:
        samples = run_at(self.problem, self.prior.unwhiten(z))
        operator = JacobianOperator.of(samples, self.prior)
        blocks = Readings(self.sensors[:, None], 1 / self.noise[:, None]).jacobians(operator)
        jacobians = operator.per_row(blocks, len(self.sensors), self.prior.dim)
        self.counts += samples.counts
        ran = [row for row in range(len(z)) if row not in samples.failed]
        return ran, samples.y.flatten(1)[:, self.sensors] / self.noise, jacobians


def _without_failures(rows: Tensor, what: str) -> Tensor:
    ran = rows.isfinite().all(1)
    if not ran.all():
        warn(f"The {what} failed on {int((~ran).sum())} of {len(rows)} draws, which are left out.")
    return ran


def _varying(values: Tensor) -> Tensor:
    varies = (values != values[:1]).any(0)
    if not varies.any():
        raise ValueError("The goal has one value on all the draws from the prior, so there is nothing to learn of it.")
    return values[:, varies]
