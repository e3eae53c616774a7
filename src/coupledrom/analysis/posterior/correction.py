"""Chains on the exact posterior.

Delayed acceptance: a move that is reversible for the proposal's posterior is accepted with the ratio of the exact
likelihood to the proposal's, at one run a draw. If few moves pass, Hamiltonian paths on the model's own adjoint are
put between them. Each kind of move leaves the exact posterior as it is, and nothing is tuned after the warm-up.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from coupledrom._random import standard_normal
from coupledrom.analysis.posterior.adaptation import Pilot
from coupledrom.analysis.posterior.exact import ExactModel
from coupledrom.analysis.posterior.hamiltonian import Laplace, Leapfrog, accept, energy_of
from coupledrom.analysis.posterior.sampler import Sampler, resample

# Moves on the surrogate are cheap, so several go into each proposal: as many as take about this many gradients.
MOST_MOVES, PROPOSAL_STEPS = 4, 72
TARGET_ACCEPTANCE = 0.2
FULL_MOVE_EVERY = 5
TUNING_PATHS, MOST_ADJOINT_STEPS = 12, 64


class ExactChains:
    """Chains that start from draws of the `pilot`.

    Attributes:
        z: Where they are, (chains, d).
        misfit: The model's misfit there, (chains, t).
        energies: Minus the log likelihood, (chains,), after each `step`.
    """

    def __init__(self, pilot: Pilot, model: ExactModel, chains: int, stream: np.random.Generator) -> None:
        self._proposal, self._model, self._stream = pilot.proposal, model, stream
        # Half the weight is spread evenly, since chains that all start at one draw could hide that they disagree.
        kept = resample((pilot.log_weights.exp() + pilot.ran / pilot.ran.sum()) / 2, chains, stream)
        kept = kept.where(pilot.ran[kept], pilot.log_weights.argmax())
        self.z, self.misfit = pilot.z[kept], pilot.misfit[kept]
        self.energies = list[Tensor]()
        self._step_scale, self._iteration, self._shares = 1.0, 0, list[float]()
        self._leapfrog: Leapfrog | None = None
        self._paths_an_iteration = self._paths_due = 0.0

    @property
    def acceptance(self) -> float:
        """The share of the proposal's moves that the model has accepted since the warm-up."""
        return float(np.mean(self._shares))

    @property
    def uses_adjoint(self) -> bool:
        """Whether there are paths on the model's adjoint."""
        return self._leapfrog is not None

    def cost(self, iterations: int) -> float:
        """The most that so many more `iterations` can cost."""
        paths = math.floor(self._paths_due + iterations * self._paths_an_iteration + 1e-6)
        return len(self.z) * iterations + (paths and paths * self._path_cost)

    def warm_up(self, iterations: int) -> None:
        """Move towards the exact posterior, and shorten the moves until some pass."""
        for _ in range(iterations):
            share, is_full = self._delayed_move()
            if not is_full:
                self._step_scale = min(1.0, self._step_scale * math.exp(0.5 * (share - TARGET_ACCEPTANCE)))

    def add_adjoint(self, allowance: float, iterations: int) -> None:
        """Tune paths on the adjoint, and spread as many over `iterations` as keep the cost within `allowance`."""
        self._leapfrog, spare = self._adjoint_leapfrog(), allowance - self._model.cost - len(self.z) * iterations
        if 4 * TUNING_PATHS * self._path_cost > spare:
            self._leapfrog = None
            return
        reserve = allowance - len(self.z) * iterations - spare / 2
        for _ in range(TUNING_PATHS):
            if self._model.cost + self._path_cost <= reserve:
                self._adjoint_move(tune=True)
        spare = allowance - self._model.cost - len(self.z) * iterations
        self._paths_an_iteration = min(1.0, spare / self._path_cost / iterations)

    def step(self) -> None:
        """One iteration whose end counts as a draw."""
        self._shares.append(self._delayed_move()[0])
        self._paths_due += self._paths_an_iteration
        if self._paths_due >= 1:
            self._paths_due -= 1
            self._adjoint_move(tune=False)
        self.energies.append(energy_of(self._model.likelihood(self.misfit)))

    def draw(self) -> Tensor:
        """`z`, and beside it a draw of any unknown noise."""
        return torch.cat([self.z, self._model.likelihood.noise(self.misfit, self._stream)], 1)

    @property
    def _path_cost(self) -> float:
        assert self._leapfrog is not None
        return len(self.z) * (1 + self._leapfrog.steps()) * (1 + self._model.price(1))

    def _delayed_move(self) -> tuple[float, bool]:
        """Returns the share that was accepted, and whether the move is one that is never shortened."""
        proposal, stream, self._iteration = self._proposal, self._stream, self._iteration + 1
        # Some moves keep their full length even if few are accepted, since only those jump between modes.
        is_full = self._iteration % FULL_MOVE_EVERY == 1
        scale, w = 1.0 if is_full else self._step_scale, proposal.space.coordinates(self.z)
        moves = min(MOST_MOVES, max(1, round(PROPOSAL_STEPS / proposal.sampler.leapfrog.steps())))
        for _ in range(moves if scale == 1 else 1):
            w = proposal.sampler.move(w, scale)
        fresh = standard_normal(stream, *self.z.shape, like=w)
        z = proposal.space.completed(w, math.cos(scale * math.pi / 2) * self.z + math.sin(scale * math.pi / 2) * fresh)
        misfit = self._model.misfit(z)
        accepted = accept(proposal.energy_gap(self.z, self.misfit) - proposal.energy_gap(z, misfit), stream)[:, None]
        self.z, self.misfit = z.where(accepted, self.z), misfit.where(accepted, self.misfit)
        return float(accepted.double().mean()), is_full

    def _adjoint_move(self, tune: bool) -> None:
        assert self._leapfrog is not None
        start = self._model.point(self.z)._replace(misfit=self.misfit)
        end = self._leapfrog.move(start, self._model.point, self._stream, tune=tune)
        self.z, self.misfit = end.position, end.misfit

    def _adjoint_leapfrog(self) -> Leapfrog:
        """Paths that are tuned for free, on the proposal's likelihood at the true noise."""
        proposal, rough = self._proposal, self._proposal.sampler
        leapfrog = Sampler(
            lambda w: proposal.exact(proposal.gaps(w)), rough.particles, self._stream, rough.misfit
        ).leapfrog
        metric = Laplace(self.z[:1], proposal.space.vectors(leapfrog.metric.axes), leapfrog.metric.curvatures)
        return replace(leapfrog, metric=metric, most_steps=MOST_ADJOINT_STEPS)
