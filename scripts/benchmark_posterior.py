"""Posteriors at low noise beside a sampler on the model's adjoint, their coverage, and sensors for a nonlinear goal.

All count simulator runs, not seconds. Results are appended to a file as they finish, so the same command resumes.
"""

import argparse
import json
import math
import warnings
from pathlib import Path

import numpy as np
import torch
from benchmark_error import fresh_samples

import coupledrom as cr
from coupledrom.analysis.posterior.diagnostics import diagnose
from coupledrom.analysis.posterior.exact import ExactModel
from coupledrom.analysis.posterior.hamiltonian import Laplace, Leapfrog
from coupledrom.analysis.posterior.observations import read_observations
from coupledrom.analysis.sensors.goals import normal_scores
from coupledrom.analysis.sensors.variational import variational_terms
from coupledrom.models.failures import tolerating

SENSORS = [32 * row + column for row in range(6, 27, 6) for column in range(6, 27, 6)]
NOISES, BUDGET, PRICE, PEER_BUDGET = (0.002, 0.0005), 20_000, 0.05, 60_000
TRUTHS, COVERAGE_NOISE, TIMES = 100, 0.02, torch.linspace(0.25, 3, 8, dtype=torch.float64)
PEAK_CASES, PEAK_SAMPLES, RANDOM_DESIGNS, JUDGING_RUNS = ((4, 0.005), (8, 0.002)), 512, 100, 20_000


def kept(path, make):
    if not path.exists():
        make().save(path)
    return cr.load(path)


def darcy_surrogate():
    samples = cr.sample(cr.problems.darcy(), 256)
    return cr.fit(samples, cr.reduce(samples, 64, 64), network="polynomial", progress=False)


@tolerating()
def adjoint_chains(model, z, stream, chains=8):
    """Hamiltonian Monte Carlo on the model. It starts in the posterior, and its tuning is not charged.

    The mass matrix is the mean Gauss-Newton curvature at our draws `z`, capped by a multiple of their precision. That
    multiple and the number of steps are the best of a few, by the mean squared jump a gradient on the slowest axes.
    """
    jacobians = model.linearized(z[:: len(z) // 64], lambda gaps: torch.eye(gaps.shape[1]).double()[None])[1]
    _, singular, axes = torch.linalg.svd(jacobians.flatten(0, 1) / math.sqrt(len(jacobians)), full_matrices=False)
    axes, curvatures = axes[singular > 0.3], singular[singular > 0.3].square()
    variances, point = (z @ axes.T).var(0), model.point(z[:: len(z) // chains][:chains])

    def tuned(cap, steps):
        masses = (cap / variances - 1).clamp(0 * curvatures, curvatures)
        leapfrog, now, jumps = Leapfrog(Laplace(z[:1], axes[None], masses[None]), 0.3, 1e6, steps), point, 0
        for path in range(12):
            before, now = now, leapfrog.move(now, model.point, stream, tune=True)
            jumps += (path >= 4) * ((now.position - before.position) @ axes.T).square().mean(0) / variances
        return float(jumps.sort().values[:8].mean()) / steps, leapfrog

    leapfrog = max((tuned(cap, steps) for cap in (3, math.inf) for steps in (6, 12, 24)), key=lambda one: one[0])[1]
    start, draws = model.cost, []
    while model.cost < start + PEER_BUDGET:
        point = leapfrog.move(point, model.point, stream)
        draws.append(point.position)
    return torch.stack(draws, 1), model.cost - start


def darcy(noise, folder):
    """Darcy n = 32, with 16 sensors on a grid. Their readings average 0.055, and reach 0.2."""
    problem, stream = cr.problems.darcy(), np.random.default_rng(0)
    surrogate, prior = kept(folder / "darcy.safetensors", darcy_surrogate), problem.prior
    y = problem.evaluate(prior.sample(1, 123)).flatten()[SENSORS] + noise * torch.from_numpy(stream.normal(size=16))
    training = surrogate.report.counts.cost(PRICE)
    ours = cr.infer(surrogate, prior, y, noise, SENSORS, problem.model, budget=BUDGET - training)
    x, data = ours.samples.flatten(1), read_observations(y, noise, SENSORS, (32, 32), None, y)
    # The prior has no constant mode, and whitening leaves that direction out.
    z, cost = adjoint_chains(ExactModel(problem, 1024, data, math.inf, PRICE), prior.whiten(x), stream)
    (ess, rhat), theirs = diagnose(chains := prior.unwhiten(z.flatten(0, 1)).view(z.shape)), chains.flatten(0, 1)
    gaps, ratios = (x.mean(0) - theirs.mean(0)) / theirs.std(0), x.std(0) / theirs.std(0)

    def summary(ess, rhat, cost):
        return {"cost": cost, "R-hat": rhat.max(), "worst a run": ess.min() / cost, "median a run": ess.median() / cost}

    return {
        "ours": summary(ours.ess, ours.rhat, ours.cost + training) | {"acceptance": ours.acceptance},
        "training": training,
        "adjoint": summary(ess, rhat, cost),
        "means": {"rms": gaps.square().mean().sqrt(), "by chance": (1 / ess + 1 / ours.ess).mean().sqrt()},
        "deviations": {"least": ratios.min(), "median": ratios.median(), "most": ratios.max()},
    }


def oscillation(x):
    return (0.3 * x[:, :1] - 0.3 * (0.4 * x[:, 1:2]).exp() * TIMES).exp() * torch.cos(
        (2 + 0.3 * x[:, 2:3]) * TIMES + 0.3 * x[:, 3:]
    )


def coverage(seed, corrected, folder):
    """One truth from the prior, on a damped oscillation. The surrogate is from 150 runs."""
    problem = cr.Problem(oscillation, cr.Gaussian(torch.zeros(4, dtype=torch.float64), 1.0))
    surrogate = kept(folder / "oscillation.safetensors", lambda: cr.learn(problem, budget=150).surrogate)
    truth = problem.prior.sample(1, 1000 + seed)
    y = problem.evaluate(truth)[0] + COVERAGE_NOISE * torch.from_numpy(np.random.default_rng(seed).normal(size=8))
    model = problem.model if corrected else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = cr.infer(surrogate, problem.prior, y, COVERAGE_NOISE, model=model, n=1000, seed=seed)
    low, high = posterior.samples.quantile(torch.tensor([0.05, 0.95]).double(), 0)
    said = " ".join(str(one.message) for one in caught)
    return {
        "covered": ((low <= truth[0]) & (truth[0] <= high)).tolist(),
        "misfit": "do not fit" in said or "outside the range" in said,
        "unmixed": "not mixed" in said,
        "cost": posterior.cost,
        "error": surrogate.report.error,
    }


def peak(k, noise, folder):
    """Designs for Darcy's peak pressure, judged by a variational bound on fresh runs, which no placement sees."""
    problem, stream = cr.problems.darcy(), np.random.default_rng(0)
    samples, y = cr.sample(problem, PEAK_SAMPLES), fresh_samples("Darcy", problem, JUDGING_RUNS, folder).y.flatten(1)
    scores = normal_scores(*[y.amax(1, keepdim=True)] * 2, stream)

    def judged(design):
        return variational_terms(scores, y[:, sorted(map(int, design))] / noise, np.random.default_rng(1))

    goals = {"peak": lambda x: problem.model(x).flatten(1).amax(1), "field": None}
    terms = {name: judged(cr.place_sensors(samples, k, noise, goal).indices) for name, goal in goals.items()}
    others = (judged(stream.choice(y.shape[1], k, replace=False)) for _ in range(RANDOM_DESIGNS))
    terms["best random"] = max(others, key=torch.mean)
    # All are judged on the same runs, so a lead is known more closely than either gain.
    leads = {name: cr.Estimate.from_terms(terms["peak"] - own) for name, own in terms.items()}
    return {name: [own.mean(), leads[name].value, leads[name].stderr] for name, own in terms.items()}


PARTS = {
    "darcy": [["darcy", noise] for noise in NOISES],
    "coverage": [["coverage", seed, corrected] for corrected in (False, True) for seed in range(TRUTHS)],
    "peak": [["peak", *case] for case in PEAK_CASES],
}


def print_coverage(rows):
    for corrected in (False, True):
        own = [row for row in rows if row["case"][2] == corrected]
        covered = np.mean([row["covered"] for row in own], 0)
        print(
            f"{'corrected' if corrected else 'surrogate'} (error {own[0]['error']:.3f}): {covered.mean():.1%} covered, "
            f"by input {covered}. Misfit warnings: {sum(row['misfit'] for row in own)}. Not mixed: "
            f"{sum(row['unmixed'] for row in own)}. Median cost: {np.median([row['cost'] for row in own]):,.0f}."
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--folder", type=Path, default=Path("runs/posterior"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    (path := options.folder / f"{options.part}.jsonl").touch()
    done = [json.loads(line)["case"] for line in path.read_text().splitlines()]
    for case in (case for case in PARTS[options.part] if case not in done):
        row = {"darcy": darcy, "coverage": coverage, "peak": peak}[case[0]](*case[1:], options.folder)
        with path.open("a") as file:
            print(json.dumps({"case": case} | row, default=float), file=file)
    rows = list(map(json.loads, path.read_text().splitlines()))
    print_coverage(rows) if options.part == "coverage" else print(*rows, sep="\n")


if __name__ == "__main__":
    main()
