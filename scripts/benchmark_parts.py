"""Named parts, outputs on their own steps, and streamed runs.

bracket   configs/bracket.yaml, beside one-hot coding by hand in release 0.2.0, and SMT's mixed kriging on the energy
steps     an adaptive solver's own steps, beside the same runs on a fixed grid
large     the memory and the time for memory-mapped fields of 128 x 128

The peers' rows are in results/parts-peers.jsonl. To record them again, give `bracket --methods smt`, and under release
0.2.0 `bracket --methods by_hand`, once this release has written the runs to the folder.
"""

import argparse
import itertools
import json
import multiprocessing
import sys
import threading
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import psutil
import torch
from scipy import stats
from scipy.integrate import solve_ivp

import coupledrom as cr

ROOT = Path(__file__).parents[1]
OUTPUTS, SIZES, FRESH_SEED = ("deflection", "stress", "energy"), (100, 500), 1000


def bracket_problem():
    sys.path.append(str(ROOT / "configs/models"))
    import bracket

    parts = {"stiffness": bracket.cells.matern_prior(0.0, 0.3, variance=0.04), "load": stats.norm(2000, 300)}
    parts |= {
        "angle": stats.uniform(-0.8, 1.6),
        "ribs": stats.randint(0, 5),
        "material": cr.Choice([*bracket.MATERIALS]),
    }
    meshes = {"stiffness": bracket.cells}, {"deflection": bracket.points, "stress": bracket.cells}
    return cr.Problem(bracket.model, cr.Joint(parts), input_mesh=meshes[0], output_mesh=meshes[1])


def bracket_runs(folder, n, seed):
    """The inputs and the outputs by part, with the material as its index. Every method gets the same."""
    if not (path := folder / f"bracket-{n}-{seed}.npz").exists():
        samples = cr.sample(bracket_problem(), n, seed, method="random" if seed == FRESH_SEED else "sobol")
        np.savez(path, **samples.input_parts.split(samples.x), **samples.output_parts.split(samples.y))
    runs = dict(np.load(path))
    return runs, {name: runs.pop(name) for name in OUTPUTS}


def stored(x, y, fresh, seed):
    problem = bracket_problem()
    samples = cr.Samples(x, y, prior=problem.prior, input_mesh=problem.input_mesh, output_mesh=problem.output_mesh)
    return cr.learn(samples, seed=seed, progress=False).surrogate(fresh)


def live(x, y, fresh, seed):
    return cr.learn(bracket_problem(), budget=len(x["load"]), seed=seed, progress=False).surrogate(fresh)


def by_hand(x, y, fresh, seed):
    """What a careful user of 0.2.0 does: one-hot columns, a weight for each part, and the field's leading components.

    Validation picks their number. With the whole field, 100 runs do no better than the mean.
    """
    axes, parts = (
        np.linalg.svd(fresh["stiffness"], full_matrices=False)[2].T,
        [one.reshape(len(one), -1) for one in y.values()],
    )
    weights = np.concatenate([np.full(one.shape[1], 1 / one.var(0).sum()) for one in parts])

    def coded(x, k):
        return np.column_stack(
            [x["stiffness"] @ axes[:, :k], x["load"], x["angle"], x["ribs"], np.eye(4)[x["material"]]]
        )

    def learnt(k):
        prior = cr.Gaussian(coded(fresh, k).mean(0), np.cov(coded(fresh, k).T))
        samples = cr.Samples(coded(x, k), np.hstack(parts), prior=prior)
        return k, cr.learn(samples, seed=seed, output_norm=weights, progress=False).surrogate

    k, surrogate = min(map(learnt, (10, 30)), key=lambda pair: pair[1].report.error)
    return dict(zip(y, surrogate(coded(fresh, k)).split([one.shape[1] for one in parts], 1), strict=True))


def smt(x, y, fresh, seed):
    """A fifth of the runs picks the field's components and the output's scale. The model is then fitted to all."""
    from smt.applications.mixed_integer import MixedIntegerKrigingModel
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable, IntegerVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    axes, cut = np.linalg.svd(fresh["stiffness"], full_matrices=False)[2].T, len(x["load"]) * 4 // 5

    def predictions(k, logged, rows, wanted):
        def coded(x):
            return np.column_stack([x["stiffness"] @ axes[:, :k], x["load"], x["angle"], x["ribs"], x["material"]])

        reals = (FloatVariable(one.min(), one.max()) for one in np.vstack([coded(x), coded(fresh)]).T[:-2])
        space = DesignSpace([*reals, IntegerVariable(0, 4), CategoricalVariable(list("abcd"))])
        options = {"categorical_kernel": MixIntKernelType.CONT_RELAX, "eval_noise": True, "seed": seed}
        model = MixedIntegerKrigingModel(KRG(design_space=space, hyper_opt="Cobyla", print_global=False, **options))
        model.set_training_values(coded(x)[rows], (np.log(y["energy"]) if logged else y["energy"])[rows])
        model.train()
        found = model.predict_values(coded(wanted))[:, 0]
        return np.exp(found) if logged else found

    def miss(setting):
        # The choice is made on at most 200 runs, since each fit takes minutes on more.
        return np.linalg.norm((predictions(*setting, slice(min(cut, 200)), x) - y["energy"])[cut:])

    return {"energy": predictions(*min(itertools.product((5, 10, 20), (False, True)), key=miss), slice(None), fresh)}


def bracket(folder, method, n, seed):
    (x, y), (fresh, true) = bracket_runs(folder, n, seed), bracket_runs(folder, 2000, FRESH_SEED)
    found = {"stored": stored, "live": live, "by_hand": by_hand, "smt": smt}[method](x, y, fresh, seed)
    return {name: relative(np.asarray(one).reshape(true[name].shape), true[name]) for name, one in found.items()}


def relative(found, true):
    return float(np.linalg.norm(found - true) / np.linalg.norm(true - true.mean(0)))


SYSTEMS = {
    "predator and prey": (
        lambda t, u, x: [u[0] * (x[0] - x[1] * u[1]), u[1] * (x[2] * u[0] - x[3])],
        ([0.8, 0.8, 0.6, 0.8], [1.2, 1.2, 0.9, 1.2]),
        ([2.0, 0.5], 12.0, "RK45"),
    ),
    "van der Pol": (
        lambda t, u, x: [u[1], x[0] * (1 - u[0] ** 2) * u[1] - x[1] * u[0] + x[2]],
        ([1.0, 0.9, -0.2], [3.0, 1.1, 0.2]),
        ([2.0, 0.0], 10.0, "LSODA"),
    ),
    "ignition": (
        lambda t, u, x: [x[0] * (1 - u[0]) * np.exp(x[1] * u[0] / (1 + x[2] * u[0]))],
        ([0.8, 4.0, 0.3], [1.2, 5.0, 0.5]),
        ([0.0], 1.0, "BDF"),
    ),
}


def steps(folder, name, n, seed):
    """Both surrogates are judged on the fixed grid, whose values come from the solver's dense output."""
    rhs, box, (start, end, method) = SYSTEMS[name]
    prior, times = cr.Uniform(*box), np.linspace(0, end, 200)

    def solved(x):
        return [
            solve_ivp(rhs, (0, end), start, method, args=(row,), rtol=1e-6, atol=1e-9, dense_output=True)
            for row in x.numpy()
        ]

    x, fresh = prior.sample(n, seed, "sobol"), prior.sample(300, FRESH_SEED)
    runs, true = solved(x), np.array([one.sol(times).T for one in solved(fresh)])
    outputs = {"own": [cr.Field(one.t, one.y.T) for one in runs], "grid": np.array([one.sol(times).T for one in runs])}
    errors = {}
    for kind, y in outputs.items():
        samples = cr.Samples(x, y, prior=prior, output_mesh=cr.Mesh(times) if kind == "grid" else None)
        errors[kind] = relative(cr.learn(samples, seed=seed, progress=False).surrogate.at(fresh, times).numpy(), true)
    return errors


def large(folder, n):
    """The memory of one case must not count for the next, so each has a process of its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(streamed, (folder, n))


def streamed(folder, n):
    """The output is a smoothed, saturated input.

    The memory is the peak of the process's own, without mapped files, and the time is the processor's.
    """
    prior, paths = cr.Gaussian.matern_field(torch.zeros(128, 128), 0.2), [folder / f"{side}-{n}.npy" for side in "xy"]
    waves = torch.fft.fftfreq(128, 1 / 128)[:, None] ** 2 + torch.fft.rfftfreq(128, 1 / 128) ** 2

    def pairs(count, seed):
        x = prior.sample(count, seed).float()
        return x, torch.fft.irfft2(torch.fft.rfft2(torch.tanh(2 * x)) / (1 + waves / 16))

    sides = [np.lib.format.open_memmap(path, "w+", np.float32, (n, 128, 128)) for path in paths]
    for first in range(0, n, 100):
        sides[0][first : first + 100], sides[1][first : first + 100] = pairs(100, first)
    peak, done, began = [0], threading.Event(), time.process_time()

    def watch():
        while not done.wait(0.02):
            memory = psutil.Process().memory_info()
            peak[0] = max(peak[0], memory.rss - memory.shared)

    threading.Thread(target=watch, daemon=True).start()
    study = cr.learn(cr.Samples(*(np.load(path, mmap_mode="r") for path in paths)))
    done.set()
    seconds, (x, y) = time.process_time() - began, pairs(200, n + FRESH_SEED)
    for path in paths:
        path.unlink()
    error, last = relative(study.surrogate(x).numpy(), y.numpy()), study.rounds[-1]
    return {"GB": peak[0] / 1e9, "seconds": seconds, "error": error, "stated": last.error, "network": last.network}


def results(folder, part, cases):
    """Those of `cases`, of which the ones that are not on file yet are run."""
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / "results.jsonl").touch()
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    for case in ([part.__name__, *case] for case in cases):
        if case not in [row["case"] for row in rows]:
            rows.append({"case": case, **part(folder, *case[1:])})
            with path.open("a") as file:
                print(json.dumps(rows[-1]), file=file)
    return [row for row in rows if row["case"][0] == part.__name__]


def print_bracket(rows):
    peers = ROOT / "scripts/results/parts-peers.jsonl"
    rows = [*{str(row["case"]): row for row in [*map(json.loads, peers.read_text().splitlines()), *rows]}.values()]
    print("| runs | method | all | " + " | ".join(OUTPUTS) + " |\n" + "| --- " * 6 + "|")
    for n, method in itertools.product(SIZES, ("stored", "live", "by_hand", "smt")):
        if own := [row for row in rows if row["case"][1:3] == [method, n]]:
            whole = [np.sqrt(np.mean([row[name] ** 2 for name in OUTPUTS])) for row in own if "stress" in row]
            columns = [whole, *([row[name] for row in own if name in row] for name in OUTPUTS)]
            print(f"| {n} | {method} | " + " | ".join(f"{median(one):#.2g}" if one else "" for one in columns) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=("bracket", "steps", "large"))
    parser.add_argument("--folder", type=Path, default=Path("runs/parts"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--sizes", type=int, nargs="+")
    parser.add_argument("--methods", nargs="+", default=["stored", "live"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part == "bracket":
        cases = itertools.product(options.methods, options.sizes or SIZES, options.seeds)
        print_bracket(results(options.folder, bracket, cases))
    elif options.part == "steps":
        rows = results(options.folder, steps, itertools.product(SYSTEMS, options.sizes or [100], options.seeds))
        print("| system | own steps | fixed grid | ratio |\n" + "| --- " * 4 + "|")
        for name in SYSTEMS:
            own, grid = (median(row[kind] for row in rows if row["case"][1] == name) for kind in ("own", "grid"))
            print(f"| {name} | {own:#.2g} | {grid:#.2g} | {own / grid:.2f} |")
    else:
        print(*results(options.folder, large, [[n] for n in options.sizes or (2000, 20_000)]), sep="\n")


if __name__ == "__main__":
    main()
