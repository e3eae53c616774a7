"""The cost of a reduction and of a study, as ratios within one run. Name the benchmarks to run, or none for all."""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
import torch

import coupledrom as cr
from coupledrom.sampling.draw import run_at


def timed(action):
    start = time.perf_counter()
    return action(), time.perf_counter() - start


def in_new_process(*arguments, launcher=(), threads=None):
    environment = os.environ | (
        {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)} if threads else {}
    )
    command = [sys.executable, *launcher, __file__, "--worker", *map(str, arguments)]
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def dense_sweeps(jacobians, rank):
    """Ten sweeps of Algorithm 1 from a random start, in plain PyTorch."""
    generator = torch.Generator().manual_seed(0)
    V = torch.linalg.qr(torch.randn(jacobians.shape[1], rank, dtype=jacobians.dtype, generator=generator)).Q
    for _ in range(10):
        rows = (V.T @ jacobians).flatten(0, 1)
        U = torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -rank:]
        rows = (jacobians @ U).mT.flatten(0, 1)
        V = torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -rank:]
    return U, V


def exact_bound(jacobians, U, V):
    return float(torch.linalg.vector_norm(jacobians) ** 2 - (V.T @ (jacobians @ U)).square().sum()) / len(jacobians)


def jacobians_at(problem, n, seed):
    chunks = problem.prior.sample(n, seed).split(1000)
    return torch.cat([torch.func.vmap(torch.func.jacrev(problem.model))(chunk) for chunk in chunks])


def diffusion_worker(contender, beta):
    def plain(problem, n, seed):
        jacobians = jacobians_at(problem, n, seed)
        bases = dense_sweeps(jacobians, 10)
        return *bases, exact_bound(jacobians, *bases)

    def ours(problem, n, seed):
        reduction = cr.reduce(cr.sample(problem, n, seed), 10, 10, "coupled", seed=seed)
        return reduction.U, reduction.V, reduction.bounds.upper

    run = {"plain": plain, "ours": ours}[contender]
    run(cr.problems.diffusion(), 500, 0)  # Both pay for imports on their first call.
    results = [timed(partial(run, cr.problems.diffusion(float(beta)), 10_000, seed)) for seed in range(5)]
    fresh = jacobians_at(cr.problems.diffusion(float(beta)), 20_000, 99)
    return [(seconds, exact_bound(fresh, *found[:2])) for found, seconds in results]


def diffusion():
    """n = 10,000 and r = s = 10, from `sample` to bounds, beside vmap(jacrev) and ten dense sweeps, over five seeds.

    Each has a process of its own, so that neither finds memory that the other has made ready.
    """
    for beta in (1, 10):
        theirs, mine = (np.array(in_new_process("diffusion", one, beta)) for one in ("plain", "ours"))
        ratios, excesses = np.sort(theirs[:, 0] / mine[:, 0]), np.sort(mine[:, 1] / theirs[:, 1] - 1)
        print(
            f"diffusion, beta {beta}: {ratios[2]:.1f} times faster ({ratios[0]:.1f} to {ratios[-1]:.1f}; "
            f"{np.median(mine[:, 0]):.2f} s against {np.median(theirs[:, 0]):.1f} s). On fresh Jacobians the bound is "
            f"{excesses[2]:+.2%} ({excesses[0]:+.2%} to {excesses[-1]:+.2%})."
        )


def darcy():
    """Darcy n = 64, 128 samples, r = s = 16: linear solves and bound, beside full Jacobians.

    Those take 17 GB, so they are streamed once for their exact energy. The bases that they would give
    come from exact sweeps on their products, run until the bound stops moving.
    """
    problem, rank = cr.problems.darcy(64), 16
    samples = cr.sample(problem, 128)
    reduction = cr.reduce(samples, rank, rank, "coupled", holdout=0)
    counts, points = reduction.counts, [problem.linearize(x[None]) for x in samples.x]
    pull, push = (lambda g: problem.prior.pull(None, g)), (lambda u: problem.prior.push(None, u))
    pieces = torch.eye(64**2, dtype=torch.float64).split(256)
    energy = statistics.mean(
        sum(float(pull(point.vjp(piece[None])).square().sum()) for piece in pieces) for point in points
    )

    def leading(blocks):
        rows = torch.cat([block[0] for block in blocks]) / len(points) ** 0.5
        values, vectors = torch.linalg.eigh(rows @ rows.T)
        return (rows.T @ vectors[:, -rank:]) / values[-rank:].sqrt(), energy - float(values[-rank:].sum())

    def exactly(U, V):
        return energy - statistics.mean(float((point.jvp(push(U.T[None])) @ V).square().sum()) for point in points)

    V, bounds = reduction.V, [2 * energy, energy]
    while bounds[-2] - bounds[-1] > 1e-4 * bounds[-1]:
        U = leading(pull(point.vjp(V.T[None])) for point in points)[0]
        V, bound = leading(point.jvp(push(U.T[None])) for point in points)
        bounds.append(bound)
    share = (counts.values + counts.jvps + counts.vjps) / (128 * (1 + 64**2))
    print(
        f"Darcy: {share:.1%} of the solves of full Jacobians ({counts}). "
        f"Bound {reduction.bounds.upper / bounds[-1] - 1:+.2%} "
        f"as reported (standard error {reduction.bounds.upper_stderr / reduction.bounds.upper:.0%}), "
        f"{exactly(reduction.U, reduction.V) / bounds[-1] - 1:+.2%} exactly."
    )


def peak_memory():
    """In GB. getrusage would report the peak of the parent process. This line of /proc needs Linux."""
    return 1024e-9 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def cheap_model(x):
    return (x + 0.3 * torch.tanh(x) * x.roll(1, -1)).cumsum(-1) / x.shape[-1]


def large_worker(d):
    def run(size, n):
        prior = cr.Gaussian(torch.zeros(size, dtype=torch.float64), 1.0)
        return cr.reduce(cr.sample(cr.Problem(cheap_model, prior), n), 10, 10)

    run(1000, 16)
    reduction, seconds = timed(lambda: run(int(d), 128))
    return {
        "seconds": seconds,
        "peak": peak_memory(),
        "strategy": reduction.strategy,
        "bound": reduction.bounds.relative("sharp"),
    }


def large(sizes=(10_000, 100_000)):
    """A cheap nonlinear model with d = m, 128 samples and r = s = 10. Each size has a process of its own."""
    results = [in_new_process("large", size) for size in sizes]
    for size, result in zip(sizes, results, strict=True):
        print(
            f"d = m = {size:,}: {result['seconds']:.1f} s, "
            f"{result['seconds'] / results[0]['seconds']:.1f} times that of "
            f"{sizes[0]:,}; peak {result['peak']:.2f} GB; {result['strategy']}; sharp bound {result['bound']:.3f}."
        )


def million():
    """The same at d = m = 1,000,000."""
    large((10_000, 1_000_000))


def study_worker(budget, product_cost):
    options = {"budget": int(budget), "product_cost": float(product_cost), "progress": False}
    study, seconds = timed(lambda: cr.learn(cr.problems.diffusion(10), **options))
    return {"seconds": seconds, "peak": peak_memory(), "error": study.surrogate.report.error}


def study():
    """`learn` on diffusion at beta 10, where every kind of model is trained. The simulator's own time is included."""
    for budget, product_cost in ((2000, 2), (20_000, 2), (2000, 0.05)):
        result = in_new_process("study", budget, product_cost, threads=2)
        print(
            f"Budget {budget:,}, a VJP at {product_cost}: {result['seconds']:.0f} s, peak {result['peak']:.2f} GB, "
            f"error {result['error']:.3f}.",
            flush=True,
        )


def processes_worker():
    problem = cr.problems.darcy(64)
    cr.reduce(cr.sample(problem, 4), 1, 1, holdout=0)
    reduction, seconds = timed(lambda: cr.reduce(cr.sample(problem, 256), 10, 10, "coupled"))
    return {"seconds": seconds, "bounds": [getattr(reduction.bounds, name) for name in ("lower", "sharp", "upper")]}


def processes():
    """Darcy n = 64, 256 samples, r = s = 10, on two processes beside one, with one thread each."""
    launcher = (
        "-m",
        "torch.distributed.run",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    )
    one, two = (
        in_new_process("processes", launcher=(*launcher, f"--nproc-per-node={count}"), threads=1) for count in (1, 2)
    )
    gap = max(abs(first / second - 1) for first, second in zip(one["bounds"], two["bounds"], strict=True))
    print(
        f"Two processes: {one['seconds'] / two['seconds']:.2f} times faster ({two['seconds']:.1f} s against "
        f"{one['seconds']:.1f} s). The bounds differ by {gap:.0e}."
    )


def imports():
    """`import coupledrom` and `load`, beside `import torch`."""
    samples = cr.sample(cr.problems.diffusion(), 50)
    with tempfile.TemporaryDirectory() as folder:
        cr.fit(samples, cr.reduce(samples, 10, 10), steps=4, progress=False).save(f"{folder}/s.safetensors")
        programs = ("import torch", f"import coupledrom; coupledrom.load('{folder}/s.safetensors')")
        times = [
            [timed(lambda code=code: subprocess.run([sys.executable, "-c", code], check=True))[1] for code in programs]
            for _ in range(7)
        ]
    theirs, mine = map(min, zip(*times, strict=True))
    print(f"Import and load: {mine / theirs:.2f} times import torch ({mine:.2f} s against {theirs:.2f} s).")


def mesh():
    """Darcy's relative bounds under the mass matrix, at r = s = 10, on the same 200 fields as the grid is refined."""
    coefficients = np.random.default_rng(0).standard_normal((200, 64, 64))
    for n in (16, 32, 64):
        problem, z = cr.problems.darcy(n), scipy.fft.idctn(coefficients[:, :n, :n], axes=(1, 2), norm="ortho")
        samples = run_at(problem, problem.prior.unwhiten(torch.from_numpy(z).flatten(1)))
        bounds = cr.reduce(samples, 10, 10, "coupled", holdout=0, output_norm=cr.problems.darcy_mass_matrix(n)).bounds
        shown = ", ".join(f"{name} {bounds.relative(name):.3f}" for name in ("lower", "sharp", "upper"))
        print(f"Darcy n = {n}: {shown}; variance {bounds.variance:.2e}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cr.ReliabilityWarning)
    if sys.argv[1:2] == ["--worker"]:
        result = globals()[f"{sys.argv[2]}_worker"](*sys.argv[3:])
        if os.environ.get("RANK", "0") == "0":
            print(json.dumps(result))
    else:
        benchmarks = {one.__name__: one for one in (diffusion, darcy, large, million, processes, imports, mesh, study)}
        if not set(sys.argv[1:]) <= set(benchmarks):
            sys.exit(f"{__doc__}\nThey are: {', '.join(benchmarks)}.")
        for name in sys.argv[1:] or benchmarks:
            benchmarks[name]()
