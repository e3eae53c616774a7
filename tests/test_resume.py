"""A store serves only the simulator that made it, and loses nothing to mistakes, outages or a second writer."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule
from support import ROOT, process_pool
from torch.testing import assert_close

import coupledrom as cr
from coupledrom._files import read_container, write_container
from coupledrom.cli import main

BOX = cr.Uniform([0, 0], [1, 1])
KERNEL = {"network": "kernel", "progress": False}


class Kill(BaseException):
    """Nothing catches it, so nothing can tidy up."""


class Lab:
    """A simulator whose settings no checksum sees, as if they lay in a data file or on a server."""

    __slots__ = ("calls", "down_after", "factor", "kill_after", "limit", "noise", "shift", "stream")

    def __init__(self, noise=0.0, seed=0, limit=2.0):
        self.factor, self.shift, self.noise, self.limit, self.calls = 1.0, 0.0, noise, limit, []
        self.down_after, self.kill_after, self.stream = np.inf, np.inf, np.random.default_rng(seed)

    def exact(self, x):
        return np.stack([1e8 * (np.sin(3 * x[..., 0]) + x[..., 1]), 1e-3 * self.factor * (1 + x.prod(-1))], -1)

    def __call__(self, x):
        if len(self.calls) >= self.kill_after:
            raise Kill
        self.calls.append(x.tobytes())
        if len(self.calls) > self.down_after or x[0] > self.limit:
            raise RuntimeError("diverged" if len(self.calls) <= self.down_after else "no licence")
        return self.exact(x) + self.noise * np.array([1e8, 1e-3]) * (self.stream.standard_normal(2) + self.shift)

    def problem(self, prior=BOX, **options):
        return cr.Problem(cr.SolverModel(self), prior, **options)


def study(lab, store, **options):
    return cr.learn(lab.problem(), store=store, output_norm="standardize", **KERNEL | {"budget": 60} | options)


def sampled(lab, store):
    return cr.sample(lab.problem(), 60, store=store)


@pytest.mark.parametrize("run", [study, sampled])
def test_a_change_of_a_small_output_is_refused_even_after_the_budget_is_spent(run, tmp_path):
    run(lab := Lab(), tmp_path)
    lab.factor = 1.01
    with pytest.raises(cr.StoreMismatch, match=r"output 1 was 0\.001"):
        run(lab, tmp_path)
    lab.factor = 1.0
    run(lab, tmp_path)


@pytest.mark.filterwarnings("ignore:The model gave two answers")
@pytest.mark.parametrize(("noise", "change", "refused"), [(1e-6, {}, 0), (0.05, {}, 0), (0.05, {"shift": 4}, 20)])
def test_repeats_are_compared_with_the_models_own_noise(noise, change, refused, tmp_path):
    sampled(Lab(noise), tmp_path)
    count = 0
    for seed in range(1, 21):
        lab = Lab(noise, seed)
        lab.shift = change.get("shift", 0)
        try:
            sampled(lab, tmp_path)
        except cr.StoreMismatch:
            count += 1
        assert len(lab.calls) <= (8 if noise < 1e-5 else 24)
    assert count == refused


def test_a_small_change_is_seen_beside_a_smaller_jitter(tmp_path):
    sampled(lab := Lab(1e-6), tmp_path)
    lab.factor = 1.001
    with pytest.raises(cr.StoreMismatch):
        sampled(lab, tmp_path)


@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
def test_a_few_huge_values_hide_no_change(tmp_path):
    def problem(factor):
        return cr.Problem(cr.SolverModel(lambda x: factor * x if x[0] < 0.9 else 0 * x + 1e30), BOX)

    cr.sample(problem(1), 40, store=tmp_path)
    with pytest.raises(cr.StoreMismatch):
        cr.sample(problem(2), 40, store=tmp_path)


def test_other_names_are_refused(tmp_path):
    def problem(inputs, outputs):
        return Lab().problem(cr.Uniform([0, 0], [1, 1], names=inputs), output_names=outputs)

    cr.sample(problem(["a", "b"], ["u", "v"]), 5, store=tmp_path)
    for names, message in [((["b", "a"], ["u", "v"]), "inputs a, b, not b, a"), ((["a", "b"], ["v", "u"]), "outputs")]:
        with pytest.raises(cr.StoreMismatch, match=message):
            cr.sample(problem(*names), 5, store=tmp_path)


@pytest.mark.parametrize("edited", ["solver.sh", "data/factor"])
def test_the_script_and_the_files_of_a_program_count(edited, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/factor").write_text("2 # metres\n")
    (tmp_path / "solver.sh").write_text('read k _ < data/factor; awk "BEGIN { print 2 * $k * $1 }" # metres\n')

    def run():
        model = cr.CommandModel(["sh", "solver.sh", "{{ x0 }}"], files=["data"], source=tmp_path)
        return cr.sample(cr.Problem(model, cr.Uniform([0], [1])), 8, store=tmp_path / "store")

    run()
    (path := tmp_path / edited).write_text(path.read_text().replace("metres", "feet"))
    with pytest.warns(cr.ReliabilityWarning, match=f"{edited} has changed.*On the 4 stored runs"):
        assert run().counts.values == 4
    path.write_text(path.read_text().replace("2", "3"))
    with pytest.raises(cr.StoreMismatch, match="model has changed"):
        run()


def test_a_store_without_checksums_of_files_is_checked_as_an_edited_one(tmp_path):
    script, path = tmp_path / "solver.sh", tmp_path / "store/manifest.safetensors"
    script.write_text("echo $1\n")

    def run():
        model = cr.CommandModel(["sh", "solver.sh", "{{ x0 }}"], source=tmp_path)
        return cr.sample(cr.Problem(model, cr.Uniform([0], [1])), 8, store=tmp_path / "store")

    first = run().x[0].item()
    tensors, info = read_container(path, "store", 2)
    write_container(path, "store", 1, tensors, {key: one for key, one in info.items() if key != "files"})
    script.write_text(f'awk "BEGIN {{ print (($1 - {first}) ^ 2 < 1e-12 ? $1 : 2 * $1) }}"\n')
    with pytest.raises(cr.StoreMismatch, match="model has changed"):
        run()


def test_an_audits_store_is_not_taken_for_draws_from_the_prior(trained, tmp_path):
    problem, _, _, surrogate = trained
    cr.audit(surrogate := surrogate.for_evaluation("cpu"), problem, 30, store=tmp_path)
    samples = cr.Samples.load(tmp_path, problem.prior)
    assert int(samples.aimed.sum()) == 30
    for use in (surrogate.calibrate, surrogate.relative_error, lambda _: cr.Samples.load(tmp_path), cr.learn):
        with pytest.raises(ValueError, match="aimed"):
            use(samples)


@pytest.mark.parametrize("run", [study, sampled])
def test_a_second_writer_is_refused(run, tmp_path):
    class Intruded(Lab):
        __slots__ = ()

        def __call__(self, x):
            if len(self.calls) == 10:
                with pytest.raises(ValueError, match="Another job is writing"):
                    run(second, tmp_path)
                tried.append(True)
            return super().__call__(x)

    second, tried = Lab(), []
    run(Intruded(), tmp_path)
    assert tried and not second.calls


@pytest.mark.parametrize("lost", ["state.safetensors", "round-*/surrogate.safetensors", "**/*.*"])
def test_damaged_files_of_a_study_are_rebuilt_from_its_runs(lost, tmp_path):
    first = study(lab := Lab(), tmp_path, budget=130)
    for path in (tmp_path / "study").glob(lost):
        path.write_bytes(path.read_bytes()[:30])
    paid, lab.calls = set(lab.calls), []
    with pytest.warns(cr.ReliabilityWarning, match="from (the|its) runs"):
        again = study(lab, tmp_path, budget=200)
    assert torch.equal(again.samples.x[: len(first.samples)], first.samples.x)
    assert len(paid.intersection(lab.calls)) == 1
    assert len(lab.calls) <= 72 and again.cost == 200
    x = BOX.sample(200, 9)
    assert_close(again.surrogate(x).numpy(), lab.exact(x.numpy()), rtol=0.01, atol=0)


@pytest.mark.parametrize("after", [5, 30, 58, 110])
def test_an_outage_stops_a_study_and_the_same_call_runs_those_inputs_again(after, tmp_path):
    lab = Lab()
    lab.down_after = after
    if after < 45:
        with pytest.raises(ValueError, match=r"stopped working.*no licence") as stop:
            study(lab, tmp_path, budget=200)
        assert len(stop.value.samples) >= after - 1
    else:
        with pytest.warns(cr.ReliabilityWarning, match=r"stopped working.*no licence"):
            assert study(lab, tmp_path, budget=200).stopped == "outage"
    assert len(lab.calls) <= after + 8
    with pytest.raises(ValueError, match=r"cannot be checked.*no licence"):
        study(lab, tmp_path, budget=200)
    lab.down_after = np.inf
    mended = study(lab, tmp_path, budget=200)
    assert (mended.samples.failed, mended.stopped) == ((), "budget")
    assert len(mended.samples) >= 185


def test_an_outage_is_told_from_a_region_in_which_most_runs_fail(tmp_path):
    lab = Lab(limit=0.4)
    lab.down_after = 100
    with pytest.raises(ValueError, match="stopped working") as stop:
        cr.sample(lab.problem(), 300, store=tmp_path)
    assert len(lab.calls) < 130 and len(stop.value.samples) > 25
    lab.down_after = np.inf
    with pytest.warns(cr.ReliabilityWarning, match="diverged"):
        failed = cr.sample(lab.problem(), 300, store=tmp_path).failed
    assert list(failed) == (BOX.sample(300)[:, 0] > 0.4).nonzero().flatten().tolist()


def test_a_lack_of_memory_halves_a_batch_and_is_never_put_down_to_an_input(tmp_path):
    def model(x):
        if len(x) > int(os.environ.get("ROWS_THAT_FIT", "8")):
            torch.empty(2**50, dtype=torch.uint8)
        return x.sin()

    problem = cr.Problem(model, BOX)
    assert cr.sample(problem, 40, store=tmp_path).failed == ()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(RuntimeError, match="allocate"):
        patch.setenv("ROWS_THAT_FIT", "0")
        cr.sample(problem, 80, store=tmp_path)
    assert cr.sample(problem, 80, store=tmp_path).failed == ()


@pytest.mark.parametrize("row", [0, 4])
@pytest.mark.parametrize("where", ["pool", "here"])
def test_one_short_output_fails_one_run_even_if_it_is_the_first(row, where, tmp_path):
    script = f"if [ $1 = {float(BOX.sample(8)[row, 0])!r} ]; then echo $1; else echo $1 $1; fi"
    problem = cr.Problem(
        cr.CommandModel(["sh", "-c", script, "sh", "{{ x0 }}", "{{ x1 }}"], folder=tmp_path / "runs"), BOX
    )
    with pytest.warns(cr.ReliabilityWarning, match="shape"), process_pool(1) as pool:
        assert cr.sample(problem, 8, store=tmp_path / "s", executor=pool if where == "pool" else None).failed == (row,)
    with pytest.warns(cr.ReliabilityWarning, match="failed on 1 of 8"):
        assert cr.Samples.load(tmp_path / "s", BOX).y.shape == (7, 2)


def test_a_study_goes_on_past_an_odd_first_output():
    calls = itertools.count()
    problem = cr.Problem(cr.SolverModel(lambda x: np.sin(x) if next(calls) else x[:1]), BOX)
    with pytest.warns(cr.ReliabilityWarning, match=r"failed on 1 of.*shape \(1,\)"):
        assert cr.learn(problem, budget=50, **KERNEL).surrogate.report.error < 0.01


@pytest.mark.parametrize(
    ("number", "pooled"), [(signal.SIGTERM, False), (signal.SIGHUP, False), (signal.SIGTERM, True)]
)
def test_no_solver_outlives_its_script(number, pooled, tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, signal, coupledrom as cr, support\n"
        "if __name__ == '__main__':\n"
        "    signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
        "    solver = 'setsid sleep 300 & echo $$ $! > ../../scratch; mv ../../scratch ../../pids; wait'\n"
        "    model = cr.CommandModel(['sh', '-c', solver, 'sh', '{{ x0 }}'], folder='runs')\n"
        f"    pool = support.process_pool(1) if {pooled} else None\n"
        "    cr.sample(cr.Problem(model, cr.Uniform([0], [1])), 1, executor=pool)\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, env=environment) as script:
        while not (tmp_path / "pids").exists():
            assert script.poll() is None
            time.sleep(0.05)
        time.sleep(0.5)
        children = psutil.Process(script.pid).children()
        solvers = [psutil.Process(int(pid)) for pid in (tmp_path / "pids").read_text().split()]
        script.send_signal(number)

    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(600):
        time.sleep(0.05 * any(map(alive, solvers)))
    left = list(filter(alive, solvers))
    for process in filter(alive, children + left):
        process.kill()
    assert not left


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and not path.parts[1].startswith("store"))
    return {path: path.read_bytes() for path in paths}


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text("def f(x):\n    return x.sin().cumsum(1)\n")
    Path("c.yaml").write_text(
        "problem: {model: 'model.py:f'}\nprior: {low: [0, 0], high: [1, 1]}\nlearn: {budget: 45}\n"
        "sample: {n: 30}\naudit: {n: 20}\nfit: {network: kernel, progress: false, stability: false}\n"
    )
    return ["run", "c.yaml", "--out", "run"]


STAGES = ["--reduce.r=2", "--reduce.s=2"]


@pytest.mark.parametrize(("route", "slip"), [([], "--learn.tol=-1"), (STAGES, "--fit.steps=5")])
def test_a_refused_command_changes_nothing_and_overwrite_replaces_all(route, slip, project):
    assert main([*project, *route]) == 0
    Path("run/notes.txt").write_text("mine")
    before = contents(Path("run"))
    for more in (["--overwrite", slip], ["--seed=1"]):
        assert main([*project, *route, *more]) == 2
        assert contents(Path("run")) == before
    Path("model.py").write_text("def f(x):\n    return 10 * x.sin().cumsum(1)\n")
    assert main([*project, *route, "--overwrite", "--problem.model=./model.py:f", "--seed=1"]) == 0
    after = contents(Path("run"))
    assert after.keys() == before.keys() and Path("run/store.old-1").exists()
    assert after[Path("run/surrogate.safetensors")] != before[Path("run/surrogate.safetensors")]


@pytest.mark.parametrize("route", [[], STAGES])
def test_a_signal_during_the_report_resumes(route, project, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("coupledrom.reporting.page.render_page", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert main([*project, *route]) == 143
    config = Path("run/config.yaml").read_bytes()
    assert main([*project, *route, "--seed=1"]) == 2
    assert Path("run/config.yaml").read_bytes() == config
    assert main([*project, *route]) == 0
    assert Path("run/report.html").exists()
    assert main([*project, *route]) == 2


class Stores(RuleBasedStateMachine):
    """Runs, failures, outages, kills, edits and resumes in any order, on a store of `sample` and one of `learn`."""

    def __init__(self):
        super().__init__()
        self.folder, self.lab = Path(tempfile.mkdtemp()), Lab(limit=0.8)
        self.size = {"sample": 10, "learn": 45}
        # For each store: the factor that its runs were made with, and the inputs that have given an output.
        self.factor, self.paid = {}, {"sample": set(), "learn": set()}

    def teardown(self):
        shutil.rmtree(self.folder)

    @rule(factor=st.sampled_from([1.0, 2.0]))
    def edit(self, factor):
        self.lab.factor = factor

    @rule(
        kind=st.sampled_from(["sample", "learn"]),
        more=st.sampled_from([0, 45]),
        fault=st.sampled_from([None, None, "kill_after", "down_after"]),
        after=st.integers(0, 50),
    )
    def run(self, kind, more, fault, after):
        lab, paid = self.lab, self.paid[kind]
        self.size[kind] += more
        lab.calls, lab.kill_after, lab.down_after = [], np.inf, np.inf
        if fault:
            setattr(lab, fault, after)
        stale, samples = self.factor.get(kind, lab.factor) != lab.factor, None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if kind == "sample":
                    samples = cr.sample(lab.problem(), self.size[kind], store=self.folder / kind)
                else:
                    samples = study(lab, self.folder / kind, budget=self.size[kind]).samples
        except cr.StoreMismatch:
            assert stale
        except Kill:
            assert fault == "kill_after"
        except ValueError as error:
            # Faults may have used up so much of a small budget that nothing can be learnt.
            assert fault == "down_after" or "too few runs" in str(error) or "failed at all" in str(error)
        if stale:
            assert samples is None
            return
        sound = Counter(x for x in lab.calls[: after if fault else None] if np.frombuffer(x)[0] <= lab.limit)
        # Only checks repeat a run: of the store, of noise, and one for each streak of failures.
        assert sum(count - (x not in paid) for x, count in sound.items()) <= 3 + len(lab.calls) // 20
        paid.update(sound)
        if paid:
            self.factor[kind] = lab.factor
        if samples is not None:
            assert_close(samples.y.numpy(), lab.exact(samples.x.numpy()), rtol=1e-12, atol=0)

    @invariant()
    def no_finished_run_is_lost(self):
        for kind, paid in self.paid.items():
            if paid:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    x = cr.Samples.load(self.folder / kind, BOX).x
                assert len(x) == len(paid) and {row.tobytes() for row in x.numpy()} == paid


TestStores = Stores.TestCase
TestStores.settings = settings(max_examples=15, stateful_step_count=7)
