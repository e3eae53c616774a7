"""`learn` with the options of `reduce` and `fit`, with Lightning's, and from a trained surrogate."""

import contextlib
import csv
import itertools
import signal

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from sines import Sines
from support import curved, gaussian, randn, zeros
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_learn import KERNEL, SHORT, Counted, truth
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

import coupledrom as cr
from coupledrom._random import seeded_torch
from coupledrom.learning import setting

PROBLEM = cr.Problem(curved, gaussian(6))
GATED = SHORT | {"network": "gated"}


def kinks(x):
    return x.abs().sum(1, True)


def kinked(n, seed=0):
    x = randn(n, 4, seed=seed)
    return cr.Samples(x, kinks(x), prior=cr.Gaussian(zeros(4), 1.0))


@contextlib.contextmanager
def at_every_step(action):
    """Call `action` with the number of each step of any optimiser."""
    steps, before = itertools.count(1), signal.signal(signal.SIGINT, signal.default_int_handler)
    with register_optimizer_step_post_hook(lambda *_: action(next(steps))):
        yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(("method", "product_cost"), [("auto", 2.0), ("coupled", 0.1)])
def test_the_reduction_is_the_methods_and_its_bounds_are_measured(method, product_cost):
    sines = Sines()
    study = cr.learn(sines.problem, budget=400, r=4, s=4, method=method, product_cost=product_cost, **KERNEL)
    found, bounds = study.reduction, study.reduction.bounds
    exact, best = sines.bounds(found.U, found.V), cr.reduce(cr.sample(sines.problem, 400), 4, 4, found.method)
    assert (found.r, found.s, found.method) == (4, 4, "sharp" if method == "auto" else method)
    assert len(found.history) and len(found.input_spectrum) and len(found.output_spectrum)
    assert "fitted model's Jacobians" in str(study)
    assert exact["error"] < 1.3 * sines.bounds(best.U, best.V)["error"]
    assert not bounds.estimated
    assert abs(bounds.sharp - exact["sharp"]) < 3 * bounds.sharp_stderr


def test_towards_a_tolerance_the_ranks_are_about_the_least_that_allow_it():
    sines = Sines(decay=0.5)
    study, samples = cr.learn(sines.problem, 0.3, **KERNEL), cr.sample(sines.problem, 400)
    least = cr.reduce(samples, tol=0.1)
    assert study.met and truth(study, sines.problem) < 0.3
    assert study.reduction.r <= least.r + 2 and study.reduction.s <= least.s + 1


def test_the_products_that_were_paid_for_serve_a_later_reduction():
    solver = Counted()
    study = cr.learn(solver.problem, budget=120, **KERNEL)
    work, reduction = (solver.runs, solver.products), cr.reduce(study.samples, 3, 3)
    assert (solver.runs, solver.products) == work
    ridges = torch.from_numpy(solver.W)
    assert (ridges - ridges @ reduction.U @ reduction.U.T).norm() < 0.01 * ridges.norm()
    assert reduction.bounds.available


def test_with_a_goal_tol_is_about_the_goal_alone():
    problem = cr.Problem(lambda x: torch.cat([x[:, :1].sin(), (9 * x[:, 1:]).sin()], 1), cr.Gaussian(zeros(5), 1.0))
    study, x = cr.learn(problem, 0.05, 500, output_goal=[0], **KERNEL), randn(2000, 5)
    assert study.met and study.reduction.s == 1
    assert (study.surrogate(x)[:, 0] - x[:, 0].sin()).square().mean().sqrt() < 0.05 * x[:, 0].sin().std()
    assert study.surrogate.report.error > 0.5


def test_ranks_keep_it_between_the_bases():
    problem = cr.Problem(lambda x: x.tanh(), cr.Gaussian.matern_field(zeros(32), 0.2))
    study = cr.learn(problem, budget=60, r=3, s=2, **SHORT)
    y = study.surrogate(problem.prior.sample(50))
    assert torch.linalg.matrix_rank(y - y.mean(0), rtol=1e-5) == 2
    assert "raise r and s" in study.message


def test_a_network_of_ones_own_is_trained_and_resumed(tmp_path):
    with seeded_torch(0, "weights"):
        network = nn.Sequential(nn.Linear(3, 32), nn.SiLU(), nn.Linear(32, 4))
    options, before = {"network": network, "r": 3, "s": 4, "store": tmp_path, **SHORT}, network[0].weight.clone()
    cr.learn(PROBLEM, budget=60, **options)
    study = cr.learn(PROBLEM, budget=150, **options | {"steps": 300})
    assert isinstance(study.surrogate.network, nn.Sequential) and len(study.rounds) > 1
    assert truth(study, PROBLEM) < study.surrogate.report.linear_error / 2
    assert torch.equal(network[0].weight, before)


def test_a_field_network_of_ones_own_is_trained():
    problem = cr.Problem(lambda x: x.roll(1, 1) - x, cr.Gaussian(zeros(24), 1.0))
    with seeded_torch(0, "weights"):
        network = cr.FieldNetwork(nn.Conv1d(1, 1, 3, padding=1, padding_mode="circular"))
    study = cr.learn(problem, budget=60, network=network, steps=600, progress=False)
    assert study.rounds[-1].network == "operator"
    assert truth(study, problem) < 0.3


@pytest.mark.parametrize("options", [KERNEL, GATED], ids=["kernel", "gated"])
def test_a_study_is_one_run_in_the_users_logger_and_in_its_folder(options, tmp_path):
    logger = TensorBoardLogger(tmp_path / "board")
    options = options | {"out": tmp_path / "out", "trainer_options": {"logger": logger}}
    study = cr.learn(PROBLEM, budget=150, **options)
    events = EventAccumulator(logger.log_dir).Reload()
    with (tmp_path / "out/logs/metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    names = ["val/error", "bound/lower", "bound/sharp", "bound/upper", "share/fit", "rank/r", "rank/s", "cost"]
    for name in [*names, "audit/error", "audit/error_upper", *["train/loss"] * (options["network"] == "gated")]:
        steps, values = zip(*((one.step, one.value) for one in events.Scalars(name)), strict=True)
        assert list(steps) == sorted(steps)
        assert [float(row[name]) for row in rows if row[name]][-1] == pytest.approx(values[-1], rel=1e-5)
    audits = [one.value for one in events.Scalars("audit/error")]
    assert audits == pytest.approx([one.error for one in study.rounds])
    assert events.Scalars("cost")[-1].value == study.cost
    assert events.Scalars("bound/sharp")[-1].value == pytest.approx(study.reduction.bounds.relative("sharp"))


def test_callbacks_see_the_main_trainings_and_early_stopping_starts_afresh_in_each():
    class Lengths(Callback, list):
        def on_train_end(self, trainer, module):
            self.append(trainer.current_epoch)

    # No epoch gains this much, so each training stops after three.
    lengths, stopping = Lengths(), EarlyStopping("val/error", min_delta=10, patience=2)
    options = {"network": "gated", "steps": 400, "trainer_options": {"callbacks": [lengths, stopping]}}
    # A tolerance that is out of reach makes the last training a long one.
    with pytest.warns(cr.ReliabilityWarning, match="not met"):
        cr.learn(PROBLEM, 0.001, 200, progress=False, **options)
    assert len(lengths) > 1 and set(lengths) <= {2, 3} and lengths[-1] == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"r": 13}, "With 12 inputs, r"),
        ({"method": "best"}, "method"),
        ({"network": nn.Linear(2, 2)}, "give r and s"),
        ({"network": nn.Linear(2, 2), "r": 3, "s": 2}, r"map \(n, 3\) to \(n, 2\)"),
        ({"max_time": 0}, "max_time"),
        ({"start": 3}, "start must be a surrogate"),
        ({"trainer_options": {"max_epochs": 3}}, "cannot set max_epochs"),
        ({"trainer_options": {"loger": None}}, "loger"),
        ({"trainer_options": {"logger": "csv"}}, "must be a Lightning Logger"),
        ({"trainer_options": {"accelerator": "abacus"}}, "abacus"),
    ],
)
def test_bad_options_cost_no_run(arguments, message):
    solver = Counted()
    with pytest.raises(ValueError, match=message):
        cr.learn(solver.problem, budget=100, **arguments)
    assert solver.runs == 0


@pytest.mark.parametrize("options", [KERNEL, GATED | {"steps": 400}], ids=["kernel", "gated"])
def test_a_start_keeps_what_it_knew_when_a_few_runs_are_added(options, tmp_path):
    old, few, fresh = cr.learn(kinked(200), **options).surrogate, kinked(20, 1), kinked(2000, 2)
    old.save(tmp_path / "old")
    warm, cold = (cr.learn(few, start=start, **options).surrogate for start in (tmp_path / "old", None))
    assert warm.relative_error(fresh) < min(1.3 * old.relative_error(fresh), cold.relative_error(fresh) / 2)
    assert warm.relative_error(fresh) < 1.2 * warm.report.error_upper
    with pytest.raises(ValueError, match="200 of these samples built the surrogate"):
        warm.calibrate(kinked(200))


def test_a_start_helps_under_a_shifted_prior():
    def problem(mean):
        return cr.Problem(kinks, cr.Gaussian(zeros(4) + mean, 1.0))

    old = cr.learn(kinked(200), **GATED | {"steps": 400}).surrogate
    warm, cold = (cr.learn(problem(0.5), budget=70, start=start, **GATED) for start in (old, None))
    assert truth(warm, problem(0.5)) < truth(cold, problem(0.5)) / 2


def test_a_start_that_has_seen_the_runs_is_not_trusted_on_them():
    old = cr.learn(kinked(20), **KERNEL).surrogate
    with pytest.warns(cr.ReliabilityWarning, match="stated error is too low"):
        cr.learn(kinked(20), start=old, **KERNEL)


@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
@pytest.mark.parametrize("live", [False, True])
def test_max_time_returns_the_best_so_far(live, monkeypatch):
    # Time passes only with the optimiser's steps, so the outcome is the same on any machine.
    now = [0.0]
    monkeypatch.setattr(setting.Clock, "left", lambda clock: clock.seconds - now[0])
    source = cr.Problem(kinks, kinked(2).prior) if live else kinked(200)
    with at_every_step(lambda step: now.__setitem__(0, 1000.0 * step)):
        study = cr.learn(source, 1e-4, network="gated", max_time=100_000, progress=False)
    assert study.stopped == "time" and "max_time" in study.message
    assert study.surrogate.relative_error(kinked(1000, 2)) < min(0.8, 1.2 * study.surrogate.report.error_upper)


@pytest.mark.parametrize("live", [False, True])
def test_ctrl_c_in_the_first_main_training_returns_the_best_so_far(live):
    problem = cr.Problem(kinks, kinked(2).prior)
    source, options = (problem, {"budget": 100}) if live else (kinked(200), {})
    interrupting = at_every_step(lambda step: step == 400 and signal.raise_signal(signal.SIGINT))
    with interrupting, pytest.warns(cr.ReliabilityWarning, match="Interrupted"):
        study = cr.learn(source, network="gated", steps=3000, progress=False, **options)
    assert study.stopped == "interrupted"
    assert truth(study, problem) < min(0.5, 1.2 * study.surrogate.report.error_upper)


@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
def test_the_message_says_when_training_was_the_limit():
    message = cr.learn(kinked(200), network="gated", steps=8, progress=False).message
    assert "Training, not data, was the limit" in message and "best that these" not in message
