"""Small models and independent formulas that the tests share. Worker processes import them from here."""

import contextlib
import functools
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import nn

import coupledrom as cr

ROOT = Path(__file__).parents[1]
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def randn(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def covariance(d, seed=0):
    factor = randn(d, d, seed=seed)
    return factor @ factor.T / d + 0.1 * torch.eye(d, dtype=torch.float64)


def gaussian(d, seed=0):
    return cr.Gaussian(0.3 * randn(d, seed=seed + 1), covariance(d, seed))


def affine(d=12, m=9, seed=0):
    """A problem y = M x + 3 with a correlated prior, M, and the prior's covariance."""
    matrix = randn(m, d, seed=seed + 2) * 0.8 ** torch.arange(d)
    return cr.Problem(lambda x: x @ matrix.T + 3, gaussian(d, seed)), matrix, covariance(d, seed)


def curved(x):
    """Six inputs to eight outputs, through three ridges."""
    ridges = x @ randn(6, 3, seed=5).to(x) / 3
    return torch.cat([ridges, torch.sin(ridges[:, :1]) * ridges[:, 1:2]], 1) @ randn(4, 8, seed=6).to(x)


def smoothing(x):
    """A nonlinear map of any size, with a fast-falling spectrum."""
    return (x + 0.3 * torch.tanh(x) * x.roll(1, -1)).cumsum(-1) / x.shape[-1] ** 0.5


def whitened_jacobians(problem, x):
    """Dense J L, by torch.func and not by the package's own products."""
    jacobians = torch.func.vmap(torch.func.jacrev(lambda row: problem.model(row[None])[0]))(x)
    return problem.prior.pull(x, jacobians)


def exact_upper(jacobians, reduction):
    return float((jacobians.square().sum() - (reduction.V.T @ jacobians @ reduction.U).square().sum()) / len(jacobians))


def linear_gain(matrix, cov, sensors, noise, goal=None):
    """I(goal; y) of a linear Gaussian problem, from the covariances of y with and without the goal."""
    rows, eye = matrix[list(sensors)], torch.eye(len(sensors), dtype=torch.float64)
    given = 0 * cov
    if goal is not None:
        goal = list(goal)
        given = cov - cov[:, goal] @ torch.linalg.solve(cov[goal][:, goal], cov[goal])
    return (
        float(torch.logdet(rows @ cov @ rows.T + noise**2 * eye) - torch.logdet(rows @ given @ rows.T + noise**2 * eye))
        / 2
    )


def quick(samples, reduction, **options):
    """A short training, without trials."""
    weight = 0.3 if len(samples.derivative_rows) else None
    defaults = {"network": "gated", "steps": 200, "derivative_weight": weight, "progress": False}
    return cr.fit(samples, reduction, **defaults | options)


def mean_coverage(surrogate, problem, fresh):
    """The share of runs within the 90% error bars, over ten audits. One audit alone is off by about 0.05."""
    x, shares = fresh.x[:2000], []
    errors = (surrogate(x) - fresh.y[:2000]).norm(dim=1)
    for seed in range(10):
        cr.audit(surrogate, problem, seed=seed)
        shares.append(float((errors <= surrogate.error_bar(x)).double().mean()))
    return np.mean(shares)


def python(*arguments, check=True, **options):
    """Run Python in a process of its own, which can import this file."""
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=600, **options)
    assert not check or result.returncode == 0, result.stderr[-3000:]
    return result


def process_pool(workers=2):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@contextlib.contextmanager
def ctrl_c_in_a_worker():
    """Gives a function that takes Ctrl-C in its own thread, and then hangs. The block must end without it."""
    released, gave_up = threading.Event(), []

    def hang(*_):
        time.sleep(0.3)  # By now the main thread is waiting.
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        gave_up.append(not released.wait(20))

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield hang
        assert not any(gave_up)
    finally:
        released.set()
        signal.signal(signal.SIGINT, before)


def fixture_problem():
    """The problem of the stored fixtures. It must never change."""
    prior = cr.Gaussian([1.0, 2.0, 3.0], [[1.0, 0.5, 0.0], [0.5, 2.0, 0.0], [0.0, 0.0, 0.5]], names=["a", "b", "c"])
    return cr.Problem(lambda x: torch.sin(x).cumsum(1), prior, ["u", "v", "w"])


def fixture_estimates(problem, surrogate, store):
    """The figures of the two estimates in the stored fixtures, from few free draws so that those stay small."""
    options = {"surrogate": surrogate, "store": store, "progress": False}
    # A lambda would be known by its bytecode, which changes with Python.
    limit_state = functools.partial(torch.sub, torch.tensor(2.3))
    with mock.patch("coupledrom.estimation.propagation.DRAWS", (500, 500)):
        found = cr.propagate(problem, 35, quantiles=[], **options)
    with mock.patch.multiple("coupledrom.estimation.failure", FINAL_DRAWS=(200, 200), KEPT_DRAWS=100):
        risk = cr.failure_probability(problem, limit_state, 30, **options)
    return torch.cat([found.mean, found.std, torch.tensor([risk.value, *risk.interval, found.cost, risk.cost])])


def surrogate_of(problem, r, s, n=200, steps=1):
    """A sampler asks for thousands of gradients, so the network is tiny. It starts at zero, beside the linear path."""
    samples, network = cr.sample(problem, n), nn.Sequential(nn.Linear(r, 32), nn.SiLU(), nn.Linear(32, s))
    with torch.no_grad():
        for seed, parameter in enumerate(network.parameters()):
            parameter.copy_(randn(*parameter.shape, seed=seed) * (seed < 2))
    return quick(samples, cr.reduce(samples, r, s), network=network, steps=steps)


def assert_moments(posterior, mean, cov, slack=1.0, product_std=None):
    """Four standard errors. `product_std` is that of (x_i - mean_i)(x_j - mean_j), where it is not a Gaussian's."""
    scale, error = cov.diagonal().sqrt(), slack * 4 / float(posterior.ess.min()) ** 0.5
    assert ((posterior.samples.mean(0) - mean).abs() <= error * scale).all()
    product_std = 1.5 * scale * scale[:, None] if product_std is None else product_std
    assert ((posterior.samples.T.cov() - cov).abs() <= error * product_std).all()


STIFFNESS = {"oak": 1.0, "steel": 3.0, "ash": 1.4}
SPAN = np.linspace(0, 1, 40)


def beam_prior(**options):
    """A field, a scalar, an integer and a choice."""
    from scipy import stats

    load = cr.Mesh(SPAN).matern_prior(1.0, 0.4, variance=0.04)
    parts = {"load": load, "depth": stats.norm(1, 0.1), "ribs": stats.randint(0, 4)}
    return cr.Joint(parts | {"material": cr.Choice(list(STIFFNESS))}, **options)


def beam(x):
    """A solver for one run of `beam_prior`, whose outputs are in very different units."""
    sag = np.cumsum(x["load"]) / 40 / (STIFFNESS[x["material"]] * x["depth"] * (1 + 0.2 * x["ribs"]))
    return {"sag": 1e-4 * sag, "mass": 1e5 * x["depth"] * (1 + (x["material"] == "steel"))}


def beams(x):
    """The same for batches, in torch."""
    stiffness = torch.tensor([*STIFFNESS.values()], dtype=torch.float64)[x["material"]]
    sag = x["load"].cumsum(1) / 40 / (stiffness * x["depth"] * (1 + 0.2 * x["ribs"].double()))[:, None]
    return {"sag": 1e-4 * sag, "mass": 1e5 * x["depth"] * (1 + (x["material"] == 1))}


# It would end a comment in C, open a tag, and run in a spreadsheet.
AWKWARD = '=1+1 */ <b>"µ"&??/'


def shelf_problem():
    """Parts of every kind, with units and awkward names."""
    from scipy import stats

    def model(x):
        stiffness = (1 + 2 * (x["material"] == 1)) * x["depth [m]"] * (1 + 0.2 * x["ribs"].double())
        return {
            "sag [mm]": x["load"].cumsum(1) / stiffness[:, None],
            AWKWARD: 50 * x["depth [m]"] + x["load"][:, 0] ** 2,
        }

    mesh = cr.Mesh(SPAN[::3])
    parts = {"load": mesh.matern_prior(1.0, 0.8, variance=0.04), "depth [m]": stats.uniform(0.8, 0.4)}
    prior = cr.Joint(parts | {"ribs": stats.randint(0, 4), "material": cr.Choice(["oak", AWKWARD])})
    return cr.Problem(model, prior, input_mesh={"load": mesh}, output_mesh={"sag [mm]": mesh})


def decay(x):
    """A curve on steps of its own, which ends when it has fallen to a fifth."""
    times = np.linspace(0, 1, 15 + int(20 * x[0])) ** 1.5 * np.log(5) / x[0]
    return cr.Field(times, x[1] * np.exp(-x[0] * times))


@contextlib.contextmanager
def served(path):
    """The address of `coupledrom serve` for the surrogate at `path`, on loopback, and its process."""
    command = [sys.executable, "-m", "coupledrom", "serve", str(path), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[2], process
        finally:
            process.kill()


def chromium(width=1280, height=800):
    """A browser that asks nothing of the network by itself."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in [*flags.split(), "disable-sync", "disable-dev-shm-usage", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    browser = webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    return browser


def torchrun(*arguments, **options):
    """The same as `python`, in two processes that meet on loopback."""
    meeting = "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"
    return python("-m", "torch.distributed.run", "--nproc-per-node=2", *meeting, *arguments, **options)
