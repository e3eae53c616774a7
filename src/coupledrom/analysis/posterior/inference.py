"""The posterior of the inputs given noisy outputs: on the surrogate alone, or corrected by the model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_count, as_positive, ordinary_mode, require_memory
from coupledrom._names import dataframe, numbered
from coupledrom._parts import Parts
from coupledrom._random import random_stream, standard_normal
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.analysis.arguments import NoiseLike, SensorsLike, require_real_inputs
from coupledrom.analysis.posterior.adaptation import Proposal
from coupledrom.analysis.posterior.chains import LEAST_BUDGET, Draws, on_model, on_surrogate
from coupledrom.analysis.posterior.checks import Predictive, check_fit
from coupledrom.analysis.posterior.diagnostics import diagnose, has_mixed
from coupledrom.analysis.posterior.exact import ExactModel
from coupledrom.analysis.posterior.likelihood import Likelihood, Misfit, Readout, Uncertainty
from coupledrom.analysis.posterior.observations import read_observations
from coupledrom.analysis.posterior.sampler import COMPONENTS, PARTICLES, Sampler, linearized
from coupledrom.models import Model
from coupledrom.models.base import as_product_cost
from coupledrom.models.failures import tolerating
from coupledrom.models.meter import OverBudget
from coupledrom.models.packing import Packing
from coupledrom.priors import Prior
from coupledrom.sampling import Problem
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.statements import require_own_prior

MOST_OUTSIDE = 0.1
MOST_INFORMED = 64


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
        counts: The work of the model, with its checks, the adaptation and the warm-up.
        cost: The same in runs.
        sampler: "surrogate", "delayed acceptance", or "adjoint" if paths on the model's own adjoint were added to that.
        predictive: The readings beside what the posterior predicts for them, and whether they fit.
        noise_std: If that was a distribution, its draws, (n,). For a dict, those of each distribution in it.
    """

    samples: Tensor
    chains: Tensor
    ess: Tensor
    rhat: Tensor
    acceptance: float | None
    names: tuple[str, ...] | None
    counts: Counts
    cost: float = 0.0
    sampler: str = "surrogate"
    predictive: Predictive | None = None
    noise_std: Any = None
    _noise_chains: dict[str, Tensor] = field(default_factory=dict)

    def to_dataframe(self) -> Any:
        """The draws as a pandas DataFrame, with a column for each input, and for any unknown noise."""
        noise = [chains.flatten()[: len(self.samples)] for chains in self._noise_chains.values()]
        names = [*numbered(self.names, len(self.ess), "x"), *self._noise_chains]
        return dataframe(torch.column_stack([self.samples.flatten(1), *noise]).cpu().numpy(), columns=names)

    def to_dict(self) -> dict[str, np.ndarray]:
        """The chains by name, or as one variable "x", for `arviz.from_dict({"posterior": ...})`.

        ArviZ before 1.0 takes `from_dict(posterior=...)`.
        """
        noise = {name: chains.cpu().numpy() for name, chains in self._noise_chains.items()}
        if self.names is None:
            return {"x": self.chains.cpu().numpy()} | noise
        return dict(zip(self.names, self.chains.flatten(2).permute(2, 0, 1).cpu().numpy(), strict=True)) | noise


@ordinary_mode()
@tolerating()
def infer(
    surrogate: Surrogate,
    prior: Prior,
    y: ArrayLike,
    noise_std: NoiseLike | torch.distributions.Distribution,
    sensors: SensorsLike | None = None,
    model: Model | Callable[..., Any] | None = None,
    n: int = 4000,
    *,
    chains: int | None = None,
    seed: int = 0,
    budget: float | None = None,
    product_cost: float | None = None,
) -> Posterior:
    """Sample the inputs given observed outputs, and warn if those do not fit the model, the noise or the prior.

    Args:
        surrogate: A trained surrogate. It is left as it is.
        prior: The prior of its inputs.
        y: The readings of `sensors` in their order, or all the outputs in their own shape or flat. Repeated readings
            go on a first axis. NaN marks a missing one. A DataFrame, a Series or a dict is matched by name.
        noise_std: The deviation of one reading's noise: a number, or one for each sensor, output or reading. If it
            is unknown, its prior, from torch or scipy.stats: one for all the sensors, or a dict by output or part.
        sensors: The outputs that were observed, by index or name, or a `Placement`. By default, all.
        model: The simulator, for draws from the exact posterior at any noise. Without it, the surrogate's held-out
            error is added to the noise.
        n: The number of draws.
        chains: The chains, which run as one batch. By default 16, or 4 where each move is dear.
        seed: Picks the draws.
        budget: The most that the model may cost, in runs. By default about 1.2 n, and up to 4.2 n or n + 3,500 if the
            chains need it.
        product_cost: The runs that one VJP costs, as for `learn`.
    """
    if not isinstance(surrogate, Surrogate) or not isinstance(prior, Prior):
        raise ValueError("infer takes a coupledrom surrogate and a coupledrom prior, in that order.")
    require_own_prior(surrogate, prior, None, "the prior")
    require_real_inputs(prior, "infer")
    if Packing().of(surrogate.output_parts).has_fields:
        raise ValueError("infer needs sensors at fixed places, but an output is a Field. Return it on a fixed mesh.")
    y = _by_entry(y, surrogate.output_parts)
    n, chains = as_count(n, "n", least=8), None if chains is None else as_count(chains, "chains")
    require_memory(2 * n * prior.dim, f"With n = {n:,}, the draws")
    limit = _checked_budget(budget, product_cost, model)
    data = read_observations(y, noise_std, sensors, surrogate.output_shape, surrogate.output_names, prior.mean)
    readout, stream = Readout(surrogate, prior, data), random_stream(seed, "posterior")
    uncertainty, space = Uncertainty.held_out(readout.surrogate, data, model is None), readout.space
    points, misfit = standard_normal(stream, PARTICLES, space.size, like=prior.mean), Misfit(readout, uncertainty)
    axes = space.vectors(_informed_axes(linearized(misfit, points[:COMPONENTS])[1]))
    sampler = Sampler(misfit, points, stream)
    if data.levels and model is not None:
        # The model's gaps are judged in units of the noise, which the particles now know far better than its prior.
        data = data.in_units_of(misfit.noise(sampler.particles, stream).median(0).values)
        readout = Readout(surrogate, prior, data)
    proposal = Proposal(sampler, space, space, readout, Likelihood(data))
    if model is None:
        draws, counts, cost = on_surrogate(proposal, misfit, n, chains, stream), Counts(), 0.0
    else:
        problem = Problem(model, prior, None if surrogate.output_parts else surrogate.output_names)
        problem.packing.parts = surrogate.output_parts
        price = problem.simulator.product_cost if product_cost is None else as_product_cost(product_cost)
        try:
            exact = ExactModel(problem, len(surrogate.basis), data, limit, price)
            draws = on_model(proposal, readout, exact, n, chains, limit, stream)
        except OverBudget:
            raise ValueError(f"A budget of {limit:,.0f} runs was spent before there were draws. Raise it.") from None
        counts, cost, uncertainty = exact.counts, exact.cost, Uncertainty.of_noise(data.noise)
    x = readout.prior.unwhiten(draws.z.flatten(0, 1)).reshape(draws.z.shape)
    if data.levels:
        readout, draws, uncertainty = _at_found_noise(readout, draws, uncertainty, stream)
    predictive = _predictive(readout, draws, uncertainty, axes, stream)
    if model is None:
        _warn_if_outside(readout, draws.checked)
    ess, rhat = diagnose(torch.cat([x, draws.noise], 2))
    if not has_mixed(ess, rhat, min(n, x[..., 0].numel()), draws.energy_rhat):
        worst = max(float(rhat.max()), draws.energy_rhat)
        warn(
            f"The chains have not mixed: R-hat reaches {worst:.3f}, and the effective sample size falls "
            f"to {float(ess.min()):.0f}. Raise n" + ("." if model is None else " or budget, or improve the surrogate.")
        )
    x, names = x.reshape(*x.shape[:2], *prior.shape), prior.names or surrogate.input_names
    noise = dict(zip((level.key for level in data.unknown), draws.noise.unbind(2), strict=True))
    by_key = {key: chains.flatten()[:n] for key, chains in noise.items()}
    by_name = {"noise_std" if key is None else f"noise_std[{key}]": chains for key, chains in noise.items()}
    about = draws.acceptance, names, counts, cost, draws.sampler, predictive, by_key.get(None, by_key or None), by_name
    return Posterior(x.flatten(0, 1)[:n], x, ess[: prior.dim], rhat[: prior.dim], *about)


def _at_found_noise(
    readout: Readout, draws: Draws, uncertainty: Uncertainty, stream: np.random.Generator
) -> tuple[Readout, Draws, Uncertainty]:
    """The same for the checks, as if each unknown noise were known to be its posterior median."""
    data, noise = readout.data, draws.noise.flatten(0, 1)
    for level, found in zip(data.unknown, noise.T, strict=True):
        level.warn_if_unlikely(found)
    factors, errors = data.factors_for(median := noise.median(0).values), uncertainty.deviations.square() - 1
    # Each draw's gaps are first judged by a noise that goes with that draw.
    own = data.factors_for(Likelihood(data, uncertainty).noise(draws.misfit, stream))
    misfit = draws.misfit * ((factors**2 + errors) / (own**2 + errors)).sqrt() / factors
    scaled = Uncertainty(uncertainty.factor / factors, uncertainty.variances / factors**2)
    return Readout(readout.surrogate, readout.prior, data.in_units_of(median)), replace(draws, misfit=misfit), scaled


def _by_entry(y: Any, parts: Parts | None) -> Any:
    """Readings of whole parts, by the names of their entries."""
    if parts is None or not isinstance(y, Mapping) or not set(y) <= set(parts.slices):
        return y
    given = Parts(tuple(part for part in parts if part.name in y))
    return dict(zip(given.names, given.pack(y, "y").unbind(-1), strict=True))


def _checked_budget(budget: float | None, product_cost: float | None, model: object) -> float:
    if model is None and (budget is not None or product_cost is not None):
        raise ValueError("budget and product_cost are for the runs of the simulator. Pass it as model=.")
    limit = math.inf if budget is None else as_positive(budget, "budget")
    if limit < LEAST_BUDGET:
        raise ValueError(f"budget must be at least {LEAST_BUDGET} runs, since each draw takes one, not {budget!r}.")
    return limit


def _informed_axes(jacobians: Tensor) -> Tensor:
    """The directions, (q, size), along which the readings tell a tenth as much as the prior does, or more."""
    _, singular, axes = torch.linalg.svd(jacobians.flatten(0, 1) / math.sqrt(len(jacobians)), full_matrices=False)
    return axes[singular.square() > 0.1][:MOST_INFORMED]


def _predictive(
    readout: Readout, draws: Draws, uncertainty: Uncertainty, axes: Tensor, stream: np.random.Generator
) -> Predictive:
    data, space, known = readout.data, readout.space, readout.surrogate.output_names
    names = tuple(known[index] if known else str(index) for index in data.indices.tolist())

    def jacobian(z: Tensor) -> Tensor:
        return space.vectors(linearized(readout, space.coordinates(z[None]))[1][0])

    fits, disagreeing = check_fit(data, names, draws.checked, draws.misfit, uncertainty, axes, jacobian)
    gaps = draws.misfit + uncertainty.deviations * standard_normal(stream, *draws.misfit.shape, like=data.noise)
    return Predictive(data.indices, names, data.values, data.values + data.noise * gaps, fits, disagreeing)


def _warn_if_outside(readout: Readout, z: Tensor) -> None:
    share = float(readout.surrogate.outside_prior(readout.prior.unwhiten(z)).double().mean())
    if share > MOST_OUTSIDE:
        warn(
            f"{share:.0%} of the draws lie outside the range that the surrogate was trained on, where its error is "
            "unknown. If the data and the prior are right, pass model=."
        )
