"""`learn` on fields beside two FNOs, at equal simulator cost and at least equal training time.

The parts are `tune`, which picks the FNOs' settings on validation runs, `peers`, `seeds`, `strength`,
`navier-stokes`, `resolution`, and the timings `speed` and `volume`, which want an idle machine. Each case runs on one
thread. Results are appended to a file as they finish, so the same command resumes. It needs the `benchmarks` extra.
The FNOs' settings and errors are in results/operator-peers.jsonl. To record them again, remove it.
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
from dataclasses import asdict, replace
from pathlib import Path

import fields
import torch
from benchmark_error import fresh_samples
from benchmark_speed import peak_memory
from peers.fno import Normalised, Settings, train_fno

import coupledrom as cr

PROBLEMS = {"Burgers": cr.problems.burgers, "Darcy": cr.problems.darcy, "fronts": fields.fronts, "flow": fields.flow}
EVERY_PROBLEM = PROBLEMS | {"Navier-Stokes": fields.navier_stokes}
BUDGETS, FRESH = (100, 1000), {"Navier-Stokes": 200, "Burgers": 5000, "Darcy": 2000}
# Tuning starts from these, and tries one change at a time.
STARTS = {
    "Burgers": Settings(32, 32, batch=8),
    "Darcy": Settings(12, 16, batch=8, padding=0.125, relative=True),
    "fronts": Settings(16, 16, batch=8),
    "flow": Settings(16, 16, batch=8),
    "Navier-Stokes": Settings(16, 16, batch=4),
}
TUNING_RUNS, TUNING_SECONDS, VALIDATION_RUNS = 256, 20, 300
DERIVATIVE_WEIGHTS = (0.1, 1.0)
RECORDED = Path(__file__).parent / "results/operator-peers.jsonl"


def errors_of(model, fresh):
    with torch.no_grad():
        y, predicted = fresh.y.flatten(1), torch.cat([model(part) for part in fresh.x.split(50)]).flatten(1)
    squares = (predicted - y).square().sum(1)
    return {
        "error": math.sqrt(squares.mean() / y.var(0).sum()),
        "by size": float((squares.sqrt() / y.norm(dim=1)).mean()),
    }


def fno(problem, budget, settings, seconds, seed=0):
    """An FNO for the cost of `budget`. With a derivative weight, each run has one VJP, or ten where they are cheap."""
    price = problem.simulator.product_cost
    k = max(1, round(0.5 / price)) * (settings.derivative_weight > 0)
    x, probes = problem.prior.sample(int(budget / (1 + k * price)), seed, "sobol"), None
    if k:
        generator, shape = torch.Generator().manual_seed(seed), (len(x), k, *x.shape[1:])
        directions = torch.randn(shape, generator=generator, dtype=x.dtype).sign()
        parts = zip(x.split(20), directions.split(20), strict=True)
        gradients = torch.cat([problem.linearize(some).vjp(along.flatten(2)) for some, along in parts])
        root = problem.prior.pull(None, torch.eye(problem.prior.dim, dtype=x.dtype)).float()
        probes = directions, gradients.reshape(shape), lambda gap: gap.flatten(1) @ root
    return train_fno(x, problem.evaluate(x), settings, seed, seconds=seconds, probes=probes)[0]


def tune(name, folder, done):
    """Keep each change that lowers the error on validation runs, which no comparison uses."""
    problem = PROBLEMS[name]()
    validation, tried = cr.sample(problem, VALIDATION_RUNS, seed=77, derivatives=0), {}

    def error(settings):
        if settings not in tried:
            tried[settings] = errors_of(fno(problem, TUNING_RUNS, settings, TUNING_SECONDS), validation)["error"]
        return tried[settings]

    best = STARTS[name]
    if (validation.y > 0).all():
        best = min(best, replace(best, log=True), key=error)
    for change in ({"width": 48 - best.width}, {"modes": best.modes * 2 // 3}, {"rate": 0.02}, {"weight_decay": 0.1}):
        best = min(best, replace(best, **change), key=error)
    weight = min(DERIVATIVE_WEIGHTS, key=lambda one: error(replace(best, derivative_weight=one)))
    return {"settings": asdict(best), "weight": weight, "tried": [[asdict(one), found] for one, found in tried.items()]}


def settings_for(name, done):
    return Settings(**done["tune", name]["settings"]) if name in PROBLEMS else STARTS[name]


def ours(name, budget, folder, done):
    problem, start = EVERY_PROBLEM[name](), time.process_time()
    study = cr.learn(problem, budget=budget, progress=False)
    facts = {"seconds": time.process_time() - start, "network": study.rounds[-1].network, "cost": study.cost}
    study.surrogate.save(folder / f"{name}-{budget}.safetensors")
    return errors_of(study.surrogate, fresh_samples(name, problem, FRESH.get(name, 1000), folder)) | facts


def dense(name, budget, folder, done):
    """A study that is kept to the gated network, to time that too."""
    study = cr.learn(PROBLEMS[name](), budget=budget, network="gated", progress=False)
    study.surrogate.save(folder / f"{name}-{budget}-gated.safetensors")
    return {"network": "gated"}


def seeded(name, seed, folder, done):
    """Our study at the least budget, where few validation runs choose the weights."""
    problem = PROBLEMS[name]()
    study = cr.learn(problem, budget=BUDGETS[0], seed=seed, progress=False)
    return errors_of(study.surrogate, fresh_samples(name, problem, FRESH.get(name, 1000), folder))


def peer(with_derivatives, name, budget, folder, done):
    """It trains for as long as all of our study took, sampling and audits included."""
    problem, settings = EVERY_PROBLEM[name](), settings_for(name, done)
    settings = replace(settings, derivative_weight=done["tune", name]["weight"]) if with_derivatives else settings
    model = fno(problem, budget, settings, seconds := done["learn", name, budget]["seconds"])
    return errors_of(model, fresh_samples(name, problem, FRESH.get(name, 1000), folder)) | {"seconds": seconds}


def strength(name, folder, done):
    """The tuned FNO from 256 runs, with five minutes of training."""
    problem = PROBLEMS[name]()
    return errors_of(
        fno(problem, 256, settings_for(name, done), 300), fresh_samples(name, problem, FRESH[name], folder)
    )


def resolution(name, folder, done):
    """Our surrogate from 100 runs on 24 x 24, asked on 48 x 48. The fine prior has the same modes."""
    coarse, fine = PROBLEMS[name](), PROBLEMS[name](48)
    surrogate, fresh = cr.load(folder / f"{name}-100.safetensors"), cr.sample(fine, 200, seed=5, derivatives=0)
    x, y = fresh.x[:, ::2, ::2], fresh.y[:, ::2, ::2]
    # The solvers are compared on the nodes that they share, so no interpolation adds to their difference.
    solved, deviation = coarse.evaluate(x), y.var(0).mean().sqrt()
    own, solvers = (float((one - solved).square().mean().sqrt() / deviation) for one in (surrogate(x), y))
    return errors_of(surrogate.on(fine.input_mesh, fine.output_mesh), fresh) | {"own": own, "solvers": solvers}


def speed(method, name, budget, folder, done):
    """Microseconds a prediction, of 200 inputs, for each model at the best of a few batch sizes."""
    x = PROBLEMS[name]().prior.sample(200)
    surrogate = cr.load(folder / f"{name}-{budget}{'-gated' * (method == 'dense')}.safetensors")
    models = {"ours": surrogate, "FNO": Normalised(x, x, settings_for(name, done))}
    times = dict.fromkeys(models, math.inf)
    with torch.no_grad():
        for _, size, model in itertools.product(range(5), (10, 50, 200), models):
            start = time.perf_counter()
            for part in x.float().split(size):
                models[model](part)
            times[model] = min(times[model], (time.perf_counter() - start) * 1e6 / len(x))
    return times | {"ratio": times["FNO"] / times["ours"], "network": done[method, name, budget]["network"]}


def volume(side, folder, done):
    """The operator on a cube, for 24 runs and 100 steps. The peak is above that of the imports."""
    model = functools.partial(fields.bistable, diffusivity=0.003, rate=4.0, end=0.25)
    problem = cr.Problem(model, cr.Gaussian.matern_field(torch.zeros(side, side, side), length=0.3, variance=0.25))
    _, before = cr.fit, peak_memory()  # naming fit imports Lightning
    samples, start = cr.sample(problem, 24, derivatives=0), time.process_time()
    data = cr.SurrogateData(samples, cr.reduce(samples, 8, 8, "pca"), batch_size=2)
    surrogate = cr.build_surrogate(data, "operator")
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    from lightning import Trainer

    Trainer(max_steps=100, **options).fit(cr.SurrogateModule(surrogate, 0.0), datamodule=data)
    facts = {"seconds": time.process_time() - start, "peak": peak_memory(), "above": peak_memory() - before}
    return facts | {"error": surrogate.report.error}


METHODS = {
    "tune": tune,
    "learn": ours,
    "dense": dense,
    "seed": seeded,
    "FNO": functools.partial(peer, False),
    "derivative FNO": functools.partial(peer, True),
    "strength": strength,
    "resolution": resolution,
    "speed": speed,
    "volume": volume,
}
TUNING = [("tune", name) for name in PROBLEMS]
PAIRS = list(itertools.product(PROBLEMS, BUDGETS))
STUDIES = [("learn", *pair) for pair in PAIRS]
# The operator's size does not depend on the budget.
TIMED = [("dense", "Darcy", 1000), *(("learn", name, 100) for name in PROBLEMS)]
# Each part is a list of stages, and a stage needs the results of those before it.
PARTS = {
    "tune": [TUNING],
    "peers": [TUNING + STUDIES, [(method, *pair) for method in ("FNO", "derivative FNO") for pair in PAIRS]],
    "seeds": [[("seed", "Burgers", seed) for seed in range(5)]],
    "strength": [TUNING, [("strength", "Darcy")]],
    "navier-stokes": [[("learn", "Navier-Stokes", 625)], [("FNO", "Navier-Stokes", 625)]],
    "resolution": [
        [(method, name, *[100] * (method == "learn")) for name in ("fronts", "flow")]
        for method in ("learn", "resolution")
    ],
    "speed": [TIMED + TUNING, [("speed", *case) for case in TIMED]],
    "volume": [[("volume", side) for side in (16, 24, 32)]],
}


def run(case, folder, done):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    return {"case": case} | METHODS[case[0]](*case[1:], folder, done)


def print_peers(done):
    print("| problem | cost | learn | its network | FNO | with derivatives | over the better | seconds | the FNOs' |")
    print("| --- " * 9 + "|")
    for name, budget in PAIRS:
        rows = [done.get((method, name, budget)) for method in ("learn", "FNO", "derivative FNO")]
        if all(rows):
            mine, *theirs = (row["error"] for row in rows)
            cells = [
                f"{mine:#.2g}",
                rows[0]["network"],
                *(f"{one:#.2g}" for one in theirs),
                f"{mine / min(theirs):.2f}",
            ]
            print(
                f"| {name} | {budget:,} | {' | '.join(cells)} | {rows[0]['seconds']:.0f} | {rows[1]['seconds']:.0f} |"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--folder", type=Path, default=Path("runs/operator"))
    parser.add_argument("--only", nargs="+", help="Run only the cases of these methods or problems.")
    parser.add_argument("--workers", type=int, default=2, help="0 prints what is there")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    (path := options.folder / "results.jsonl").touch()

    def finished():
        lines = [line for one in (RECORDED, path) if one.exists() for line in one.read_text().splitlines()]
        return {tuple(row.pop("case")): row for row in map(json.loads, lines)}

    for stage in PARTS[options.part] if options.workers else ():
        done, workers = finished(), 1 if stage[0][0] in ("speed", "volume") else options.workers
        wanted = [case for case in stage if case not in done and set(case) & set(options.only or case)]
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            for future in as_completed([pool.submit(run, case, options.folder, done) for case in wanted]):
                with path.open("a") as file:
                    print(json.dumps(future.result()), file=file)
    if options.part == "peers":
        return print_peers(finished())
    for case, row in finished().items():
        if any(case in stage for stage in PARTS[options.part][-2 + (options.part != "navier-stokes") :]):
            print(*case, {name: round(one, 5) if isinstance(one, float) else one for name, one in row.items()})


if __name__ == "__main__":
    main()
