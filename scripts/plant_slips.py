"""Plants one slip at a time in a copy of the source, and exits with 1 if the tests miss one."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
TESTS = {
    "surrogate": ["test_recurrent.py", "test_coordinate.py"],
    "kernels": ["test_kernels.py"],
    "sampling": ["test_resume.py"],
    "training": ["test_selection.py"],
    "learning": ["test_planning.py", "test_learn.py"],
    "reduction": ["test_bounds.py", "test_reduction.py", "test_goals.py"],
    "analysis/sobol": ["test_sobol.py"],
    "analysis/posterior": ["test_readings.py", "test_correction.py", "test_posterior.py"],
    "analysis/sensors": ["test_sensor_goals.py", "test_sensors.py"],
}


class Slip(NamedTuple):
    name: str
    file: str
    right: str
    wrong: str


SLIPS = [
    Slip(
        "sharp times 1.5",
        "reduction/estimation.py",
        "(first.value + second.value, ",
        "(1.5 * (first.value + second.value), ",
    ),
    Slip(
        "lower times 0.9", "reduction/estimation.py", "(constant * estimate.value,", "(0.9 * constant * estimate.value,"
    ),
    Slip(
        "biased mean square", "reduction/mean_square.py", "squared_sums - cells.sums(squares) @ kept.T", "squared_sums"
    ),
    Slip(
        "half the jackknife error", "reduction/mean_square.py", "(folds - 1) / math.sqrt", "(folds - 1) / 2 / math.sqrt"
    ),
    Slip("no probe noise", "reduction/residuals.py", "if self.count == self.free:", "if self.count <= self.free:"),
    Slip(
        "probes not scaled up",
        "reduction/residuals.py",
        "seen.mean_square * self.free / self.count",
        "seen.mean_square",
    ),
    Slip("biased variance", "reduction/residuals.py", "torch.cat(outside) * unbiased", "torch.cat(outside)"),
    Slip(
        "rank table ignores U",
        "reduction/candidates.py",
        " + sums_after(projection.reduced",
        " + 0 * sums_after(projection.reduced",
    ),
    Slip(
        "Sobol' upper times 1.05",
        "analysis/sobol/terms.py",
        "weights @ self.upper / n",
        "1.05 * weights @ self.upper / n",
    ),
    Slip("Sobol' lower biased", "analysis/sobol/terms.py", "lower[:1] - bias", "lower[:1]"),
    Slip(
        "closed bound from the wrong terms",
        "analysis/sobol/bounds.py",
        "1 - (upper.sum(1, keepdim=True) - in_upper)",
        "1 - upper.sum(1, keepdim=True)",
    ),
    Slip(
        "total index times 0.97",
        "analysis/sobol/pick_freeze.py",
        "(c - a).square().sum(1) / 2",
        "(c - a).square().sum(1) / 2.06",
    ),
    Slip(
        "prior too wide",
        "analysis/posterior/sampler.py",
        "+ points.square().sum(1) / 2",
        "+ points.square().sum(1) / 2.4",
    ),
    Slip(
        "jumps ignore their proposal",
        "analysis/posterior/sampler.py",
        "+ self._modes.log_mixture(",
        "+ 0.7 * self._modes.log_mixture(",
    ),
    Slip(
        "surrogate's error left out",
        "analysis/posterior/likelihood.py",
        "errors.factor[:, data.indices] * sizes",
        "0.5 * errors.factor[:, data.indices] * sizes",
    ),
    Slip("likelihood too weak", "analysis/posterior/hamiltonian.py", "posinf=math.inf) / 2", "posinf=math.inf) / 2.5"),
    Slip("every proposal accepted", "analysis/posterior/correction.py", "accept(proposal.", "accept(1e3 + proposal."),
    Slip("repeats count once", "analysis/posterior/observations.py", "precision.rsqrt()", "(precision / 2).rsqrt()"),
    Slip("tol judged by the estimate", "learning/planning.py", "return last.error_upper * (", "return last.error * ("),
    Slip("near misses are forgotten", "learning/planning.py", "min(0.15 * misses, 0.6)", "0"),
    Slip("a study never stalls", "learning/planning.py", "if gain < STALL[0] and", "if gain < 0 and"),
    Slip("any lead wins", "training/selection.py", "trained.error < CLEAR_WIN * solved", "trained.error < solved"),
    Slip("no network can catch up", "training/selection.py", "one.promise <= least", "one.error <= least"),
    Slip("tol spares no training", "training/selection.py", "self._least_error > effort.enough", "True"),
    Slip("left-out errors too small", "kernels/regression.py", "self.weights / self._", "0.9 * self.weights / self._"),
    Slip("kernel's slopes too flat", "kernels/regression.py", "centres), 2 * rates", "centres), 1.9 * rates"),
    Slip("likelihood favours long scales", "kernels/likelihood.py", "+ factor.diagonal()", "+ 1.1 * factor.diagonal()"),
    Slip("a step sees the future", "surrogate/recurrent_network.py", "[steps + shares *", "[steps + 1.5 * shares *"),
    Slip("a state may blow up", "surrogate/recurrent_network.py", ".clamp(-STATE_LIMIT, STATE_LIMIT)", ""),
    Slip("adjoint forgets the past", "surrogate/recurrent_network.py", "[step], back,", "[step], 0.9 * back,"),
    Slip("a change is excused as jitter", "sampling/identity.py", "1e-5, 1e-3", "1e-1, 1e-1"),
    Slip("an outage is put down to inputs", "sampling/outages.py", "if succeeded(y).all():", "if True:"),
    Slip("goal's prior left out", "analysis/sensors/nested.py", " + truth.square() / 2", " + truth.square() / 3"),
]


def catcher(slip):
    """The first test that fails with `slip` planted, or None."""
    with tempfile.TemporaryDirectory() as folder:
        source = shutil.copytree(ROOT / "src/coupledrom", Path(folder) / "coupledrom") / slip.file
        source.write_text(source.read_text("utf-8").replace(slip.right, slip.wrong), "utf-8")
        files = [f"tests/{name}" for name in TESTS[str(Path(slip.file).parent)]]
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-p", "no:cacheprovider", *files]
        said = subprocess.run(
            command, cwd=ROOT, env=os.environ | {"PYTHONPATH": folder}, capture_output=True, text=True
        )
    return next(iter(re.findall(r"^FAILED (\S+)", said.stdout, re.MULTILINE)), None)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="A pattern for the slips' names or files.")
    pattern, survivors = parser.parse_args().only, 0
    for slip in (slip for slip in SLIPS if re.search(pattern, f"{slip.name} {slip.file}")):
        test = catcher(slip)
        survivors += test is None
        print(f"{slip.name}: {test or 'NOT CAUGHT'}", flush=True)
    sys.exit(bool(survivors))
