"""The recurrent and the coordinate network, each case on one thread.

errors    `learn` on driven systems and on moving features, beside release 0.2.0 and peers that train for as long
overhead  `learn` where neither network suits, with and without them
scaling   the time and the memory of a prediction, by its steps or points

The rows of the peers and of the release are in results/decoders-peers.jsonl. To record them again, give `--methods`.
The peers need the rows of `learn`, and "0.2.0" needs that release in place of this one, and the same folder.
"""

import argparse
import itertools
import multiprocessing
import time
import warnings
from dataclasses import asdict
from pathlib import Path
from statistics import geometric_mean, median

import driven
import moving
import numpy as np
import suite
import torch
from recording import Results
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

import coupledrom as cr

PROBLEMS, COSTS, FRESH_SEED = driven.PROBLEMS | moving.PROBLEMS, (150, 1000), 1000
PEERS = dict.fromkeys(driven.PROBLEMS, ("GRU", "FNO")) | dict.fromkeys(moving.PROBLEMS, ("GINO",))
TUNING_RUNS, TUNING_SECONDS = 400, 8
# Methods that need one mesh get the plate with the hole on this grid.
AXIS = np.linspace(0, 1, 64)
GRID = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), -1).reshape(-1, 2)


def on_grid(x):
    return LinearNDInterpolator(*moving.around_a_hole(x))(GRID)


def from_grid(values, points):
    return RegularGridInterpolator((AXIS, AXIS), np.asarray(values).reshape(64, 64))(points)


def on_one_mesh(name):
    problem = PROBLEMS[name]()
    return cr.Problem(cr.SolverModel(on_grid), problem.prior, output_mesh=cr.Mesh(GRID)) if name == "hole" else problem


def fresh(name, folder, horizon=1):
    """Inputs and outputs. For the hole, those are each run's points and values, and the mean field there."""
    if not (path := folder / f"fresh {name} {horizon}.pt").exists():
        problem = PROBLEMS[name](horizon) if horizon > 1 else PROBLEMS[name]()
        x = problem.prior.sample(2000 if name in driven.PROBLEMS else 300, FRESH_SEED)
        if name == "hole":
            mean, runs = np.mean(list(map(on_grid, x.numpy())), 0), map(moving.around_a_hole, x.numpy())
            y = [list(map(torch.tensor, (*run, from_grid(mean, run[0])))) for run in runs]
        else:
            y = problem.evaluate(x)
        torch.save((x, y), path)
    return torch.load(path)


def relative(found, true):
    return float((found.reshape(true.shape) - true).norm() / (true - true.mean(0)).norm())


def error_of(name, folder, whole, at):
    """That of a function of all the inputs, or for the hole, of one of an input and its points."""
    x, y = fresh(name, folder)
    if name != "hole":
        return relative(whole(x), y)
    misses = [torch.as_tensor(at(row, run[0])).flatten() - run[1] for row, run in zip(x, y, strict=True)]
    return (
        float(sum(one.square().mean() for one in misses) / sum((run[2] - run[1]).square().mean() for run in y)) ** 0.5
    )


def studied(problem, cost, seed):
    began = time.process_time()
    study = cr.learn(problem, budget=cost, seed=seed, progress=False)
    facts = {"seconds": time.process_time() - began, "network": study.rounds[-1].network}
    return study.surrogate, facts | {"stated": study.rounds[-1].error, "limit": study.rounds[-1].error_upper}


def learn(name, cost, seed, results):
    surrogate, facts = studied(PROBLEMS[name](), cost, seed)
    if facts["network"] == "recurrent" and name in driven.PROBLEMS:
        longer, (x, y) = PROBLEMS[name](3), fresh(name, results.folder, 3)
        facts["longer"] = relative(surrogate.on(longer.input_mesh, longer.output_mesh)(x), y)
    return {"error": error_of(name, results.folder, surrogate, surrogate.at)} | facts


def release(name, cost, seed, results):
    surrogate, facts = studied(on_one_mesh(name), cost, seed)

    def whole(x):
        return surrogate(torch.cat(list(x.values()), 1) if isinstance(x, dict) else x)

    return {"error": error_of(name, results.folder, whole, lambda x, at: from_grid(surrogate(x), at))} | facts


def trained_peer(method, name, runs, seed, settings, seconds):
    """A function of inputs and perhaps points, and its validation error."""
    from peers.decoders import PEERS, train_peer

    problem = on_one_mesh(name)
    mesh = problem.input_mesh["ground"] if isinstance(problem.input_mesh, dict) else problem.input_mesh
    nodes, points = (one and torch.tensor(one.positions("points")) for one in (mesh, problem.output_mesh))

    def split(x):
        if isinstance(x, dict):
            return x["ground"][..., None], x["constants"]
        return (None, x) if mesh is None else (x[..., None], x[:, :0])

    x = problem.prior.sample(runs, seed, "sobol")
    (field, constants), y = split(x), problem.evaluate(x).reshape(runs, len(points), -1)
    model, error = train_peer(PEERS[method], field, nodes, constants, y, points, settings, seed, seconds)

    def predict(x, where=points):
        field, constants = split(x)
        blocks = torch.arange(len(constants)).split(50)
        return torch.cat([model(None if field is None else field[rows], constants[rows], where) for rows in blocks])

    return predict, error


def tune(method, name, results):
    from peers.decoders import PEERS, tuned

    return asdict(tuned(PEERS[method], lambda one: trained_peer(method, name, TUNING_RUNS, 77, one, TUNING_SECONDS)[1]))


def peer(method, name, cost, seed, results):
    from peers.decoders import Settings

    settings, seconds = Settings(**results.of(tune, method, name)), results.of(learn, name, cost, seed)["seconds"]
    predict = trained_peer(method, name, cost, seed, settings, seconds)[0]
    return {"error": error_of(name, results.folder, predict, lambda x, at: predict(x[None], at)), "seconds": seconds}


def placed(problem, nodes):
    """With a mesh for its output, so that the coordinate network may be tried."""
    return cr.Problem(problem.simulator, problem.prior, output_mesh=cr.Mesh(torch.linspace(0, 1, nodes).double()))


UNSUITED = {
    "food chain": lambda: placed(suite.food_chain(), 20),
    "pendulum": moving.pendulum,
    "elliptic line": lambda: placed(suite.elliptic_line(), 64),
    "membrane": moving.membrane,
}


def overhead(name, seed, with_them, results):
    from coupledrom.surrogate import families

    every, problem = families.FAMILIES, UNSUITED[name]()
    families.FAMILIES = tuple(one for one in every if with_them or one.name not in ("recurrent", "coordinate"))
    (surrogate, facts), families.FAMILIES = studied(problem, COSTS[0], seed), every
    x = problem.prior.sample(1000, FRESH_SEED)
    return {"error": relative(surrogate(x), problem.evaluate(x))} | facts


def predicted(path, size):
    """The seconds and the GB that a prediction of `size` steps or points takes."""
    from benchmark_speed import peak_memory

    surrogate = cr.load(path)
    if path.stem == "recurrent":
        mesh = cr.Mesh(driven.steps(size, 0.2))
        x, before = 0.5 * torch.randn(16, size, generator=torch.Generator().manual_seed(0)), peak_memory()
        began = time.process_time()
        surrogate.on(mesh, mesh)(x)
    else:
        points, x, before = np.random.default_rng(0).random((size, 2)), moving.plume().prior.sample(1), peak_memory()
        began = time.process_time()
        surrogate.at(x, points)
    return {"seconds": time.process_time() - began, "memory": peak_memory() - before}


def scaling(network, size, results):
    if not (path := results.folder / f"{network}.safetensors").exists():
        problem = PROBLEMS["duffing" if network == "recurrent" else "plume"]()
        cr.learn(problem, budget=60, network=network, steps=200, progress=False).surrogate.save(path)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(predicted, (path, size))


def case_of(method, name, cost, seed):
    own = {"learn": learn, "0.2.0": release}
    return (own[method], name, cost, seed) if method in own else (peer, method, name, cost, seed)


def shown(error):
    return "" if np.isnan(error) else f"{error:#.2g}"


def print_errors(results, seeds):
    def middle(key, *case):
        rows = filter(None, (results.known(*case_of(*case, seed)) for seed in seeds))
        return median([row[key] for row in rows if key in row] or [np.nan])

    for group in (driven.PROBLEMS, moving.PROBLEMS):
        peers, ratios = PEERS[next(iter(group))], []
        head = [
            "problem",
            "cost",
            "learn",
            "0.2.0",
            *peers,
            "seconds",
            *["thrice the horizon"] * (group is driven.PROBLEMS),
        ]
        print("\n| " + " | ".join(head) + " |\n" + "| --- " * len(head) + "|")
        for name, cost in itertools.product(group, COSTS):
            errors = [middle("error", method, name, cost) for method in ("learn", "0.2.0", *peers)]
            cells = [
                name,
                f"{cost:,}",
                *map(shown, errors),
                f"{middle('seconds', 'learn', name, cost):.0f}",
            ]
            print("| " + " | ".join([*cells, shown(middle("longer", "learn", name, cost))][: len(head)]) + " |")
            ratios += [(errors[0] / errors[1], errors[0] / min(errors[2:]))] * (name != "diffusion")
        means = np.exp(np.log(ratios).mean(0))
        print(
            f"\nIn the geometric mean, {means[0]:.2f} of the release's error, and {means[1]:.2f} of the better peer's."
        )


def print_overhead(results, names, seeds):
    print("| problem | error | over that without them | time over that without them |\n" + "| --- " * 4 + "|")
    table = []
    for name in names:
        rows = [[results.of(overhead, name, seed, with_them) for with_them in (True, False)] for seed in seeds]
        table.append([median(new[key] / old[key] for new, old in rows) for key in ("error", "seconds")])
        print(f"| {name} | {median(new['error'] for new, _ in rows):#.2g} | {table[-1][0]:.2f} | {table[-1][1]:.2f} |")
    print("| geometric mean | | {:.2f} | {:.2f} |".format(*map(geometric_mean, zip(*table, strict=True))))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=("errors", "overhead", "scaling"))
    parser.add_argument("--folder", type=Path, default=Path("runs/decoders"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--costs", type=int, nargs="+", default=COSTS)
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--methods", nargs="*", default=["learn"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    results = Results(options.folder, "decoders-peers.jsonl")
    if options.part == "errors":
        cases = itertools.product(options.seeds, options.costs, options.problems or PROBLEMS, options.methods)
        for seed, cost, name, method in cases:
            if method in ("learn", "0.2.0", *PEERS[name]):
                results.of(*case_of(method, name, cost, seed))
        print_errors(results, options.seeds)
    elif options.part == "overhead":
        print_overhead(results, options.problems or UNSUITED, options.seeds)
    else:
        for network, sizes in (("recurrent", (1000, 10_000, 100_000)), ("coordinate", (10**4, 10**5, 10**6))):
            for size in sizes:
                print(network, size, results.of(scaling, network, size))


if __name__ == "__main__":
    main()
