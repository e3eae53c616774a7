"""Our surrogate beside PCA-Net, a derivative-informed network on `joint` bases, a linear model and an FNO.

Each worker has one thread, and times are its CPU seconds. Results are appended to a file as they finish, so
the same command resumes. Needs the `benchmarks` extra.
"""

import argparse
import itertools
import json
import multiprocessing
import statistics
import time
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import torch

import coupledrom as cr

# The ranks at 64, 256 and 1,024 samples.
RANKS = {"darcy": (32, 64, 64), "burgers": (20, 40, 40), "diffusion": (20, 20, 20)}
SIZES = (64, 256, 1024)
# Modes, width, steps and learning rate: the best of a few on validation samples, for about our training time.
FNO_SETTINGS = {"darcy": (12, 16, 1400, 2e-2), "burgers": (32, 32, 2000, 1e-2), "diffusion": (64, 16, 2000, 1e-2)}
EQUAL_TIME_AT = 256
MOST_VALUES = 20_000
TEST_SAMPLES, JACOBIAN_SAMPLES = 1000, 200


def timed(action):
    start = time.process_time()
    return action(), time.process_time() - start


def reduced(problem, n, seed, rank, method):
    samples = cr.sample(problem, n, seed)
    reduction = cr.reduce(samples, rank, rank, method, seed=seed)
    return samples, reduction


def ours(problem, name, n, seed, rank):
    (samples, reduction), data = timed(lambda: reduced(problem, n, seed, rank, "auto"))
    return reduction, data, *timed(lambda: cr.fit(samples, reduction, seed, progress=False))


def joint(problem, name, n, seed, rank):
    (samples, reduction), data = timed(lambda: reduced(problem, n, seed, rank, "joint"))
    return reduction, data, *timed(lambda: cr.fit(samples, reduction, seed, network="gated", progress=False))


def pca_net(problem, name, n, seed, rank):
    samples, data = timed(lambda: cr.sample(problem, n, seed, derivatives=0))

    def train():
        ranks = sorted({8, rank // 2, rank, *[100] * (name == "diffusion")})
        reductions = [cr.reduce(samples, r, rank, "pca", seed=seed) for r in ranks]
        trials = [cr.fit(samples, one, seed, network="gated", steps=300, progress=False) for one in reductions]
        best = min(range(len(ranks)), key=lambda index: trials[index].report.error)
        return reductions[best], cr.fit(samples, reductions[best], seed, network="gated", progress=False)

    (reduction, model), training = timed(train)
    return reduction, data, model, training


def linear(problem, name, n, seed, rank):
    samples, data = timed(lambda: cr.sample(problem, n, seed, derivatives=0))

    def ridge():
        x, y = samples.x.flatten(1), samples.y.flatten(1)
        left, singular, right = torch.linalg.svd(x - x.mean(0), full_matrices=False)
        along = left.T @ (y - y.mean(0))

        def left_out_error(gains):
            leverage = left.square() @ (gains * singular) + 1 / n
            misses = y - y.mean(0) - left @ ((gains * singular)[:, None] * along)
            return float((misses / (1 - leverage)[:, None]).square().sum())

        choices = [singular / (singular**2 + 10 ** (power / 2) * singular[0] ** 2) for power in range(-16, 3)]
        slopes = (right.T @ (min(choices, key=left_out_error)[:, None] * along)).float()
        intercept = (y.mean(0) - x.mean(0) @ slopes.double()).float()
        return lambda inputs: torch.addmm(intercept, inputs.flatten(1).float(), slopes)

    return None, data, *timed(ridge)


def fno(problem, name, n, seed, rank):
    from peers.fno import train_fno

    samples, data = timed(lambda: cr.sample(problem, n, seed, derivatives=0))
    return None, data, *timed(lambda: train_fno(samples, seed, *FNO_SETTINGS[name])[0])


METHODS = {"coupledrom": ours, "FNO": fno, "PCA-Net": pca_net, "joint": joint, "linear": linear}


def jacobian_error(problem, model, x):
    """The relative error of the whitened Jacobian, along one random output direction a sample."""
    point = problem.linearize(x)
    weights = torch.randn(point.y.flatten(1).shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    leaf = x.clone().requires_grad_()
    (found,) = torch.autograd.grad((model(leaf).flatten(1) * weights).sum(), leaf)
    exact, found = (problem.prior.pull(x, one) for one in (point.vjp(weights[:, None]), found.flatten(1)[:, None]))
    return float((found - exact).norm() / exact.norm())


def run_case(name, n, seed, method, runs):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    problem = getattr(cr.problems, name)()
    cr.reduce(cr.sample(problem, 8), 1, 1)  # Imports and the model's checks are paid once, outside the timing.
    reduction, data, model, training = METHODS[method](problem, name, runs, seed, RANKS[name][SIZES.index(n)])
    test, value_time = timed(lambda: cr.sample(problem, TEST_SAMPLES, seed + 1000))
    y, batch = test.y.flatten(1), test.x.float()
    variance = float(y.var(0).sum())
    with torch.no_grad():
        passes = [timed(lambda: model(batch)) for _ in range(1 if method == "FNO" else 20)]
        # An FNO is faster on pieces that stay in the cache.
        passes += [timed(lambda size=size: [model(piece) for piece in batch.split(size)]) for size in (25, 100)]
    optimal = reduction and (cr.optimal_error(problem, reduction, 500, seed).value / variance) ** 0.5
    return {
        "problem": name,
        "n": n,
        "seed": seed,
        "method": method if runs == n else f"{method}, equal time",
        "runs": runs,
        "error": (float((passes[0][0].flatten(1) - y).square().sum(1).mean()) / variance) ** 0.5,
        "jacobian": jacobian_error(problem, model, test.x[:JACOBIAN_SAMPLES]),
        "optimal": optimal,
        "data": data,
        "training": training,
        "prediction": 1e6 * min(seconds for _, seconds in passes) / len(batch),
        "runs_in_data_time": round(data / value_time * TEST_SAMPLES),
    }


def cases(results, seeds):
    """What can be run next. The equal-time cases wait for our data time."""
    for seed, n, name in itertools.product(range(seeds), (256, 1024, 64), RANKS):
        # The FNO is slow to train, so it gets every seed only where a target is set against it.
        every_seed = (name, n) in (("darcy", 256), ("burgers", 1024))
        with_fno = every_seed or (seed == 0 and (name != "diffusion" or n == 256))
        for method in METHODS:
            if (name, n, seed, method) not in results and (method != "FNO" or with_fno):
                yield name, n, seed, method, n
        mine = results.get((name, n, seed, "coupledrom"))
        for method in ("PCA-Net", *["FNO"] * (seed == 0)) if mine and n == EQUAL_TIME_AT else ():
            if (name, n, seed, f"{method}, equal time") not in results:
                yield name, n, seed, method, min(MOST_VALUES, mine["runs_in_data_time"])


def print_table(results):
    grouped = defaultdict(list)
    for row in results.values():
        grouped[row["problem"], row["n"], row["method"]].append(row)
    print("| problem | samples | method | error (range) | Jacobian | G* | data s | training s | prediction µs |")
    print("| --- " * 9 + "|")
    for (name, _, method), rows in sorted(
        grouped.items(), key=lambda item: (*item[0][:2], item[0][2] != "coupledrom", item[0][2])
    ):
        mean = {
            key: statistics.mean(row[key] or 0 for row in rows) for key in rows[0] if key not in ("problem", "method")
        }
        errors = [row["error"] for row in rows]
        spread = f"{min(errors):.3f} to {max(errors):.3f}" if len(rows) > 1 else "one seed"
        optimal = f"{mean['optimal']:.3f}" if mean["optimal"] else ""
        print(
            f"| {name} | {mean['runs']:,.0f} | {method} | {mean['error']:.3f} ({spread}) "
            f"| {mean['jacobian']:.2f} | {optimal} | {mean['data']:.1f} "
            f"| {mean['training']:.0f} | {min(row['prediction'] for row in rows):,.1f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("runs/surrogates.jsonl"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=2, help="0 prints what is there")
    options = parser.parse_args()
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.touch()

    def finished():
        rows = map(json.loads, options.results.read_text().splitlines())
        return {(row["problem"], row["n"], row["seed"], row["method"]): row for row in rows}

    while options.workers and (waiting := list(cases(finished(), options.seeds))):
        with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
            for future in as_completed([pool.submit(run_case, *case) for case in waiting]):
                with options.results.open("a") as file:
                    print(json.dumps(future.result()), file=file)
    print_table(finished())


if __name__ == "__main__":
    main()
