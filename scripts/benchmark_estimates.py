"""Whether the intervals of `propagate`, `failure_probability` and an unknown noise hold, each case on one thread.

statistics  coverage under good and poor surrogates, against closed forms and long plain runs
failures    seven rare events
peers       OpenTURNS on the same
noise       posteriors of synthetic truths whose noise is unknown
"""

import argparse
import functools
import itertools
import math
import time
import warnings
from pathlib import Path
from statistics import mean, median

import numpy as np
import rare_events
import suite
import torch
from benchmark_fidelities import print_table
from benchmark_posterior import oscillation
from recording import Results
from scipy import stats

import coupledrom as cr

LEVELS, BUDGET, PLAIN_RUNS = (0.05, 0.5, 0.95), 200, 2_000_000
SURROGATES = ("300 runs", "300 spoilt runs", "ten runs", "another model's")
# The problem, and the budget.
EVENTS = {
    "four branches": (rare_events.four_branches, 150),
    "oscillator": (rare_events.oscillator, 150),
    "stronger oscillator": (functools.partial(rare_events.oscillator, 0.45), 150),
    "RP54": (rare_events.rp54, 500),
    "RP63": (rare_events.rp63, 500),
    "peak pressure": (rare_events.peak_pressure, 500),
    "first passage": (rare_events.first_passage, 500),
}
PUBLISHED = {"four branches": 4.457e-3, "oscillator": 9.09e-6, "stronger oscillator": 1.55e-8, "RP54": 9.906e-4}
PUBLISHED |= {"RP63": 3.769e-4}
# The runs at each level of subset simulation.
SUBSET_RUNS, SUBSET_SEEDS = {"peak pressure": (1000,), "first passage": (1000, 4000, 16_000)}, 20
# Active kriging takes minutes from 20 inputs on, so there it gets only this many seeds.
SLOW_SEEDS = 3
NOISE = stats.lognorm(1.0, scale=0.03)


def heavy_tail():
    """A log-normal output whose logarithm has a deviation of 1.2. A turn by the other inputs bends it."""

    def model(x):
        turn = x[:, 2:].square().sum(1) / 3
        return (1.2 * (x[:, 0] * turn.cos() + x[:, 1] * turn.sin())).exp()[:, None]

    return cr.Problem(model, rare_events.normal([0] * 4, [1] * 4))


def ishigami():
    def model(x):
        return (x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2)[:, None]

    return cr.Problem(model, cr.Uniform([-math.pi] * 3, math.pi))


def damped():
    return cr.Problem(oscillation, rare_events.normal([0] * 4, [1] * 4))


PROBLEMS = {"heavy tail": heavy_tail, "Ishigami": ishigami, "borehole": suite.borehole, "oscillation": damped}


@functools.cache
def truth_of(name):
    """The mean, the deviation and the quantiles of each output."""
    if name == "heavy tail":
        exact = stats.lognorm(1.2)
        return torch.tensor([exact.mean(), exact.std(), *exact.ppf(LEVELS)])[:, None]
    problem = PROBLEMS[name]()
    y = problem.values(problem.prior.draws(PLAIN_RUNS, 1000)).flatten(1).numpy()
    return torch.tensor(np.vstack([y.mean(0), y.std(0), np.quantile(y, LEVELS, axis=0)]))


@functools.cache
def surrogate_of(name, kind):
    problem = PROBLEMS[name]()
    x = problem.prior.draws({"ten runs": 10}.get(kind, 300), 2000)
    y = problem.values(x).flatten(1)
    if kind == "300 spoilt runs":
        y = (
            y
            + 0.1
            * truth_of(name)[1]
            * math.sqrt(2)
            * (problem.prior.whiten(x) @ torch.ones(x.shape[1], 1).double() / x.shape[1] ** 0.5 * 2).sin()
        )
    if kind == "another model's":
        y = 0.5 * problem.values(
            problem.prior.mean + (problem.prior.whiten(x).roll(1, 1) + problem.prior.whiten(x)) / 2 * problem.prior.std
        ).flatten(1)
    surrogate = cr.learn(cr.Samples(x, y, prior=problem.prior), network="kernel", progress=False).surrogate
    x = problem.prior.draws(20_000, 3000)
    y = problem.values(x).flatten(1)
    return surrogate, float((surrogate(x) - y).norm() / (y - y.mean(0)).norm())


def statistics(name, kind, seed, results):
    """Which intervals hold for one output, and the width of the mean's over that of plain draws."""
    (surrogate, error), truth = surrogate_of(name, kind), truth_of(name)
    output = seed % truth.shape[1]
    found = cr.propagate(PROBLEMS[name](), BUDGET, surrogate, [output], LEVELS, seed, progress=False)
    low, high = torch.column_stack([one.reshape(2, -1) for one in found.intervals.values()])
    covered, truth = (low <= truth[:, output]) & (truth[:, output] <= high), truth[:, output]
    width = float((high - low)[0] / (2 * 1.96 * truth[1] / math.sqrt(BUDGET)))
    return {"covered": covered.tolist(), "width": width, "error": error}


def likeliest_failures(problem, limit_state, nodes):
    """For each of the `nodes`, the likeliest standard normal input at which the pressure there passes the level."""
    prior, picks = problem.prior, torch.nn.functional.one_hot(nodes, problem.prior.dim).double()
    shifts, level = torch.zeros_like(picks), limit_state(picks[:1] * 0)
    for _ in range(30):
        point = problem.linearize(x := prior.from_normal(shifts).view(-1, *prior.shape))
        values = (point.y.flatten(1) * picks).sum(1, keepdim=True)
        slopes = prior.pull(x.flatten(1), point.vjp(picks[:, None]))[:, 0] / values
        reach = ((slopes * shifts).sum(1, keepdim=True) - (values / level).log()) / slopes.square().sum(1, keepdim=True)
        shifts = (shifts + reach * slopes) / 2
    return shifts


def reference(name, results):
    """The probability and its standard error, by none of the package's own estimators."""
    problem, limit_state = EVENTS[name][0]()
    prior, stream, terms = problem.prior, torch.Generator().manual_seed(0), []
    shifts, batches, size = torch.zeros(1, prior.dim, dtype=torch.float64), 1000, 20_000
    if name == "peak pressure":
        # Plain draws would take days. The peak may lie anywhere, so each is shifted towards one at one of 64 nodes.
        sides = torch.linspace(3, 28, 8).round().long()
        shifts, batches, size = (
            likeliest_failures(problem, limit_state, (32 * sides[:, None] + sides).flatten()),
            60,
            1000,
        )
    for _ in range(batches):
        u = torch.randn(size, prior.dim, generator=stream, dtype=torch.float64)
        u += shifts[torch.randint(len(shifts), (size,), generator=stream)]
        fails = limit_state(problem.values(prior.from_normal(u).view(-1, *prior.shape))) <= 0
        terms.append(float((fails / (u @ shifts.T - shifts.square().sum(1) / 2).exp().mean(1)).mean()))
    return {"value": mean(terms), "stderr": np.std(terms) / math.sqrt(batches)}


def probability_of(name, results):
    return PUBLISHED.get(name) or results.of(reference, name)["value"]


def failure(name, seed, results):
    began = time.process_time()
    risk = cr.failure_probability(*EVENTS[name][0](), EVENTS[name][1], seed=seed, progress=False)
    facts = {"lost": risk.lost, "modes": len(risk.modes), "seconds": time.process_time() - began}
    return {"value": risk.value, "interval": risk.interval, "cost": risk.cost} | facts


def subsets(name, each_level, seed, results):
    from peers.reliability import by_subsets

    return dict(zip(("value", "cost"), by_subsets(*EVENTS[name][0](), each_level, seed), strict=True))


def kriging(name, seed, results):
    from peers.reliability import by_kriging

    try:
        found = by_kriging(*EVENTS[name][0](), EVENTS[name][1], probability_of(name, results), seed)
    except (TypeError, RuntimeError) as error:
        # That is how OpenTURNS reports a numerical failure, or a model that fails nowhere.
        return {"failure": str(error)}
    return dict(zip(("value", "cost"), found, strict=True))


def noise(corrected, seed, results):
    """Whether 90% intervals hold the four inputs and the noise, which are drawn from their priors."""
    problem, stream = damped(), np.random.default_rng(seed)
    truth, deviation = problem.prior.sample(1, 1000 + seed), NOISE.rvs(random_state=stream)
    y, model = (
        problem.evaluate(truth)[0] + deviation * torch.from_numpy(stream.normal(size=8)),
        problem.model if corrected else None,
    )
    posterior = cr.infer(learnt_oscillation(), problem.prior, y, NOISE, model=model, n=1000, seed=seed)
    low, high = np.quantile(posterior.to_dataframe(), (0.05, 0.95), axis=0)
    truth = np.append(truth, deviation)
    return {"covered": ((low <= truth) & (truth <= high)).tolist(), "fits": posterior.predictive.fits}


@functools.cache
def learnt_oscillation():
    return cr.learn(damped(), budget=150, progress=False).surrogate


def relative_error(rows, truth):
    return math.sqrt(mean((row["value"] / truth - 1) ** 2 for row in rows))


def statistics_table(results, seeds, names):
    def cells(rows):
        covered = np.array([row["covered"] for row in rows])
        return [f"{one:.0%}" for one in (covered[:, 0].mean(), covered[:, 1].mean(), covered[:, 2:].mean())]

    found = {
        case: [results.of(statistics, *case, seed) for seed in seeds]
        for case in itertools.product(names or PROBLEMS, SURROGATES)
    }
    table = [
        [*case, f"{rows[0]['error']:#.2g}", *cells(rows), f"{median(row['width'] for row in rows):.2f}"]
        for case, rows in found.items()
    ]
    table.append(["all", "", "", *cells(list(itertools.chain(*found.values()))), ""])
    print_table(
        ["problem", "surrogate", "its error", "mean", "deviation", "quantiles", "width over plain draws"], table
    )


def failures_table(results, seeds, names):
    table = []
    for name in names or EVENTS:
        truth, rows = probability_of(name, results), [results.of(failure, name, seed) for seed in seeds]
        covered = sum(row["interval"][0] <= truth <= row["interval"][1] for row in rows)
        cells = [
            f"{truth:.3g}",
            str(EVENTS[name][1]),
            f"{relative_error(rows, truth):.0%}",
            f"{covered} of {len(rows)}",
        ]
        cells += [f"{median(row['interval'][1] for row in rows) / truth:.2f}", str(sum(row["lost"] for row in rows))]
        table.append([name, *cells, f"{median(row['seconds'] for row in rows):.0f}"])
    print_table(["problem", "probability", "cost", "error", "covers", "upper end over truth", "lost", "seconds"], table)


def peers_table(results, seeds, names):
    table = []
    for name in names or EVENTS:
        own = seeds if EVENTS[name][0]()[0].prior.dim < 20 else seeds[:SLOW_SEEDS]
        runs = [("active kriging", [results.of(kriging, name, seed) for seed in own])]
        for each in SUBSET_RUNS.get(name, ()):
            runs.append(("subset simulation", [results.of(subsets, name, each, seed) for seed in range(SUBSET_SEEDS)]))
        for method, rows in runs:
            cells = ["", ""]
            if ended := [row for row in rows if "value" in row]:
                error = relative_error(ended, probability_of(name, results))
                cells = [f"{mean(row['cost'] for row in ended):,.0f}", f"{error:.0%}"]
            table.append([name, method, *cells, f"{len(ended)} of {len(rows)}"])
    print_table(["problem", "method", "cost", "error", "ended"], table)


def noise_table(results, seeds, names):
    table = []
    for corrected in (False, True):
        rows = [results.of(noise, corrected, seed) for seed in seeds]
        covered = np.mean([row["covered"] for row in rows], 0)
        cells = [f"{covered[:4].min():.0%} to {covered[:4].max():.0%}", f"{covered[4]:.0%}"]
        table.append(
            ["with the model" if corrected else "on the surrogate", *cells, str(sum(not row["fits"] for row in rows))]
        )
    print_table(["posterior", "inputs covered", "noise covered", "warnings of a misfit"], table)


PARTS = {"statistics": (statistics_table, 40), "failures": (failures_table, 10), "peers": (peers_table, 10)}
PARTS |= {"noise": (noise_table, 100)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--folder", type=Path, default=Path("runs/estimates"))
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--problems", nargs="+")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    table, count = PARTS[options.part]
    table(Results(options.folder, "estimates-peers.jsonl"), options.seeds or range(count), options.problems)


if __name__ == "__main__":
    main()
