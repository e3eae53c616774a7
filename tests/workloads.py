"""Models for tests that kill their process, and the script that runs under torchrun."""

import itertools
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
from support import beam_prior, beams, curved, gaussian, zeros

import coupledrom as cr

STUDY = {"budget": 200, "network": "gated", "steps": 60, "progress": False}


def solve(x):
    return np.cumsum(np.sin(x))


def tangent(x, u):
    return np.cumsum(np.cos(x) * u)


def adjoint(x, v):
    return np.cos(x) * np.cumsum(v[::-1])[::-1]


def cumulative(d=80):
    return cr.Problem(cr.SolverModel(solve, tangent=tangent, adjoint=adjoint), cr.Gaussian(zeros(d), 0.5))


def kill_after(stage, calls):
    """Kill this process at a call of the model. A profile hook leaves the model itself unchanged."""
    count, code = itertools.count(), {"values": solve, "adjoint": adjoint}[stage].__code__

    def hook(frame, event, argument):
        if event == "call" and frame.f_code is code and next(count) == calls:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.setprofile(hook)


def dying(fatal, marker, x):
    """Takes its process down the first time that it meets the input `fatal`."""
    if x[0] == fatal and not Path(marker).exists():
        Path(marker).touch()
        os._exit(1)
    return np.sin(x)


def decoder_errors():
    times = np.linspace(0, 1, 24)
    meshes = {"input_mesh": cr.Mesh(times), "output_mesh": cr.Mesh(times)}
    problem = cr.Problem(lambda x: x.sin().cumsum(1), cr.Gaussian(zeros(24), 0.5), **meshes)
    samples, fresh = cr.sample(problem, 60), cr.sample(problem, 100, seed=1)
    reduction, options = cr.reduce(samples, 6, 6), {"steps": 80, "derivative_weight": 0.3, "progress": False}
    fits = (cr.fit(samples, reduction, network=name, **options) for name in ("recurrent", "coordinate"))
    return [one.relative_error(fresh) for one in fits]


def main(folder):
    numbers = []
    for strategy in ("streaming", "core", "dense"):
        samples = cr.sample(cumulative(450), 20, store=folder / "store" if strategy == "core" else None)
        bounds = cr.reduce(samples, 3, 3, strategy=strategy).bounds
        numbers += [bounds.lower, bounds.sharp, bounds.upper, bounds.lower_stderr]
    own_vjps = samples.derivatives.counts.vjps
    by_part = cr.reduce(cr.sample(cr.Problem(beams, beam_prior()), 40), 3, 3).bounds
    numbers += [by_part.sharp, by_part.variance]
    numbers += cr.place_sensors(samples, 3, 0.1).gains.tolist() + cr.sobol_bounds(samples).total_upper[:3].tolist()
    samples = cr.sample(cr.Problem(curved, gaussian(6)), 200)
    surrogate = cr.fit(samples, cr.reduce(samples, 3, 4), steps=200, network="gated", progress=False)
    result = {"numbers": numbers, "own_vjps": own_vjps, "error": surrogate.report.error}
    audit = cr.audit(surrogate, samples.problem, store=folder / "audit")
    result["audit"] = [audit.error / surrogate.relative_error(cr.sample(samples.problem, 5000, 3)), audit.n]
    result["decoders"] = decoder_errors()
    (folder / f"{os.environ.get('RANK', 0)}.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
