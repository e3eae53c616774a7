"""`learn` with two fidelities, each case on one thread.

functions  four test functions from stored runs, beside SMT's MFK on the same runs
spectra    public matter power spectra, from the folder that --data names
meshes     Darcy flow and a finite-element plate with a coarse mesh, beside dear runs alone and a useless cheap model
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path
from statistics import geometric_mean, median

import fidelities
import numpy as np
import torch
from recording import Results

import coupledrom as cr

# The cheap and the dear runs of each. The dear ones are among the cheap ones, as MFK needs.
FUNCTIONS = {"forrester": (11, 4), "currin": (12, 5), "park": (30, 5), "borehole": (60, 5)}
MESHES, BUDGETS, PRICE, FRESH_RUNS, FRESH_SEED = ("darcy", "plate"), (20, 50), 0.01, 1000, 1000


def error_of(predict, name, results):
    if not (path := results.folder / f"fresh {name}.pt").exists():
        dear = getattr(fidelities, name)()[1]
        torch.save((x := dear.prior.draws(FRESH_RUNS, FRESH_SEED), dear.values(x)), path)
    x, y = torch.load(path)
    return float((predict(x) - y).norm() / (y - y.mean(0)).norm())


def function(method, name, seed, results):
    from peers.kriging import co_kriged

    problems, runs = getattr(fidelities, name)(), []
    for problem, n in zip(problems, FUNCTIONS[name], strict=True):
        runs.append((x := problem.prior.draws(n, seed, "sobol"), problem.values(x)))
    if method == "MFK":
        return {"error": error_of(co_kriged(*runs, seed), name, results)}
    low, high = (cr.Samples(*one, prior=problems[0].prior) for one in runs)
    study = cr.learn(high, seed=seed, low_fidelity=low, progress=False)
    return {"error": error_of(study.surrogate, name, results), "limit": study.rounds[-1].error_upper}


def spectra(folder, seed, results):
    """The mean relative miss of the power, on the fine test runs."""

    def read(name):
        return torch.tensor(np.loadtxt(Path(folder) / f"{name}.txt"))

    def miss(surrogate):
        return float((10 ** (surrogate(read("test_input")) - read("test_output")) - 1).abs().mean())

    prior = cr.Uniform(*read("input_limits").T)
    low, high = (
        cr.Samples(*(read(f"train_{side}_fidelity_{level}") for side in ("input", "output")), prior=prior)
        for level in (0, 1)
    )
    both = cr.learn(high, seed=seed, low_fidelity=low, progress=False).surrogate
    return {"error": miss(both), "cheap": miss(both.operator.low)}


def meshed(method, name, budget, seed, results):
    (low, high), began = getattr(fidelities, name)(), time.process_time()
    cheap = {"low_fidelity": low if method == "both" else fidelities.useless(high), "low_fidelity_cost": PRICE}
    study = cr.learn(high, budget=budget, seed=seed, progress=False, **({} if method == "alone" else cheap))
    last = study.rounds[-1]
    facts = {"limit": last.error_upper, "network": last.network, "seconds": time.process_time() - began}
    return {"error": error_of(study.surrogate, name, results)} | facts | study.surrogate.report.fidelities


def print_table(head, rows):
    print("\n".join("| " + " | ".join(row) + " |" for row in (head, ["---"] * len(head), *rows)))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=("functions", "spectra", "meshes"))
    parser.add_argument("--folder", type=Path, default=Path("runs/fidelities"))
    parser.add_argument("--data", help="The folder of the spectra.")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS)
    parser.add_argument("--problems", nargs="+")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    results = Results(options.folder, "fidelities-peers.jsonl")

    def over_seeds(part, *case, key="error"):
        return [results.of(part, *case, seed)[key] for seed in options.seeds]

    def covers(*case):
        return f"{sum(np.greater(over_seeds(*case, key='limit'), over_seeds(*case)))} of {len(options.seeds)}"

    if options.part == "spectra":
        print({key: median(over_seeds(spectra, options.data, key=key)) for key in ("cheap", "error")})
    elif options.part == "functions":
        rows = [
            [
                name,
                *(f"{median(over_seeds(function, one, name)):#.2g}" for one in ("learn", "MFK")),
                covers(function, "learn", name),
            ]
            for name in options.problems or FUNCTIONS
        ]
        print_table(["function", "learn", "MFK", "limit covers"], rows)
    else:
        rows = []
        for case in itertools.product(options.problems or MESHES, options.budgets):
            errors = [geometric_mean(over_seeds(meshed, one, *case)) for one in ("both", "alone", "useless")]
            share = median(over_seeds(meshed, "both", *case, key="cheap_cost")) / case[1]
            rows.append(
                [*map(str, case), *(f"{one:#.2g}" for one in errors), f"{share:.0%}", covers(meshed, "both", *case)]
            )
        print_table(
            ["problem", "budget", "both", "dear alone", "a useless cheap model", "spent on cheap runs", "limit covers"],
            rows,
        )


if __name__ == "__main__":
    main()
