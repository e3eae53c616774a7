"""A deployed surrogate, on one thread.

speed    one prediction in C, onnxruntime and torch, and by SMT's kriging
release  one prediction in torch, beside release 0.2.0 on files that it wrote. This needs a clone with its history
page     how soon the page follows a slider, in Chromium
server   10,000 requests from 16 clients, with bad ones among them
"""

import argparse
import ctypes
import itertools
import os
import subprocess
import sys
import time
import timeit
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import numpy as np
import suite
import torch

import coupledrom as cr

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
ROUNDS, KERNEL_RUNS, REQUESTS, CLIENTS, MOVES = 15, 200, 10_000, 16, 200


def borehole_runs():
    problem = suite.borehole()
    x = problem.prior.sample(KERNEL_RUNS, 0)
    return cr.Samples(x, problem.evaluate(x), prior=problem.prior)


def briefly(problem, network, n=100, r=8, s=8):
    """The weights do not change the time, so the training is short."""
    samples = cr.sample(problem, n)
    return cr.fit(
        samples, cr.reduce(samples, r, s, "pca"), network=network, steps=20, derivative_weight=0, progress=False
    )


def plate():
    import fidelities

    return fidelities.plate()[1]


SURROGATES = {
    "the demo's": lambda: cr.learn(cr.problems.darcy(), budget=350, r=64, s=48, progress=False).surrogate,
    "kernel": lambda: cr.learn(borehole_runs(), network="kernel", progress=False).surrogate,
    "gated": lambda: briefly(cr.problems.diffusion(), "gated"),
    "operator": lambda: briefly(cr.problems.darcy(), "operator"),
    "recurrent": lambda: briefly(cr.problems.diffusion(), "recurrent"),
    "coordinate": lambda: briefly(plate(), "coordinate", 40, 7),
}
RELEASED = {"polynomial": lambda: briefly(cr.problems.darcy(), "polynomial", 200, 64, 48)}
RELEASED |= {name: SURROGATES[name] for name in ("kernel", "gated", "operator")}


def stored(folder, name, makers=SURROGATES):
    if not (path := folder / f"{name}.safetensors").exists():
        makers[name]().save(path)
    return path


def microseconds(calls):
    """The least time of each of the `calls`. They take turns, since the machine's speed drifts."""
    counts = [max(1, int(0.02 / min(timeit.repeat(call, number=1, repeat=3)))) for call in calls]
    times = [[timeit.timeit(call, number=n) / n for call, n in zip(calls, counts, strict=True)] for _ in range(ROUNDS)]
    return 1e6 * np.min(times, 0)


def in_c(surrogate, folder, x, *flags):
    """A call that makes a hundred predictions by the exported timed.c, so that Python's own time does not count."""
    (folder / "loop.c").write_text(
        '#include "timed.h"\nstatic timed_work work;\n'
        "void loop(const double *x, double *y) { for (int i = 0; i < 100; ++i) timed_evaluate(&work, x, y, 0, 0); }\n"
    )
    library, y = folder / f"timed{time.time_ns()}.so", x.new_empty(len(surrogate.basis))
    subprocess.run(
        ["cc", "-O3", *flags, "-shared", "-fPIC", "-o", library, folder / "timed.c", folder / "loop.c", "-lm"],
        check=True,
    )
    loop = ctypes.CDLL(str(library.resolve())).loop
    library.unlink()
    return lambda: loop(ctypes.c_void_p(x.data_ptr()), ctypes.c_void_p(y.data_ptr()))


def in_onnxruntime(surrogate, folder, x):
    import onnxruntime

    surrogate.export(folder / "timed.onnx", torch.float64)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session, feed = onnxruntime.InferenceSession(folder / "timed.onnx", options), {"x": x.numpy()}
    return lambda: session.run(None, feed)


def by_kriging(x):
    from smt.surrogate_models import KRG

    model, runs, point = KRG(print_global=False), borehole_runs(), x.numpy()
    model.set_training_values(runs.x.numpy(), runs.y.numpy())
    model.train()
    return lambda: model.predict_values(point)


def speed(folder, names):
    print("| network | inputs, outputs | C | C, native | onnxruntime | torch | torch over C | over native |")
    print("| --- " * 8 + "|")
    for name in names or SURROGATES:
        surrogate = cr.load(stored(folder, name))
        x = surrogate.typical_inputs()[:1]
        surrogate.export(folder / "timed.c")
        calls = [in_c(surrogate, folder, x), in_c(surrogate, folder, x, "-march=native")]
        calls += [in_onnxruntime(surrogate, folder, x), lambda s=surrogate, x=x: s(x)]
        times = microseconds(calls + ([by_kriging(x)] if name == "kernel" else []))
        times[:2] /= 100
        cells = [f"{x.numel():,}, {len(surrogate.basis):,}"]
        cells += [f"{float(f'{one:.2g}'):,g}" for one in (*times[:4], *times[3] / times[:2])]
        print(f"| {name} | {' | '.join(cells)} |", *(f"kriging: {one:.0f}" for one in times[4:]), flush=True)


def timed(folder, names):
    """What `release` runs under each version."""
    surrogates = [cr.load(stored(folder, name, RELEASED)) for name in RELEASED]
    print(*microseconds([lambda s=one, x=one.typical_inputs()[:1]: s(x) for one in surrogates]))  # noqa: B008


def release(folder, names):
    (old := folder / "0.2.0").mkdir(exist_ok=True)
    archive = subprocess.run(["git", "archive", "8dcd054", "src"], cwd=ROOT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "x", "-C", old], input=archive, check=True)

    def times(source):
        command, environment = (
            [sys.executable, __file__, "timed", "--folder", old],
            os.environ | {"PYTHONPATH": str(source)},
        )
        said = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
        return np.array(said.splitlines()[-1].split(), dtype=float)

    before, now = np.min([[times(old / "src"), times(ROOT / "src")] for _ in range(3)], 0)
    print(
        {
            name: f"{first:.0f} over {second:.0f} = {first / second:.2f}"
            for name, first, second in zip(RELEASED, before, now, strict=True)
        }
    )


MOVE = """
const [value, done] = arguments, slider = document.querySelector("input[type=range]"), began = performance.now();
const painted = () => requestAnimationFrame(() => setTimeout(() => done(performance.now() - began)));
document.getElementById("outputs").addEventListener("drawn", painted, { once: true });
slider.value = value;
slider.dispatchEvent(new Event("input"));
"""


def page(folder, names):
    from support import chromium, served

    with served(stored(folder, "the demo's")) as (url, _), chromium() as browser:
        browser.get(f"{url}/?pinned=")
        browser.implicitly_wait(30)
        browser.find_element("css selector", "main img")
        times = [browser.execute_async_script(MOVE, value) for value in np.linspace(-3, 3, MOVES).tolist()]
    print(f"From a move to its painted frame: {median(times):.0f} ms in the median, and at most {max(times):.0f} ms.")


def server(folder, names):
    import psutil
    import requests
    from support import served

    surrogate = cr.load(path := stored(folder, "the demo's"))
    x = cr.problems.darcy().prior.draws(500, 1)
    y, bad = surrogate(x).numpy(), ({"x": [1, 2]}, {"x": "a"}, {"z": 1}, [])

    def client(numbers):
        """Its wrong answers. Every fifth request is bad."""
        session, wrong = requests.Session(), 0
        for number in numbers:
            row = number % len(x)
            if number % 5 == 0:
                wrong += session.post(f"{url}/predict", json=bad[number % len(bad)]).status_code != 400
                continue
            if number % 2:
                found = session.post(f"{url}/predict", json={"x": x[row].tolist()}).json()["outputs"]["y"]
            else:
                body = {"name": "forward", "input": [x[row].flatten().tolist()]}
                found = session.post(f"{url}/Evaluate", json=body).json()["output"]
            wrong += not np.allclose(np.ravel(found), y[row].ravel(), rtol=1e-9, atol=0)
        return wrong

    with served(path) as (url, process), ThreadPoolExecutor(CLIENTS) as pool:
        wrong, memory, began = 0, [], time.perf_counter()
        for first, end in itertools.pairwise(range(0, REQUESTS + 1, REQUESTS // 5)):
            wrong += sum(pool.map(client, (range(first + own, end, CLIENTS) for own in range(CLIENTS))))
            memory.append(round(psutil.Process(process.pid).memory_info().rss / 2**20))
    print(f"{wrong} wrong answers in {time.perf_counter() - began:.0f} s. MB after each fifth: {memory}")


def main():
    parts = {one.__name__: one for one in (speed, release, page, server, timed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--folder", type=Path, default=Path("runs/deployed"), help="It keeps the surrogates.")
    parser.add_argument("--networks", nargs="+", choices=SURROGATES)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    options.folder.mkdir(parents=True, exist_ok=True)
    parts[options.part](options.folder, options.networks)


if __name__ == "__main__":
    main()
