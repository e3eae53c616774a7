import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import coupledrom as cr
from coupledrom.learning.told import is_rounded

PRIOR = cr.Uniform([0.0, 1000.0, 1e-7], [1.0, 1100.0, 3e-7], names=["a", "b", "c"])
QUICK = {"network": "kernel", "output_norm": "standardize", "progress": False}


def model(x):
    a, b, c = x[:, 0], (x[:, 1] - 1000) / 100, x[:, 2] * 1e7
    return torch.stack([torch.sin(3 * a) + b * c, a * b], 1)


def jacobians(x):
    return torch.vmap(torch.func.jacrev(lambda row: model(row[None])[0]))(x)


def true_error(surrogate):
    x = PRIOR.sample(2000, 99)
    return float((surrogate(x) - model(x)).norm() / (model(x) - model(x).mean(0)).norm())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def learner(tmp_path):
    return cr.Learner(PRIOR, tmp_path / "study", 24, 8, **QUICK)


@pytest.mark.parametrize(("budget", "batch"), [(24, 8), (14, None), (120, 20)])
def test_ask_and_tell_is_the_study_of_learn_in_any_order_and_in_parts(tmp_path, budget, batch):
    sizes, stream = [], np.random.default_rng(0)

    def fresh():
        return cr.Learner(PRIOR, store=tmp_path, budget=budget, batch=batch, seed=3, **QUICK)

    while runs := fresh().ask():
        sizes.append(len(runs))
        for part in np.array_split(stream.permutation(len(runs)), 2):
            assert set(runs.ids[part]) <= set(fresh().ask().ids)
            fresh().tell(runs.ids[part], model(runs.x[part]))
    told, driven = fresh().study, cr.learn(cr.Problem(model, PRIOR), budget=budget, batch=batch, seed=3, **QUICK)
    assert sizes == [batch] * len(sizes) or batch is None
    assert told.cost == driven.cost == sum(sizes) == budget
    assert torch.equal(told.samples.x, driven.samples.x)
    assert told.surrogate.report.error == pytest.approx(driven.surrogate.report.error, rel=1e-4)
    assert true_error(told.surrogate) == pytest.approx(true_error(driven.surrogate), rel=1e-4)
    assert told.surrogate.report.method == ("audit" if budget > 100 else "cross-validation")


STEP = """
import os, signal, sys
sys.path.insert(0, {tests!r})
import coupledrom as cr
from test_learner import PRIOR, QUICK, model
learner = cr.Learner(PRIOR, {store!r}, 12, 6, **QUICK)
runs = learner.ask()
learner.tell(runs.ids[:4], model(runs.x[:4]))
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(os.name != "posix", reason="It takes SIGKILL.")
def test_a_process_that_is_killed_loses_nothing(tmp_path):
    learner = cr.Learner(PRIOR, tmp_path, 12, 6, **QUICK)
    for _ in range(2):
        code = STEP.format(tests=os.path.dirname(__file__), store=str(tmp_path))  # noqa: PTH120
        assert subprocess.run([sys.executable, "-c", code], check=False).returncode == -signal.SIGKILL
        runs = learner.ask()
        assert len(runs) == 2
        learner.tell(runs.ids, model(runs.x))
    driven = cr.learn(cr.Problem(model, PRIOR), budget=12, batch=6, **QUICK)
    assert learner.ask() is None
    assert torch.equal(learner.study.samples.x, driven.samples.x)


def test_pending_runs_are_asked_again_and_cost_nothing(learner):
    first, again = learner.ask(), learner.ask()
    assert first.ids.tolist() == again.ids.tolist() == list(range(1, 9))
    assert torch.equal(first.x, again.x)
    assert list(first.to_dataframe()) == ["id", "a", "b", "c"]
    with pytest.raises(ValueError, match="no surrogate yet"):
        _ = learner.study
    learner.tell(first.ids, model(first.x))
    assert learner.pending is None
    assert learner.ask().ids.tolist() == list(range(9, 17))
    assert (learner.study.cost, learner.study.stopped) == (8, "waiting")


def test_contradictions_are_refused_and_change_nothing(learner, tmp_path):
    runs = learner.ask()
    y = model(runs.x)
    learner.tell(runs.ids[:3], y[:3])
    before, moved = contents(tmp_path), runs.x.clone()
    moved[5, 1] += 0.3
    for arguments, x, words in [
        ((runs.ids[::-1].copy(), y), None, "Run 3 has been told before, with other outputs"),
        ((runs.ids[[4, 0]], y[[4, 0]] * torch.tensor([[1.0], [torch.nan]])), None, "Run 1 .* with a result"),
        (([4, 77], y[3:5]), None, "No run has the id 77"),
        (([4, 4], y[3:5]), None, "Run 4 has been told before"),
        (([4, "five"], y[3:5]), None, "No run has the id 'five'"),
        ((runs.ids, y), moved, "Run 6 was asked for with b ="),
        ((runs.ids, y[:5]), None, "8 ids, but y has 5 rows"),
        ((runs.ids[3:], y[3:, :1]), None, r"shape \(1,\), but earlier ones had \(2,\)"),
        ((None, y), None, "Give the ids"),
    ]:
        with pytest.raises(ValueError, match=words):
            learner.tell(*arguments, x=x)
    learner.tell(runs.ids[:3], y[:3].float())
    assert contents(tmp_path) == before


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats(1, 10), st.integers(-12, 12), st.integers(3, 15))
def test_a_spreadsheets_rounding_passes_and_a_slip_in_its_digits_does_not(mantissa, exponent, digits):
    exact = torch.tensor(mantissa * 10.0**exponent, dtype=torch.float64)
    assert is_rounded(exact.new_tensor(float(f"{exact:.{digits - 1}e}")), exact, exact)
    assert not is_rounded(exact.new_tensor(float(f"{exact * 1.03:.{digits - 1}e}")), exact, exact)


def test_a_table_is_matched_by_name_and_rounded_inputs_find_their_runs(learner):
    runs = learner.ask()
    table = runs.to_dataframe().assign(lift=model(runs.x)[:, 0].numpy(), drag=model(runs.x)[:, 1].numpy())
    learner.tell(table["id"][:4], table[["lift", "drag"]][:4], x=table[:4])
    rest = table[4:].rename(columns=str.upper).map(lambda one: float(f"{one:.5e}"))
    learner.tell(None, rest[["DRAG", "LIFT"]], x=rest[["C", "A", "B"]])
    samples = learner.study.samples
    assert samples.output_names == ("lift", "drag")
    assert torch.equal(samples.x, runs.x)
    assert torch.allclose(samples.y, model(runs.x), atol=1e-4)


@pytest.mark.filterwarnings("ignore:The model failed on 1 of")
def test_it_goes_on_without_missing_runs_and_takes_them_late(learner):
    runs, sizes = learner.ask(), []
    learner.tell(runs.ids[:6], [*model(runs.x[:5]), None])
    learner.skip()
    while later := learner.ask():
        sizes.append(len(later))
        learner.tell(later.ids, model(later.x))
    study = learner.study
    assert (sizes, study.cost, len(study.samples), len(study.samples.failed)) == ([8, 8], 22, 21, 1)
    learner.tell(runs.ids[6], model(runs.x[6:7])[0])
    assert learner.ask() is None
    assert (learner.study.cost, learner.study.rounds[-1].n) == (23, 22)


def test_failures_of_a_first_wave_stay_told(learner):
    runs = learner.ask()
    learner.tell(runs.ids[:7], torch.full((7,), torch.nan))
    assert learner.ask().ids.tolist() == [8]
    learner.tell([8], [None])
    assert learner.ask().ids.tolist() == list(range(9, 17))


def test_earlier_work_is_free_and_lowers_the_error(tmp_path):
    errors = []
    for count in (0, 30):
        learner = cr.Learner(PRIOR, tmp_path / str(count), 10, 10, **QUICK)
        for _ in range(2 if count else 0):
            learner.tell(None, model(x := PRIOR.sample(count, 5)), x=x)
        runs = learner.ask()
        learner.tell(runs.ids, model(runs.x))
        assert (learner.study.cost, len(learner.study.samples)) == (10, 10 + count)
        errors.append(true_error(learner.study.surrogate))
    assert errors[1] < errors[0] / 3


def test_runs_that_come_after_an_audited_study_has_ended_are_learnt(tmp_path):
    learner = cr.Learner(PRIOR, tmp_path, 100, 50, **QUICK)
    while runs := learner.ask():
        learner.tell(runs.ids, model(runs.x))
    learner.tell(None, model(x := PRIOR.sample(10, 5)), x=x)
    assert learner.ask() is None
    study = learner.study
    assert study.cost == 100 and study.surrogate.has_seen(study.samples).all()
    assert true_error(study.surrogate) < 2 * study.surrogate.report.error_upper


def test_gradients_lower_the_error_and_may_come_later(tmp_path):
    errors = []
    for with_gradients in (False, True):
        learner = cr.Learner(PRIOR, tmp_path / str(with_gradients), 12, 12, **QUICK)
        runs = learner.ask()
        learner.tell(runs.ids, model(runs.x))
        learner.tell(runs.ids, model(runs.x), jacobians(runs.x) if with_gradients else None)
        errors.append(true_error(learner.study.surrogate))
    assert errors[1] < errors[0] / 3
    with pytest.raises(ValueError, match="with other gradients"):
        learner.tell(runs.ids, model(runs.x), 2 * jacobians(runs.x))


def test_parts_go_out_and_come_back_by_name(tmp_path):
    prior = cr.Joint({"depth": stats.norm(1, 0.1), "wood": cr.Choice(["oak", "ash"])})

    def solve(x):
        stiffness = np.where(np.asarray(x["wood"]) == "oak", 2.0, 1.0) * np.asarray(x["depth"]) ** 3
        return {"shape": np.outer(1 / stiffness, [1.0, 2.0, 3.0]), "mass": np.asarray(x["depth"])}

    learner = cr.Learner(prior, budget=16, batch=8, out=tmp_path, **QUICK)
    while runs := learner.ask():
        learner.tell(runs.ids, solve(runs.x), x=pd.DataFrame(runs.to_dataframe()))
    x = {"depth": [0.95, 1.05], "wood": ["ash", "oak"]}
    assert np.allclose(cr.load(tmp_path / "surrogate.safetensors")(x)["shape"], solve(x)["shape"], rtol=0.05)
    assert (tmp_path / "report.html").exists()


def test_another_prior_or_seed_is_refused(learner, tmp_path):
    learner.ask()
    with pytest.raises(cr.StoreMismatch, match="another prior"):
        cr.Learner(cr.Uniform([0.0] * 3, 1.0), tmp_path / "study", 24, 8)
    with pytest.raises(cr.StoreMismatch, match="seed=0"):
        cr.Learner(PRIOR, tmp_path / "study", 24, 8, seed=1).ask()
