"""`learn` beside its peers at equal simulator cost.

Each case runs on one thread. Results are appended to a file as they finish, so the same command resumes. Those of the
peers are in results/learn-peers.jsonl, to two digits. To record them again, remove it. They need the `benchmarks`
extra.
"""

import argparse
import functools
import itertools
import json
import math
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from statistics import geometric_mean, mean, median

import suite
import torch
import unseen
from benchmark_error import fresh_samples
from helmholtz import helmholtz

import coupledrom as cr
from coupledrom.reduction.core import Core
from coupledrom.reduction.residuals import input_residual_squares, variance_by_direction

PROBLEMS = {
    "borehole": suite.borehole,
    "g-function": suite.g_function,
    "noisy Friedman": suite.noisy_friedman,
    "food chain": suite.food_chain,
    "frequency response": suite.frequency_response,
    "forced oscillator": suite.forced_oscillator,
    "elliptic line": suite.elliptic_line,
    "Lorenz 96": suite.lorenz_96,
    "Allen-Cahn": suite.allen_cahn,
    "Korteweg-de Vries": suite.korteweg_de_vries,
    "string": suite.string,
    "transport": suite.transport,
    "diffusion": cr.problems.diffusion,
    "diffusion, beta 10": functools.partial(cr.problems.diffusion, 10),
    "Burgers": cr.problems.burgers,
    "Darcy": cr.problems.darcy,
    "Helmholtz": helmholtz,
}
UNSEEN = {
    "wing weight": unseen.wing_weight,
    "robot arm": unseen.robot_arm,
    "Morris": unseen.morris,
    "noisy circuit": unseen.noisy_circuit,
    "Genz's jump": unseen.genz_jump,
    "spill": unseen.spill,
    "wave packet": unseen.wave_packet,
    "invasion": unseen.invasion,
}
STORED = {
    "rough, 33 inputs": functools.partial(suite.rough_and_noisy, 33, 0.2),
    "rough, 45 inputs": functools.partial(suite.rough_and_noisy, 45, 0.05),
    "noisy Friedman": suite.noisy_friedman,
}
EVERY_PROBLEM = PROBLEMS | UNSEEN | STORED
STORED_RUNS = 300
BUDGETS = (500, 2000)
FRESH = {"Darcy": 2000, "Helmholtz": 500}
FEW_OUTPUTS = ("borehole", "g-function", "forced oscillator", "wing weight", "robot arm", "Morris", "Genz's jump")
# Modes, width, steps and learning rate. The sizes are the best of a few on validation samples of diffusion at beta 1,
# Burgers and Darcy, and the other two problems borrow them.
FNO_SETTINGS = {
    "elliptic line": (16, 32, 3000, 1e-2),
    "diffusion": (64, 16, 3000, 1e-2),
    "diffusion, beta 10": (64, 16, 3000, 1e-2),
    "Burgers": (32, 32, 3000, 1e-2),
    "Darcy": (12, 16, 2000, 2e-2),
}
# On these fields, each FNO is the best of the choices on its own held-out runs.
OTHER_FIELDS = ("Lorenz 96", "Allen-Cahn", "Korteweg-de Vries", "string", "transport", "wave packet", "invasion")
FNO_CHOICES = ((16, 32, 3000, 1e-2), (32, 32, 3000, 1e-2), (40, 16, 3000, 1e-2))
# Each takes a few rounds.
TOLERANCES = {
    "borehole": 0.002,
    "g-function": 0.1,
    "noisy Friedman": 0.3,
    "food chain": 0.02,
    "frequency response": 0.15,
    "forced oscillator": 0.1,
    "elliptic line": 0.02,
    "diffusion": 0.05,
}
TOL_BUDGET = 2000
RECORDED = Path(__file__).parent / "results/learn-peers.jsonl"


def draws(problem, n, seed):
    """The peers get the evenly spread points that `learn` starts from."""
    return cr.sample(problem, n, seed, method="sobol", derivatives=0)


def ours(name, problem, budget, seed, **options):
    study = cr.learn(problem, budget=budget, seed=seed, progress=False, **options)
    facts = {"cost": study.cost, "met": study.met, "rounds": list(map(str, study.rounds))}
    return study.surrogate, facts | {"reduction": study.reduction, "limit": study.surrogate.report.error_upper}


def sharp_bounds(reduction, problem):
    """The squared sharp bound that `reduction` states, and that of its bases on 2,000 fresh Jacobians."""
    if reduction.bounds.estimated:
        return {}
    operator, U, V = reduction.operator(cr.sample(problem, 2000, 98)), reduction.U, reduction.euclidean_V
    inputs = operator.prior.poincare * input_residual_squares(Core(operator), U, V).mean()
    fresh, variance = float(inputs + variance_by_direction(operator, V).outside.mean()), reduction.bounds.variance
    return {"sharp": reduction.bounds.sharp / variance, "fresh sharp": fresh / variance}


def from_stored(name, problem, n, seed):
    samples = draws(problem, n, seed)
    return cr.learn(cr.Samples(samples.x, samples.y), seed=seed, progress=False).surrogate, {}


def to_tolerance(name, problem, tol, seed):
    return ours(name, problem, TOL_BUDGET, seed, tol=tol)


def gp(name, problem, budget, seed):
    from peers.gp import train_gp

    samples = draws(problem, budget, seed)
    return train_gp(samples.x.flatten(1), samples.y.flatten(1)), {}


def smt(method, name, problem, budget, seed):
    from peers import gradient_enhanced

    m = problem.evaluate(problem.prior.sample(1)).numel()
    x = problem.prior.sample(int(budget / (1 + 2 * m)), seed, "sobol")
    point = problem.linearize(x)
    jacobians = point.vjp(torch.eye(m, dtype=x.dtype).expand(len(x), m, m))
    return gradient_enhanced.train_smt(getattr(gradient_enhanced, method), x, point.y.flatten(1), jacobians, seed), {}


def fno(name, problem, budget, seed):
    from peers.fno import Settings, train_fno

    samples, choices = draws(problem, budget, seed), [FNO_SETTINGS[name]] if name in FNO_SETTINGS else FNO_CHOICES
    trained = (
        train_fno(samples.x, samples.y, Settings(modes, width, rate), seed, steps)
        for modes, width, steps, rate in choices
    )
    model = min(trained, key=lambda one: one[1])[0]
    return (lambda x: torch.cat([model(part) for part in x.split(100)])), {}


PEERS = {
    "GP": (gp, EVERY_PROBLEM),
    "GEKPLS": (functools.partial(smt, "gekpls"), FEW_OUTPUTS),
    "GENN": (functools.partial(smt, "genn"), FEW_OUTPUTS),
    "FNO": (fno, (*FNO_SETTINGS, *OTHER_FIELDS)),
}
METHODS = {
    "learn": ours,
    **{name: peer[0] for name, peer in PEERS.items()},
    "tol": to_tolerance,
    "stored": from_stored,
}


def run(case, folder):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    method, name, amount, seed = case
    problem = EVERY_PROBLEM[name]()
    fresh, start = fresh_samples(name, problem, FRESH.get(name, 5000), folder), time.process_time()
    model, facts = METHODS[method](name, problem, amount, seed)
    seconds, y = time.process_time() - start, fresh.y.flatten(1)
    misses = model(fresh.x).flatten(1) - y
    error = math.sqrt(misses.square().sum(1).mean() / y.var(0).sum())
    by_size = float((misses.norm(dim=1) / y.norm(dim=1)).mean())
    if (reduction := facts.pop("reduction", None)) and name in TOLERANCES:
        facts |= sharp_bounds(reduction, problem)
    return {"case": case, "error": error, "by size": by_size, "seconds": seconds, **facts}


def peer_cases(problems, seeds):
    for seed, budget, name in itertools.product(seeds, BUDGETS, problems):
        yield ["learn", name, budget, seed]
        yield from ([peer, name, budget, 0] for peer, (_, names) in PEERS.items() if name in names)


def errors_of(rows, *start):
    return [row["error"] for row in rows if tuple(row["case"][: len(start)]) == start]


def print_peers(problems, rows):
    print(f"| problem | cost | {' | '.join(['learn', *PEERS])} | over the best peer |\n" + "| --- " * 8 + "|")
    ratios = []
    for name, budget in itertools.product(problems, BUDGETS):
        means = [median(found) if (found := errors_of(rows, one, name, budget)) else None for one in ["learn", *PEERS]]
        ratio = means[0] / min(filter(None, means[1:])) if means[0] and any(means[1:]) else None
        ratios += [ratio] if ratio else []
        cells = [f"{one:#.2g}" if one else "" for one in means]
        print(f"| {name} | {budget:,} | {' | '.join(cells)} | {f'{ratio:.2f}' if ratio else ''} |")
    if ratios:
        print(f"\nOver the best peer: {geometric_mean(ratios):.2f} in the geometric mean, {max(ratios):.2f} at most.")
    if limits := [row["limit"] / row["error"] for row in rows if row.get("limit")]:
        print(f"The 95% limit holds in {sum(one >= 1 for one in limits)} of {len(limits)} studies.", end=" ")
        print(f"Over the true error it is {median(limits):.2f} in the median, and {min(limits):.2f} at least.")


def stored_cases(seeds):
    return ([method, name, STORED_RUNS, seed] for seed in seeds for name in STORED for method in ("stored", "GP"))


def print_stored(rows):
    print("| problem | learn | GP |\n| --- | --- | --- |")
    for name in STORED:
        if all(found := [errors_of(rows, method, name) for method in ("stored", "GP")]):
            cells = [f"{mean(errors):.3f} ({min(errors):.3f} to {max(errors):.3f})" for errors in found]
            print(f"| {name} | {' | '.join(cells)} |")


def helmholtz_cases(seeds):
    return [*(["learn", "Helmholtz", 625, seed] for seed in seeds), ["GP", "Helmholtz", 625, 0]]


def print_helmholtz(rows):
    for row in rows:
        print(f"{row['case'][0]}, seed {row['case'][3]}: {row['by size']:.2%} as the mean of |error| / |y|")


PARTS = {
    "peers": (functools.partial(peer_cases, PROBLEMS), functools.partial(print_peers, PROBLEMS)),
    "unseen": (functools.partial(peer_cases, UNSEEN), functools.partial(print_peers, UNSEEN)),
    "stored": (stored_cases, print_stored),
    "helmholtz": (helmholtz_cases, print_helmholtz),
}


def finish(cases, folder, workers):
    """Run those of `cases` that the results file in `folder` lacks, and return all its rows."""
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / "results.jsonl").touch()
    done = [row["case"] for row in read_rows(path)]
    waiting = [case for index, case in enumerate(cases) if case not in done and case not in cases[:index]]
    if workers:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            for future in as_completed([pool.submit(run, case, folder) for case in waiting]):
                with path.open("a") as file:
                    print(json.dumps(future.result()), file=file)
    return read_rows(path)


def read_rows(path):
    return [json.loads(line) for one in (RECORDED, path) if one.exists() for line in one.read_text().splitlines()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--folder", type=Path, default=Path("runs/learn"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="Run only these.")
    parser.add_argument("--problems", nargs="+", default=EVERY_PROBLEM, help="Run only these.")
    parser.add_argument("--budgets", type=int, nargs="+", help="Run only these.")
    parser.add_argument("--workers", type=int, default=2, help="0 prints what is there")
    options = parser.parse_args()
    cases_for, show = PARTS[options.part]
    cases = list(cases_for(options.seeds))
    wanted = [one for one in cases if one[0] in options.methods and one[1] in options.problems]
    wanted = [one for one in wanted if not options.budgets or one[2] in options.budgets]
    show([row for row in finish(wanted, options.folder, options.workers) if row["case"] in cases])


if __name__ == "__main__":
    main()
