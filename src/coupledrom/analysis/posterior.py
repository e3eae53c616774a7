"""The posterior of the inputs given noisy outputs: on the surrogate alone, or corrected by the model.

The correction is delayed acceptance. A move that is reversible for the surrogate's posterior is accepted
with the ratio of exact to surrogate likelihoods, so the chains sample the exact posterior at one run a draw.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_count, as_indices, as_tensor, ordinary_mode, random_stream, standard_normal
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.analysis.arguments import as_noise
from coupledrom.analysis.diagnostics import diagnose
from coupledrom.analysis.likelihood import Coordinates, Misfit, Observations
from coupledrom.analysis.sampler import Sampler, accept, resample
from coupledrom.analysis.sensors import Placement
from coupledrom.models import Model
from coupledrom.priors import Prior
from coupledrom.sampling import Problem
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.errors import error_covariance

WARM_UP = 30
ERROR_RUNS = 96
LOWEST_ACCEPTANCE = 0.2
WORST_RHAT = 1.05
FEWEST_EFFECTIVE = 100


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws from a posterior.

    Attributes:
        samples: Physical inputs, (n, *input shape).
        chains: The same by chain, (chains, draws, *input shape).
        ess: The bulk effective sample size of each input, (d,).
        rhat: The rank-normalised split R-hat of each input, (d,). Near 1 when the chains agree.
        acceptance: The share of the surrogate's moves that the model accepted, or None without a model.
        names: The names of the inputs, if they have any.
        counts: The runs of the model, warm-up included.
    """

    samples: Tensor
    chains: Tensor
    ess: Tensor
    rhat: Tensor
    acceptance: float | None
    names: tuple[str, ...] | None
    counts: Counts

    def to_dict(self) -> dict[str, np.ndarray]:
        """The chains as `arviz.from_dict(posterior=...)` takes them: by name, or as one variable "x"."""
        if self.names is None:
            return {"x": self.chains.cpu().numpy()}
        return dict(zip(self.names, self.chains.flatten(2).permute(2, 0, 1).cpu().numpy(), strict=True))


@ordinary_mode()
def infer(
    surrogate: Surrogate,
    prior: Prior,
    y: Any,
    noise_std: Any,
    sensors: Any = None,
    model: Model | Callable[..., Any] | None = None,
    n: int = 4000,
    *,
    chains: int = 16,
    seed: int = 0,
) -> Posterior:
    """Sample the inputs given observed outputs. The surrogate's held-out error is added to the noise.

    Args:
        surrogate: A trained surrogate.
        prior: The prior of its inputs.
        y: One observation of all the outputs, or of `sensors` in their order. NaN marks a missing value.
        noise_std: The deviation of the noise: a number, one for each sensor, or one for each output.
        sensors: The output indices that were observed, or a `Placement`. By default, all.
        model: The simulator, to correct the draws to the exact posterior at about one run each.
        n: The number of draws.
        chains: The chains, which run as one batch.
        seed: Picks the draws.
    """
    if not isinstance(surrogate, Surrogate) or not isinstance(prior, Prior):
        raise ValueError("infer takes a coupledrom surrogate and a coupledrom prior, in that order.")
    if prior.dim != math.prod(surrogate.input_shape):
        raise ValueError(f"The prior has {prior.dim} inputs, but the surrogate takes {surrogate.input_shape}.")
    n = as_count(n, "n", least=8)
    chains = min(as_count(chains, "chains"), n // 8)
    data, stream = (_observations(surrogate, y, noise_std, sensors, prior.mean), random_stream(seed, "posterior"))
    coordinates = Coordinates(surrogate, prior)
    errors = coordinates.surrogate.errors
    misfit = Misfit(coordinates, data, 0 * data.values, errors.factor[:, data.indices], errors.variances[data.indices])
    sampler, draws = Sampler(misfit, coordinates.size, stream, prior.mean), -(-n // chains)
    if model is None:
        x, acceptance, runs = _on_surrogate(sampler, coordinates, chains, draws, stream), None, 0
    else:
        exact = _DelayedAcceptance(Problem(model, prior), coordinates, data, stream)
        x, acceptance = exact.run(sampler, chains, draws)
        runs = exact.runs
    ess, rhat = diagnose(x)
    if rhat.max() > WORST_RHAT or ess.min() < min(FEWEST_EFFECTIVE, n / 4):
        warn(
            f"The chains have not mixed: R-hat reaches {float(rhat.max()):.3f}, and the effective sample size falls "
            f"to {float(ess.min()):.0f}. Raise n" + ("." if model is None else ", or improve the surrogate.")
        )
    x = x.reshape(chains, draws, *prior.shape)
    return Posterior(x.flatten(0, 1)[:n], x, ess, rhat, acceptance, prior.names or surrogate.input_names, Counts(runs))


def _on_surrogate(
    sampler: Sampler, coordinates: Coordinates, chains: int, draws: int, stream: np.random.Generator
) -> Tensor:
    w = _some_particles(sampler, chains, stream)
    x = w.new_empty(chains, draws, coordinates.prior.dim)
    for draw in range(-WARM_UP, draws):
        w = sampler.move(w, tune=draw < 0)
        if draw >= 0:
            x[:, draw] = coordinates.physical(w, standard_normal(stream, chains, x.shape[2], like=w))
    return x


def _some_particles(sampler: Sampler, count: int, stream: np.random.Generator) -> Tensor:
    return sampler.particles[torch.from_numpy(stream.integers(len(sampler.particles), size=count))]


class _DelayedAcceptance:
    def __init__(
        self, problem: Problem, coordinates: Coordinates, data: Observations, stream: np.random.Generator
    ) -> None:
        self._problem, self._coordinates, self._data, self._stream = problem, coordinates, data, stream
        self.runs = 0

    def run(self, rough: Sampler, chains: int, draws: int) -> tuple[Tensor, float]:
        """The chains, (chains, draws, d), and their acceptance rate."""
        stream, sampler = self._stream, self._localised(rough)
        w, rest = self._starts(sampler, max(ERROR_RUNS, chains))
        x, gap = self._judge(sampler, w, rest)
        kept = resample((-gap).softmax(0), chains, stream)
        state, boldness, accepted_share = [part[kept] for part in (w, rest, x, gap)], 1.0, 0.0
        x = x.new_empty(chains, draws, x.shape[1])
        for draw in range(-max(WARM_UP, draws // 10), draws):
            w = sampler.move(state[0], boldness)
            fresh = standard_normal(stream, *state[1].shape, like=w)
            rest = math.sqrt(1 - boldness**2) * state[1] + boldness * fresh
            proposal = [w, rest, *self._judge(sampler, w, rest)]
            accepted = accept(state[3] - proposal[3], stream)
            for old, new in zip(state, proposal, strict=True):
                old[accepted] = new[accepted]
            share = float(accepted.double().mean())
            if draw < 0:
                # Where the surrogate is poor, only short moves pass.
                boldness = min(1.0, boldness * math.exp(2 * (share - LOWEST_ACCEPTANCE)))
            else:
                x[:, draw], accepted_share = state[2], accepted_share + share / draws
        return x, accepted_share

    def _localised(self, rough: Sampler) -> Sampler:
        """A sampler whose error model is measured where the posterior is, not over the whole prior."""
        x = self._coordinates.physical(*self._starts(rough, ERROR_RUNS))
        errors = (self._outputs(x) - self._coordinates.surrogate(x).flatten(1))[:, self._data.indices]
        errors = errors[errors.isfinite().all(1)]
        if len(errors) < 4:
            raise ValueError("The model fails nearly everywhere in the surrogate's posterior. Check y and the prior.")
        factor, variances = error_covariance((errors - errors.mean(0)) / self._data.noise)
        noise = self._data.noise
        misfit = Misfit(self._coordinates, self._data, errors.mean(0), factor * noise, variances * noise.square())
        return Sampler(misfit, self._coordinates.size, self._stream, x)

    def _starts(self, sampler: Sampler, count: int) -> tuple[Tensor, Tensor]:
        w = _some_particles(sampler, count, self._stream)
        return w, standard_normal(self._stream, count, self._coordinates.prior.dim, like=w)

    def _judge(self, sampler: Sampler, w: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs, and the exact energy less the surrogate's."""
        x = self._coordinates.physical(w, rest)
        return x, self._data.energy(self._outputs(x)) - sampler.energy(w)

    def _outputs(self, x: Tensor) -> Tensor:
        self.runs += len(x)
        outputs, m = self._problem.evaluate(x).flatten(1), len(self._coordinates.surrogate.basis)
        if outputs.shape[1] != m and not outputs.isnan().all():
            raise ValueError(f"The model has {outputs.shape[1]} outputs, but the surrogate has {m}.")
        return outputs.expand(-1, m)


def _observations(surrogate: Surrogate, y: Any, noise_std: Any, sensors: Any, like: Tensor) -> Observations:
    m, values = math.prod(surrogate.output_shape), as_tensor(y, "y", finite=False).flatten().to(like)
    sensors = sensors.outputs if isinstance(sensors, Placement) else sensors
    indices = torch.arange(m) if sensors is None else as_indices(sensors, m, "sensors")
    if len(values) not in (len(indices), m):
        sizes = " or ".join(map(str, sorted({len(indices), m})))
        raise ValueError(f"y must be one observation, with {sizes} values, but has {len(values)}.")
    values = values if len(values) == len(indices) else values[indices]
    if values.isinf().any() or values.isnan().all():
        raise ValueError("y must hold at least one observed value, and no infinite one. NaN marks a missing value.")
    seen = ~values.isnan()
    return Observations(indices[seen.cpu()], values[seen], as_noise(noise_std, indices, m).to(like)[seen])
