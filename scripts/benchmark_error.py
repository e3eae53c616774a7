"""The errors that `fit` and `audit` state, and their error bars, against 20,000 fresh draws.

`--untidy` measures the errors that `learn` states where runs fail or come in groups. Results are appended to a file as
they finish, so the same command resumes.
"""

import argparse
import itertools
import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from statistics import mean, median

import torch
import untidy
from safetensors.torch import load_file, save_file
from suite import PROBLEMS

import coupledrom as cr

FRESH, FRESH_SEED = 20_000, 2**20


def fresh_samples(name, problem, n, folder):
    path = folder / f"fresh {name}.safetensors"
    if not path.exists():
        scratch = path.with_suffix(f".{multiprocessing.current_process().pid}")
        save_file({"y": cr.sample(problem, n, FRESH_SEED, derivatives=0).y}, scratch)
        scratch.replace(path)
    return cr.Samples(problem.prior.sample(n, FRESH_SEED), load_file(path)["y"], prior=problem.prior)


def statement(surrogate, fresh):
    """What the surrogate says now, and how its 90% bars do."""
    errors, bars = (surrogate(fresh.x) - fresh.y).flatten(1).norm(dim=1), surrogate.error_bar(fresh.x)
    covered = (errors <= bars).double()
    return {
        "error": surrogate.report.error,
        "upper": surrogate.report.error_upper,
        "says no better": "no better than predicting the mean" in surrogate.report.advice,
        "bars": float(covered.mean()),
        "widest tenth": float(covered[bars.topk(len(bars) // 10).indices].mean()),
    }


def honesty_case(name, n, seed, folder):
    make, r, s = PROBLEMS[name]
    problem = make()
    samples, fresh = cr.sample(problem, n, seed), fresh_samples(name, problem, FRESH, folder)
    surrogate = cr.fit(samples, cr.reduce(samples, r, s, seed=seed), seed, progress=False)
    result = {"truth": surrogate.relative_error(fresh), "fit": statement(surrogate, fresh)}
    cr.audit(surrogate, problem, 100, seed)
    return result | {"audit": statement(surrogate, fresh)}


def run(function, case, folder):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    return {"case": case, **function(*case, folder)}


def summary(label, rows):
    def of(stage, key):
        return [row[stage][key] for row in rows]

    def over_truth(stage, key):
        return [row[stage][key] / row["truth"] for row in rows]

    def limit(stage):
        ratios = over_truth(stage, "upper")
        return f"{mean(ratio >= 1 for ratio in ratios):.0%}, {median(ratios):.2f}"

    def bars(stage):
        return f"{mean(of(stage, 'bars')):.1%}, {mean(of(stage, 'widest tenth')):.0%}"

    truths = [row["truth"] for row in rows]
    near = mean(1 / 1.5 <= ratio <= 1.5 for ratio in over_truth("audit", "error"))
    cells = [f"{min(truths):.2g} to {max(truths):.2g}", limit("fit"), bars("fit"), f"{near:.0%}", limit("audit")]
    return f"| {label} | {len(rows)} | {' | '.join(cells)} | {bars('audit')} |"


def print_honesty(rows):
    print("| cases | count | true error | fit: limit | fit: bars | audit: within 1.5 | audit: limit | audit: bars |")
    print("| --- " * 8 + "|")
    for name in PROBLEMS:
        if chosen := [row for row in rows if row["case"][0] == name]:
            print(summary(name, chosen))
    for n in sorted({row["case"][1] for row in rows}):
        print(summary(f"{n} samples", [row for row in rows if row["case"][1] == n]))
    print(summary("all", rows))
    poor = [row for row in rows if row["truth"] >= 1]
    print(
        f"\nWorse than the mean: {len(poor)}, of which fit said so of {sum(r['fit']['says no better'] for r in poor)}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("runs/error"))
    parser.add_argument("--untidy", choices=untidy.PARTS)
    parser.add_argument("--sizes", type=int, nargs="+", default=[30, 300, 100])
    parser.add_argument("--seeds", type=int, nargs="+", help="By default five, or ten for --untidy.")
    parser.add_argument("--workers", type=int, default=2, help="0 prints what is there")
    options = parser.parse_args()
    seeds = options.seeds or range(10 if options.untidy else 5)
    path, show = options.folder / "results.jsonl", print_honesty
    if options.untidy:
        function, names, show = untidy.PARTS[options.untidy]
        cases = [[options.untidy, name, seed] for seed in seeds for name in names]
    else:
        function = honesty_case
        cases = [[name, n, seed] for n, seed, name in itertools.product(options.sizes, seeds, PROBLEMS)]
    options.folder.mkdir(parents=True, exist_ok=True)
    path.touch()

    def finished():
        return [row for row in map(json.loads, path.read_text().splitlines()) if row["case"] in cases]

    done = [row["case"] for row in finished()]
    if options.workers:
        with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
            waiting = [pool.submit(run, function, case, options.folder) for case in cases if case not in done]
            for future in as_completed(waiting):
                with path.open("a") as file:
                    print(json.dumps(future.result()), file=file)
    show(finished())


if __name__ == "__main__":
    main()
