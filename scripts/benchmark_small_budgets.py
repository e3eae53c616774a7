"""`learn` at budgets of 10 to 80, beside Sobol' designs of the same size, each case on one thread.

The baselines are the same study with its runs from one Sobol' sequence, `learn` on those runs as stored `Samples` with
the kernel model, and SMT's kriging. Their rows are in results/small-budgets-peers.jsonl.
"""

import argparse
import itertools
import math
import time
import warnings
from pathlib import Path
from statistics import geometric_mean, median
from unittest import mock

import suite
import torch
import unseen
from recording import Results

import coupledrom as cr

BUDGETS, FRESH_RUNS, FRESH_SEED = (10, 20, 40, 80), 2000, 1000
# Kriging gets a model for each of this many principal components of the outputs.
COMPONENTS = 8


def branin():
    def model(x):
        a, b = x.T
        valley = b - 5.1 / (4 * math.pi**2) * a**2 + 5 / math.pi * a - 6
        return (valley**2 + 10 * (1 - 1 / (8 * math.pi)) * a.cos() + 10)[:, None]

    return cr.Problem(model, cr.Uniform([-5, 0], [10, 15]))


PROBLEMS = {
    "Branin": branin,
    "borehole": suite.borehole,
    "piston": suite.piston,
    "wing weight": unseen.wing_weight,
    "spill": unseen.spill,
    "kinetics": suite.kinetics,
    "food chain": suite.food_chain,
    "elliptic line": suite.elliptic_line,
}


def error_of(predict, problem):
    x = problem.prior.draws(FRESH_RUNS, FRESH_SEED)
    y = problem.values(x).flatten(1)
    return float((predict(x).flatten(1) - y).norm() / (y - y.mean(0)).norm())


def learn(name, budget, seed, results, **options):
    problem, began = PROBLEMS[name](), time.process_time()
    study = cr.learn(problem, budget=budget, seed=seed, progress=False, **options)
    last, seconds = study.rounds[-1], time.process_time() - began
    facts = {"stated": last.error, "limit": last.error_upper, "network": last.network, "seconds": seconds}
    return {"error": error_of(study.surrogate, problem)} | facts


def sobol(name, budget, seed, results):
    with mock.patch("coupledrom.learning.sequential.first_design", lambda prior, n, _: prior.draws(n, seed, "sobol")):
        return learn(name, budget, seed, results, batch=budget, network="kernel")


def stored(name, budget, seed, results):
    problem = PROBLEMS[name]()
    x = problem.prior.draws(budget, seed, "sobol")
    study = cr.learn(cr.Samples(x, problem.values(x), prior=problem.prior), seed=seed, network="kernel", progress=False)
    return {"error": error_of(study.surrogate, problem)}


def kriging(name, budget, seed, results):
    from peers.kriging import kriged

    problem = PROBLEMS[name]()
    x = problem.prior.draws(budget, seed, "sobol")
    return {"error": error_of(kriged(x, problem.values(x).flatten(1), COMPONENTS, seed), problem)}


METHODS = {one.__name__: one for one in (learn, sobol, stored, kriging)}


def print_table(results, names, budgets, seeds):
    def rows(method, cases):
        return [row for case in itertools.product(*cases, seeds) if (row := results.known(METHODS[method], *case))]

    def mean(method, *cases):
        return geometric_mean([row["error"] for row in rows(method, cases)] or [math.nan])

    head = ["", "learn", "over Sobol'", "over stored", "over kriging", "limit covers", "limit over error"]
    print("| " + " | ".join(head) + " |\n" + "| --- " * len(head) + "|")
    groups = {name: ([name], budgets) for name in names} | {f"budget {one}": (names, [one]) for one in budgets}
    for title, cases in (groups | {"all": (names, budgets)}).items():
        ours, margins = (
            mean("learn", *cases),
            [row["limit"] / row["error"] for row in rows("learn", cases)] or [math.nan],
        )
        cells = [title, f"{ours:#.2g}", *(f"{ours / mean(one, *cases):.2f}" for one in list(METHODS)[1:])]
        cells += [f"{sum(one >= 1 for one in margins) / len(margins):.0%}", f"{median(margins):.1f}"]
        print("| " + " | ".join(cells) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--folder", type=Path, default=Path("runs/small-budgets"))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS)
    parser.add_argument("--problems", nargs="+", default=PROBLEMS)
    parser.add_argument("--methods", nargs="*", default=METHODS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    results = Results(options.folder, "small-budgets-peers.jsonl")
    for seed, budget, name in itertools.product(options.seeds, options.budgets, options.problems):
        for method in options.methods:
            results.of(METHODS[method], name, budget, seed)
    print_table(results, options.problems, options.budgets, options.seeds)


if __name__ == "__main__":
    main()
