"""Running chains for the draws that count, on the surrogate or within a budget on the model."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from coupledrom._blocks import block_size, evenly_spaced
from coupledrom._random import standard_normal
from coupledrom._warnings import warn
from coupledrom.analysis.posterior.adaptation import FEWEST_RUNS, Proposal, adapt
from coupledrom.analysis.posterior.correction import ExactChains
from coupledrom.analysis.posterior.diagnostics import WORST_ENERGY_RHAT, diagnose, has_mixed, unsettled_draws
from coupledrom.analysis.posterior.exact import ExactModel
from coupledrom.analysis.posterior.likelihood import Misfit, Readout
from coupledrom.analysis.posterior.sampler import WARM_UP

CHAINS, FEW_CHAINS, FEWEST_DRAWS = 16, 4, 8
LEAST_BUDGET = 200
# Without a budget, adaptation and further moves may take this many runs a draw, and at least so many in all.
SPARE_SHARE, LEAST_SPARE = 3, 3000
POOR_ACCEPTANCE = 0.15
MOST_CHECKED = 1000


@dataclass(frozen=True, eq=False)
class Draws:
    """The chains `z`, (chains, draws, d), and those of any unknown `noise`. Some z are `checked`, with their `misfit`.

    Precise readings pin directions that no single input shows, so the R-hat of the likelihood is kept too.
    """

    z: Tensor
    noise: Tensor
    checked: Tensor
    misfit: Tensor
    sampler: str = "surrogate"
    acceptance: float | None = None
    energy_rhat: float = 1.0


def on_surrogate(proposal: Proposal, misfit: Misfit, n: int, chains: int | None, stream: np.random.Generator) -> Draws:
    """At least n draws from `proposal` itself, whose `misfit` that is."""
    sampler, space, chains = proposal.sampler, proposal.space, min(chains or CHAINS, n // FEWEST_DRAWS)
    w = sampler.some_particles(chains)
    z, noise = w.new_empty(chains, -(-n // chains), space.d), []
    for draw in range(-WARM_UP, z.shape[1]):
        w = sampler.move(w, tune=draw < 0)
        if draw >= 0:
            z[:, draw] = space.completed(w, standard_normal(stream, chains, space.d, like=w))
            noise.append(misfit.noise(w, stream))
    checked = evenly_spaced(z.flatten(0, 1), _checked_count(proposal.gaps(w[:1]).shape[1]))
    return Draws(z, torch.stack(noise, 1), checked, proposal.gaps(space.coordinates(checked)))


def on_model(
    proposal: Proposal,
    base: Readout,
    model: ExactModel,
    n: int,
    chains: int | None,
    budget: float,
    stream: np.random.Generator,
) -> Draws:
    """At least n draws from the exact posterior, unless `budget` buys fewer."""
    count = min(chains or CHAINS, n // FEWEST_DRAWS)
    needed = count * (-(-n // count) + _warm_up(-(-n // count)))
    if budget - model.cost < 2 * FEWEST_RUNS + 2 * FEWEST_DRAWS * FEW_CHAINS:
        raise ValueError(f"Checking the model took {model.cost:,.0f} runs of a budget of {budget:,.0f}. Raise it.")
    allowance = budget if math.isfinite(budget) else model.cost + needed + max(SPARE_SHARE * n, LEAST_SPARE)
    # Draws from a poor proposal are worth little, so adaptation has half of even a budget that is too small for them.
    left = allowance - model.cost
    share = left / 2 if math.isfinite(budget) else 2 * (left - needed) / 3
    pilot = adapt(proposal, base, model, model.cost + share, stream)
    wants_adjoint, left = pilot.acceptance < POOR_ACCEPTANCE and model.has_adjoint, allowance - model.cost
    if chains is None and (wants_adjoint or left < needed):
        # R-hat is about 1 + chains / effective samples, so few effective samples want few chains.
        count = min(count, FEW_CHAINS)
    count = min(count, int(left // (2 * FEWEST_DRAWS))) if math.isfinite(budget) else count
    draws = -(-n // count)
    warm_up = min(_warm_up(draws), int(left / count / 4)) if math.isfinite(budget) else _warm_up(draws)
    if (affordable := int(left / count) - warm_up) < draws and math.isfinite(budget):
        warn(f"The budget buys only {count * affordable:,} of the {n:,} draws. Raise it, or lower n.")
        draws = affordable
    exact = ExactChains(pilot, model, count, stream)
    exact.warm_up(warm_up)
    if wants_adjoint:
        exact.add_adjoint(allowance, draws)
    return exact_draws(exact, draws, lambda: allowance - model.cost)


def exact_draws(exact: ExactChains, draws: int, runs_left: Callable[[], float]) -> Draws:
    """So many `draws` from each chain once it has settled, unless too few runs are left for that."""
    z, misfits = _run(exact, draws, draws)
    skipped = unsettled_draws(torch.stack(exact.energies, 1))
    settled = [draw for draw in misfits if draw >= skipped]
    checked, misfit = torch.cat([z[:, draw] for draw in settled]), torch.cat([misfits[draw] for draw in settled])
    z = z[:, skipped:]
    if more := _affordable(exact, skipped, runs_left()):
        z = torch.cat([z, _run(exact, more, more)[0]], 1)
    if more < skipped:
        warn(f"The chains were slow to settle, which leaves {z[..., 0].numel():,} draws. Raise budget.")

    def energy_rhat() -> float:
        return float(diagnose(torch.stack(exact.energies[skipped:], 1)[..., None])[1])

    # Chains that have not mixed go on, and are thinned to the draws that were asked for.
    draws = done = z.shape[1]
    while _thinning_would_help(z, energy_rhat()) and (more := _affordable(exact, done, runs_left())) > done / 8:
        added = max(1, round(draws * more / (done + more)))
        earlier = evenly_spaced(z.transpose(0, 1), draws - added).transpose(0, 1)
        z, done = torch.cat([earlier, _run(exact, more, added)[0]], 1), done + more
    sampler, d = "adjoint" if exact.uses_adjoint else "delayed acceptance", exact.z.shape[1]
    return Draws(z[..., :d], z[..., d:], checked[:, :d], misfit, sampler, exact.acceptance, energy_rhat())


def _run(exact: ExactChains, iterations: int, draws: int) -> tuple[Tensor, dict[int, Tensor]]:
    """So many `draws` from each chain, at even steps, and the misfits of a few of them by their place."""
    chains, (d, t) = len(exact.z), (exact.draw().shape[1], exact.misfit.shape[1])
    z, misfits, every = exact.z.new_empty(chains, draws, d), {}, -(-chains * draws // _checked_count(t))
    for draw in range(draws):
        for _ in range((draw + 1) * iterations // draws - draw * iterations // draws):
            exact.step()
        z[:, draw] = exact.draw()
        if (draws - 1 - draw) % every == 0:
            misfits[draw] = exact.misfit
    return z, misfits


def _thinning_would_help(z: Tensor, energy_rhat: float) -> bool:
    (ess, rhat), n = diagnose(z), z[..., 0].numel()
    # Draws that are almost independent have a large R-hat only because they are few.
    return not has_mixed(ess, rhat, n, energy_rhat) and (bool(ess.min() < n / 3) or energy_rhat > WORST_ENERGY_RHAT)


def _affordable(exact: ExactChains, most: int, allowance: float) -> int:
    while most and exact.cost(most) > allowance:
        most = int(0.95 * most)
    return most


def _warm_up(draws: int) -> int:
    return max(WARM_UP, draws // 10)


def _checked_count(t: int) -> int:
    return block_size(t, least=50, most=MOST_CHECKED)
