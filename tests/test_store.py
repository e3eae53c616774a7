"""Nothing is lost in a crash, and the work may be spread over processes."""

import json
import os
import signal
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from support import ROOT, curved, gaussian, process_pool, python, torchrun, zeros
from torch.testing import assert_close
from workloads import cumulative, dying

import coupledrom as cr


def reduction(problem, n=20, **options):
    return cr.reduce(cr.sample(problem, n, **options), 2, 2, strategy="core")


def test_a_finished_store_is_reused_and_extended(tmp_path):
    first, again = (reduction(cumulative(), store=tmp_path) for _ in range(2))
    assert torch.equal(first.U, again.U)
    assert first.bounds == again.bounds
    assert again.counts == cr.Counts(values=2, vjps=1)  # The checks that the model is the same.
    more = cr.sample(cumulative(), 30, store=tmp_path)
    assert more.counts.values == 11
    assert torch.equal(more.y, cr.sample(cumulative(), 30).y)
    assert torch.equal(cr.sample(cumulative(), 5, store=tmp_path).y, more.y[:5])
    assert torch.equal(cr.Samples.load(tmp_path, more.prior).y, more.y)


@pytest.mark.parametrize(("stage", "after"), [("values", 12), ("adjoint", 150)])
def test_resume_after_kill(tmp_path, stage, after):
    samples = f"cr.sample(workloads.cumulative(), 20, store={str(tmp_path)!r})"
    code = f"import coupledrom as cr; cr.reduce({samples}, 2, 2, strategy='core')"
    killed = python("-c", f"import workloads; workloads.kill_after({stage!r}, {after}); {code}", check=False)
    assert killed.returncode == -signal.SIGKILL
    resumed, whole = reduction(cumulative(), store=tmp_path), reduction(cumulative())
    assert resumed.bounds.upper == pytest.approx(whole.bounds.upper, rel=1e-9)
    if stage == "values":
        assert resumed.counts.values <= 20 - after + 3
    else:
        assert resumed.counts.values == 2
        assert resumed.counts.vjps <= whole.counts.vjps - after + 20


def test_resume_after_a_full_disk(tmp_path, monkeypatch):
    fsync, room = os.fsync, iter(range(9))

    def filling(descriptor):
        if next(room, None) is None:
            raise OSError(28, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        with pytest.raises(OSError, match="Make room, and the same call resumes"):
            cr.sample(cumulative(), 20, store=tmp_path)
    assert not list(tmp_path.rglob("*partial*"))
    assert cr.sample(cumulative(), 20, store=tmp_path).counts.values == 20 - 8 + 1


def test_a_damaged_chunk_is_computed_again(tmp_path):
    expected = cr.sample(cumulative(), 5, store=tmp_path).y
    chunk = sorted((tmp_path / "values").iterdir())[2]
    chunk.write_bytes(chunk.read_bytes()[:-3] + b"abc")
    with pytest.warns(cr.ReliabilityWarning, match="damaged"):
        assert torch.equal(cr.sample(cumulative(), 5, store=tmp_path).y, expected)


def test_a_store_is_never_served_for_something_else(tmp_path):
    prior = gaussian(6)
    cr.sample(cr.Problem(curved, prior), 10, store=tmp_path)
    for problem, options, message in [
        (cr.Problem(curved, prior), {"seed": 1}, "seed=0, not 1"),
        (cr.Problem(curved, prior), {"method": "sobol"}, "method='random'"),
        (cr.Problem(curved, gaussian(6, 1)), {}, "another prior"),
        (cr.Problem(lambda x: 1.001 * curved(x), prior), {}, "model has changed"),
    ]:
        with pytest.raises(ValueError, match=message):
            cr.sample(problem, 10, store=tmp_path, **options)
    with pytest.warns(cr.ReliabilityWarning, match="code or constants have changed"):
        cr.sample(cr.Problem(lambda x: curved(x).clamp(max=99), prior), 10, store=tmp_path)
    with pytest.raises(ValueError, match="other data"):
        cr.sample(cr.Problem(curved, prior), 10, store=tmp_path / "values")


def test_changed_derivatives_are_noticed(tmp_path):
    def problem(factor):
        return cr.Problem(cr.SolverModel(np.sin, adjoint=lambda x, v: factor * np.cos(x) * v), gaussian(3))

    cr.reduce(cr.sample(problem(1.005), 10, store=tmp_path), 1, 1)
    with pytest.warns(cr.ReliabilityWarning), pytest.raises(ValueError, match="derivatives differ"):
        cr.reduce(cr.sample(problem(1.0), 10, store=tmp_path), 1, 1)


def test_a_model_that_changes_after_sampling_is_noticed():
    scale = [1.0]
    samples = cr.sample(cr.Problem(lambda x: scale[0] * curved(x), gaussian(6)), 20)
    scale[0] = 2.0
    with pytest.raises(ValueError, match="changed since the samples"):
        cr.reduce(samples, 2, 2)


def dask_executor():
    from dask.distributed import Client

    client = Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    executor = client.get_executor()
    executor.shutdown = lambda wait: client.shutdown()
    return executor


@pytest.mark.parametrize("make", [partial(ThreadPoolExecutor, 3), process_pool, dask_executor])
@pytest.mark.slow_for("dask_executor")
def test_executors_give_the_serial_result(make):
    with make() as executor:
        for problem in (cumulative(), cr.Problem(curved, gaussian(6))):
            spread, serial = reduction(problem, 10, executor=executor), reduction(problem, 10)
            assert_close(spread.U, serial.U)
            assert spread.bounds.upper == pytest.approx(serial.bounds.upper, rel=1e-9)


def test_resume_after_a_dead_worker(tmp_path):
    prior = cr.Gaussian(zeros(3), 1)
    problem = cr.Problem(cr.SolverModel(partial(dying, float(prior.sample(9)[8, 0]), tmp_path / "died")), prior)
    with process_pool(1) as pool, pytest.raises(BrokenExecutor, match="same call resumes"):
        cr.sample(problem, 12, store=tmp_path / "store", executor=pool)
    resumed = cr.sample(problem, 12, store=tmp_path / "store")
    assert resumed.counts.values == 12 - 8 + 1
    assert_close(resumed.y, resumed.x.sin())


def test_torchrun_gives_the_same_numbers_and_trains_with_ddp(tmp_path):
    script = ROOT / "tests/workloads.py"
    torchrun(script, tmp_path / "two")
    python(script, tmp_path / "one")
    one, first, second = (
        json.loads((tmp_path / name).read_text()) for name in ("one/0.json", "two/0.json", "two/1.json")
    )
    assert first == second
    assert first["numbers"] == pytest.approx(one["numbers"], rel=1e-6)
    assert first["own_vjps"] == pytest.approx(one["own_vjps"] / 2, rel=0.05)
    assert first["audit"] == [pytest.approx(1, rel=0.3), 100]
    assert first["error"] < 2 * one["error"] < 0.1
    assert all(two < 1.5 * alone < 0.8 for two, alone in zip(first["decoders"], one["decoders"], strict=True))
