"""A study under crashes, Ctrl-C, executors and torchrun."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from support import curved, gaussian, process_pool, python, torchrun
from torch.testing import assert_close
from workloads import STUDY, cumulative

import coupledrom as cr
from coupledrom.learning.simulator import Simulator

KERNEL = {"network": "kernel", "progress": False}


@pytest.fixture(scope="module")
def unbroken():
    return cr.learn(cumulative(6), **STUDY)


def assert_same(study, other):
    assert_close(study.samples.x, other.samples.x, atol=1e-3, rtol=0)
    assert study.surrogate.report.error == pytest.approx(other.surrogate.report.error, rel=0.02)


def test_kill_9_leaves_the_best_surrogate_and_the_same_call_goes_on(unbroken, tmp_path):
    script = (
        "import coupledrom as cr, workloads as w; w.kill_after('values', 90); "
        "cr.learn(w.cumulative(6), out='.', **w.STUDY)"
    )
    assert python("-c", script, cwd=tmp_path, check=False).returncode == -signal.SIGKILL
    assert cr.load(tmp_path / "surrogate.safetensors").report.error == pytest.approx(unbroken.rounds[0].error, rel=0.02)
    assert json.loads((tmp_path / "metrics.json").read_text())["study"]["stopped"] == "interrupted"
    resumed = cr.learn(cumulative(6), out=tmp_path, **STUDY)
    assert resumed.cost <= STUDY["budget"]
    # The run in flight is lost, and one is repeated as a check.
    assert len(unbroken.samples) - 3 <= len(resumed.samples) < len(unbroken.samples)
    fresh = cr.sample(cumulative(6), 1000, 9)
    assert resumed.surrogate.relative_error(fresh) < 1.2 * unbroken.surrogate.relative_error(fresh)


@pytest.mark.parametrize("during", ["runs", "training"])
def test_ctrl_c_returns_the_best_surrogate_so_far(during, monkeypatch):
    calls = []

    def interrupt():
        if len(calls) > 80:
            signal.raise_signal(signal.SIGINT)

    def solve(x):
        calls.append(x)
        if during == "runs":
            interrupt()
        return np.sin(x)

    if during == "training":
        monkeypatch.setattr(cr.SurrogateModule, "on_train_batch_end", lambda *_: interrupt(), raising=False)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.warns(cr.ReliabilityWarning, match="Interrupted at a cost of"):
        study = cr.learn(cr.Problem(cr.SolverModel(solve), gaussian(3)), **STUDY)
    assert (study.stopped, len(study.rounds), study.cost) == ("interrupted", 1, len(calls))
    assert len(study.samples) >= len(calls) - 3
    assert study.surrogate.report.error == study.rounds[0].error
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_finished_study_costs_nothing_more_and_a_higher_budget_extends_it(tmp_path):
    problem = cr.Problem(curved, gaussian(6))
    first, again, more = (cr.learn(problem, budget=budget, store=tmp_path, **KERNEL) for budget in (80, 80, 250))
    assert (again.rounds, again.cost) == (first.rounds, first.cost)
    assert torch.equal(again.surrogate(first.samples.x), first.surrogate(first.samples.x))
    assert more.rounds[: len(first.rounds)] == first.rounds
    assert torch.equal(more.samples.x[: len(first.samples)], first.samples.x)
    assert more.cost == 250 and more.rounds[-1].error < first.rounds[-1].error / 2
    for other, options, message in [
        (problem, {"seed": 1}, "seed=0, not 1"),
        (cr.Problem(curved, gaussian(6, 1)), {}, "another prior"),
        (cr.Problem(lambda x: 1.01 * curved(x), problem.prior), {}, "model has changed"),
    ]:
        with pytest.raises(cr.StoreMismatch, match=message):
            cr.learn(other, budget=400, store=tmp_path, **options, **KERNEL)


def test_runs_that_sample_has_stored_are_used(tmp_path):
    problem = cr.Problem(curved, gaussian(6))
    earlier = cr.sample(problem, 150, store=tmp_path)
    study = cr.learn(problem, budget=60, store=tmp_path, **KERNEL)
    assert torch.equal(study.samples.x[:150], earlier.x)
    assert study.rounds[-1].error < cr.learn(problem, budget=60, **KERNEL).rounds[-1].error / 2


@pytest.mark.parametrize("make", [partial(ThreadPoolExecutor, 3), process_pool])
@pytest.mark.slow_for("process_pool")
def test_executors_give_the_serial_study_in_the_same_waves(make, monkeypatch):
    with make() as executor:
        study = cr.learn(cumulative(6), executor=executor, **STUDY)
    monkeypatch.setattr(cr.Model, "workers", executor._max_workers)
    serial = cr.learn(cumulative(6), **STUDY)
    assert study.counts == serial.counts and study.cost == STUDY["budget"]
    assert_same(study, serial)


def test_the_order_in_which_runs_finish_does_not_change_the_study(monkeypatch):
    monkeypatch.setattr(cr.Model, "workers", 7)
    options, run = {"budget": 120, "product_cost": 0.05} | KERNEL, Simulator.run
    forwards = cr.learn(cumulative(6), **options)
    monkeypatch.setattr(Simulator, "run", lambda *arguments: reversed(list(run(*arguments))))
    assert torch.equal(cr.learn(cumulative(6), **options).samples.x, forwards.samples.x)


def test_torchrun_gives_every_rank_the_serial_study(unbroken, tmp_path):
    (tmp_path / "study.py").write_text(
        "import os, torch, coupledrom as cr, workloads as w\n"
        "study = cr.learn(w.cumulative(6), out='run', **w.STUDY)\n"
        "torch.save([study.cost, study.samples.x, study.surrogate(study.samples.x)], os.environ['RANK'])\n"
    )
    torchrun("study.py", cwd=tmp_path)
    for rank in "01":
        cost, x, predicted = torch.load(tmp_path / rank)
        assert cost == unbroken.cost
        assert_close((x, predicted), (unbroken.samples.x, unbroken.surrogate(x)), atol=1e-3, rtol=0)
    assert (tmp_path / "run/report.html").exists()
