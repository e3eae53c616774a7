"""The posterior of the inputs given noisy outputs: on the surrogate alone, or corrected by the model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_count, as_tensor, ordinary_mode, require_memory
from coupledrom._names import by_name, dataframe, labels_of, numbered
from coupledrom._random import random_stream, standard_normal
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.analysis.arguments import NoiseLike, SensorsLike, as_noise, as_sensors
from coupledrom.analysis.posterior.correction import DelayedAcceptance
from coupledrom.analysis.posterior.diagnostics import diagnose
from coupledrom.analysis.posterior.likelihood import Coordinates, Discrepancy, Misfit, Observations
from coupledrom.analysis.posterior.sampler import WARM_UP, Sampler
from coupledrom.models import Model
from coupledrom.models.failures import tolerating
from coupledrom.priors import Prior
from coupledrom.sampling import Problem
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.model import require_same_order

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
        counts: The work of the model, warm-up included.
    """

    samples: Tensor
    chains: Tensor
    ess: Tensor
    rhat: Tensor
    acceptance: float | None
    names: tuple[str, ...] | None
    counts: Counts

    def to_dataframe(self) -> Any:
        """The draws as a pandas DataFrame, with a column for each input."""
        return dataframe(self.samples.flatten(1).cpu().numpy(), columns=numbered(self.names, len(self.ess), "x"))

    def to_dict(self) -> dict[str, np.ndarray]:
        """The chains by name, or as one variable "x", for `arviz.from_dict({"posterior": ...})`.

        ArviZ before 1.0 takes `from_dict(posterior=...)`.
        """
        if self.names is None:
            return {"x": self.chains.cpu().numpy()}
        return dict(zip(self.names, self.chains.flatten(2).permute(2, 0, 1).cpu().numpy(), strict=True))


@ordinary_mode()
@tolerating()
def infer(
    surrogate: Surrogate,
    prior: Prior,
    y: ArrayLike,
    noise_std: NoiseLike,
    sensors: SensorsLike | None = None,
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
        y: One observation of all the outputs, or of `sensors` in their order. NaN marks a missing value. A Series
            or a dict is matched by name.
        noise_std: The deviation of the noise: a number, one for each sensor, or one for each output.
        sensors: The outputs that were observed, by index or name, or a `Placement`. By default, all.
        model: The simulator, to correct the draws to the exact posterior at about one run each.
        n: The number of draws.
        chains: The chains, which run as one batch.
        seed: Picks the draws.
    """
    if not isinstance(surrogate, Surrogate) or not isinstance(prior, Prior):
        raise ValueError("infer takes a coupledrom surrogate and a coupledrom prior, in that order.")
    if prior.dim != math.prod(surrogate.input_shape):
        raise ValueError(f"The prior has {prior.dim} inputs, but the surrogate takes {surrogate.input_shape}.")
    require_same_order(surrogate, prior.names, None, "the prior")
    n = as_count(n, "n", least=8)
    require_memory(n * prior.dim, f"With n = {n:,}, the draws")
    chains = min(as_count(chains, "chains"), n // 8)
    data, stream = (_observations(surrogate, y, noise_std, sensors, prior.mean), random_stream(seed, "posterior"))
    coordinates = Coordinates(surrogate, prior)
    misfit = Misfit(coordinates, data, _held_out_error(coordinates.surrogate, data, prior.dim, model is None))
    sampler, draws = Sampler(misfit, coordinates.size, stream, prior.mean), -(-n // chains)
    if model is None:
        x, acceptance, counts = _on_surrogate(sampler, coordinates, chains, draws, stream), None, Counts()
    else:
        (problem := Problem(model, prior, surrogate.output_names)).require_repeatable()
        exact = DelayedAcceptance(problem, coordinates, data, stream)
        x, acceptance = exact.run(sampler, chains, draws)
        counts = exact.counts
    ess, rhat = diagnose(x)
    if rhat.max() > WORST_RHAT or ess.min() < min(FEWEST_EFFECTIVE, n / 4):
        warn(
            f"The chains have not mixed: R-hat reaches {float(rhat.max()):.3f}, and the effective sample size falls "
            f"to {float(ess.min()):.0f}. Raise n" + ("." if model is None else ", or improve the surrogate.")
        )
    x = x.reshape(chains, draws, *prior.shape)
    return Posterior(x.flatten(0, 1)[:n], x, ess, rhat, acceptance, prior.names or surrogate.input_names, counts)


def _held_out_error(surrogate: Surrogate, data: Observations, d: int, uncorrected: bool) -> Discrepancy:
    """The surrogate's error over the prior, at the outputs that were observed."""
    if surrogate.report is None and uncorrected:
        warn(
            "The surrogate has no error covariance, so the posterior is too narrow unless the noise is far above its "
            "error. Audit it first, or pass model=."
        )
    errors, sizes = surrogate.errors, torch.ones_like(data.values)
    if surrogate.log_outputs is not None:
        # An error in a logarithm is relative, and the output is about as large as its reading.
        sizes = torch.where(surrogate.log_outputs[data.indices], data.values.maximum(data.noise), sizes)
    factor, variances = errors.factor[:, data.indices] * sizes, errors.variances[data.indices] * sizes**2
    if not variances.isfinite().all():
        raise ValueError("The variance of the surrogate's error overflows float32. Fit it with dtype=torch.float64.")
    return Discrepancy(0 * sizes, factor, variances, sizes.new_empty(len(sizes), 0), sizes.new_empty(0, d))


def _on_surrogate(
    sampler: Sampler, coordinates: Coordinates, chains: int, draws: int, stream: np.random.Generator
) -> Tensor:
    w = sampler.some_particles(chains)
    x = w.new_empty(chains, draws, coordinates.prior.dim)
    for draw in range(-WARM_UP, draws):
        w = sampler.move(w, tune=draw < 0)
        if draw >= 0:
            x[:, draw] = coordinates.physical(w, standard_normal(stream, chains, x.shape[2], like=w))
    return x


def _observations(
    surrogate: Surrogate, y: ArrayLike, noise_std: NoiseLike, sensors: SensorsLike | None, like: Tensor
) -> Observations:
    m, names, labels = math.prod(surrogate.output_shape), surrogate.output_names, labels_of(y)
    indices = as_sensors(labels if sensors is None and names else sensors, m, names)
    y = by_name(y, names and [names[index] for index in indices.tolist()], "y")
    values = as_tensor(y, "y", finite=False).flatten().to(like)
    if len(values) not in (len(indices), m):
        sizes = " or ".join(map(str, sorted({len(indices), m})))
        raise ValueError(f"y must be one observation, with {sizes} values, but has {len(values)}.")
    values = values if len(values) == len(indices) else values[indices]
    if values.isinf().any() or values.isnan().all():
        raise ValueError("y must hold at least one observed value, and no infinite one. NaN marks a missing value.")
    seen = ~values.isnan()
    return Observations(indices[seen.cpu()], values[seen], as_noise(noise_std, indices, m, names).to(like)[seen])
