import functools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import workloads
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import affine, beam_prior, beams, randn, surrogate_of, torchrun
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.analysis.statistics.estimators import Control

propagate = functools.partial(cr.propagate, progress=False)
PRIOR = cr.Gaussian(torch.zeros(3, dtype=torch.float64), 1.0)


def skewed(x):
    """A normal output and a log-normal one."""
    return torch.column_stack([2 * x[:, 0] + x[:, 1] + 5, (0.6 * x[:, 0] + 0.8 * x[:, 2]).exp()])


TRUE = stats.norm(5, math.sqrt(5)), stats.lognorm(1.0)
TRUTH = {
    "mean": torch.tensor([one.mean() for one in TRUE]),
    "std": torch.tensor([one.std() for one in TRUE]),
    "quantiles": torch.tensor(np.array([one.ppf([0.1, 0.9]) for one in TRUE])).T,
}


@functools.cache
def linear_surrogate(flip=1):
    """That of `skewed`, or with its inputs flipped, of the opposite."""
    return surrogate_of(cr.Problem(lambda x: skewed(flip * x), PRIOR), 3, 2)


class Counted:
    def __init__(self, function=skewed, dies_after=math.inf):
        self.function, self.dies_after, self.calls = function, dies_after, []

    def problem(self):
        def model(x):
            if sum(self.calls) >= self.dies_after:
                raise KeyboardInterrupt
            self.calls.append(len(x))
            return self.function(x)

        simulator = type("Same", (cr.TorchModel,), {"definition": lambda _: self.function})
        return cr.Problem(simulator(model, batched=True), PRIOR)


def holds(interval, truth):
    return (interval[0] <= truth) & (truth <= interval[1])


@pytest.mark.parametrize("flip", [1, -1], ids=["poor", "backwards"])
def test_the_intervals_cover_however_poor_the_surrogate_is(flip, monkeypatch):
    monkeypatch.setattr("coupledrom.estimation.propagation.DRAWS", (2000, 5000))
    problem = cr.Problem(skewed, PRIOR)
    found = [propagate(problem, 150, linear_surrogate(flip), quantiles=[0.1, 0.9], seed=seed) for seed in range(60)]
    for name, truth in TRUTH.items():
        covered = torch.stack([holds(one.intervals[name], truth) for one in found]).double()
        assert covered.mean() >= 0.88, name
        assert covered.mean(0).min() >= 0.75, name
        assert all(holds(one.intervals[name], getattr(one, name)).all() for one in found)
    assert_close(torch.stack([one.mean for one in found]).mean(0), TRUTH["mean"], rtol=0.04, atol=0)


def test_a_surrogate_with_a_tenth_of_error_narrows_the_interval_fourfold():
    problem = cr.Problem(lambda x: x[:, :1] + 0.1 * (x[:, 1:2] ** 2 - 1) / math.sqrt(2), PRIOR)
    surrogate = surrogate_of(problem, 3, 1, n=1000)
    before = {name: one.clone() for name, one in surrogate.state_dict().items()}
    found = propagate(problem, 200, surrogate)
    assert found.cost == found.counts.values == 200
    assert found.intervals["mean"].diff(dim=0) < 2 * 1.96 / math.sqrt(200) / 4
    assert (found.intervals["quantiles"].diff(dim=0) < 0.45).all()
    assert_close(surrogate.state_dict(), before, rtol=0, atol=0, equal_nan=True)


def test_a_budget_of_zero_gives_the_surrogates_own_figures_as_unverified():
    (problem, matrix, cov), never = affine(4, 3), Counted(dies_after=0).problem().model
    found = propagate(cr.Problem(never, problem.prior), 0, surrogate_of(problem, 4, 3), quantiles=[0.5])
    assert (found.verified, found.cost) == (False, 0)
    assert "Unverified" in str(found)
    assert all(one.isnan().all() for one in found.intervals.values())
    assert_close(found.std, (matrix @ cov @ matrix.T).diagonal().sqrt(), rtol=0.02, atol=0)
    assert_close(found.quantiles[0], matrix @ problem.prior.mean + 3, rtol=0, atol=0.03 * float(found.std.max()))


@pytest.mark.parametrize(
    ("goal", "mean", "shape"),
    [
        ([1], TRUE[1].mean(), (1,)),
        (np.array([[3.0], [-2.0]]), 15 - 2 * TRUE[1].mean(), (1,)),
        (lambda y: y[:, 0] ** 2, 30.0, None),
        (lambda y: (y[0] > 5).double(), 0.5, None),
    ],
    ids=["index", "weights", "batch", "one run"],
)
def test_a_goal_is_in_the_users_own_units(goal, mean, shape):
    found = propagate(cr.Problem(skewed, PRIOR), 400, linear_surrogate(), goal, quantiles=[])
    assert found.mean.numel() == 1
    assert shape in (None, found.mean.shape)
    assert float(found.mean) == pytest.approx(mean, rel=0.1)
    assert abs(found.mean - mean) < found.intervals["mean"].diff(dim=0)


@pytest.mark.slow
def test_parts_come_by_name_and_a_surrogate_is_learnt_within_the_budget():
    problem = cr.Problem(beams, beam_prior())
    found, plain = propagate(problem, 80, quantiles=[0.5]), problem.evaluate(problem.prior.draws(20_000, 5))
    assert (found.cost, found.study.cost) == (80, 40)
    for name, values in plain.items():
        assert found.mean[name].shape == values.shape[1:]
        assert found.intervals["quantiles"][name].shape == (2, 1, *values.shape[1:])
        assert ((found.mean[name] - values.mean(0)).abs() <= found.intervals["mean"][name].diff(dim=0) + 1e-9).all()
    assert len(found.to_dataframe()) == problem.output_dim


def test_runs_that_fail_are_named_and_the_figures_are_for_the_others():
    problem = cr.Problem(lambda x: skewed(x).where(x[:, :1] < 0.5, torch.nan), PRIOR)
    x = PRIOR.draws(200_000, 9)
    truth = skewed(x[x[:, 0] < 0.5])[:, 0]
    with pytest.warns(cr.ReliabilityWarning, match=r"gave no result.*about [67]\d% of the prior"):
        found = propagate(problem, 500, linear_surrogate(), [0], quantiles=[0.5])
    for name, value in {"mean": truth.mean(), "std": truth.std(), "quantiles": truth.median()}.items():
        assert abs(getattr(found, name) - value) < found.intervals[name].diff(dim=0) < 1.0


def test_a_store_resumes_and_serves_any_goal_and_a_higher_budget(tmp_path):
    def run(model, budget, **options):
        return propagate(model.problem(), budget, linear_surrogate(), quantiles=[0.5], store=tmp_path, **options)

    cut, resumed, other, higher = Counted(dies_after=30), Counted(), Counted(), Counted()
    with pytest.raises(KeyboardInterrupt):
        run(cut, 90)
    found = run(resumed, 90)
    assert sum(cut.calls) + sum(resumed.calls) <= found.cost <= 90
    assert_close(run(other, 90, goal=[1]).mean, found.mean[1:])
    assert other.calls == [1]
    assert run(higher, 150).cost == 150
    assert sum(higher.calls) == 60
    with pytest.raises(cr.StoreMismatch, match="model has changed"):
        run(Counted(lambda x: 2 * skewed(x)), 200)


def test_waves_and_executors_give_the_same_runs():
    model, options = Counted(), {"quantiles": [0.5], "batch": 20}
    found = propagate(model.problem(), 60, linear_surrogate(), **options)
    assert model.calls == [20] * 3
    with ThreadPoolExecutor(2) as pool:
        assert_close(propagate(model.problem(), 60, linear_surrogate(), executor=pool, **options).std, found.std)


def test_a_quantile_beyond_the_runs_has_an_open_interval():
    with pytest.warns(cr.ReliabilityWarning, match="too few to bound the quantile at 0.9999"):
        found = propagate(cr.Problem(skewed, PRIOR), 50, linear_surrogate(), quantiles=[0.9999])
    assert found.intervals["quantiles"][1, 0, 1] == math.inf
    assert found.quantiles.isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"budget": 0, "surrogate": None}, "give the surrogate"),
        ({"budget": 15, "surrogate": None}, "at least 20"),
        ({"budget": 5}, "too small"),
        ({"budget": -1}, "budget"),
        ({"goal": [7]}, "goal"),
        ({"goal": lambda y: y[:, 9]}, "goal must be a torch function"),
        ({"surrogate": "file"}, "must be a coupledrom surrogate"),
    ],
)
def test_bad_arguments_are_refused_before_a_run(options, message):
    model = Counted()
    with pytest.raises(ValueError, match=message):
        propagate(model.problem(), **{"surrogate": linear_surrogate()} | options)
    assert not model.calls


def test_a_slip_in_the_goal_costs_only_the_first_round():
    model = Counted()
    with pytest.raises(ValueError, match="goal"):
        propagate(model.problem(), 96, goal=["lift"])
    assert sum(model.calls) <= 13


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 1000), st.floats(-6, 6), st.floats(-100, 100))
def test_the_figures_follow_a_change_of_units(seed, power, shift):
    free, scale, rows = randn(500, 2, seed=seed), 10**power, torch.arange(40)
    actual, weights = free[rows].exp() + randn(40, 2, seed=seed + 1), torch.full((40,), 1 / 40, dtype=torch.float64)
    first, second = (
        Control(a * (free + b), rows, a * (actual + b), weights).rescaled() for a, b in ((1, 0), (scale, shift))
    )
    assert_close(second.mean() / scale - shift, first.mean())
    assert_close(second.deviation(second.mean()) / scale, first.deviation(first.mean()))
    assert_close(second.quantiles([0.3]) / scale - shift, first.quantiles([0.3]))


@pytest.mark.slow
def test_torchrun_gives_every_rank_the_serial_figures(tmp_path):
    (tmp_path / "job.py").write_text(
        "import atexit, os, torch, coupledrom as cr, workloads as w\n"
        # A group that outlives Python's last handler can abort the process.
        "atexit.register(lambda: torch.distributed.is_initialized() and os._exit(3))\n"
        "found = cr.propagate(w.cumulative(6), 60, quantiles=[], store='store')\n"
        "torch.save([found.cost, found.mean], os.environ['RANK'])\n"
    )
    torchrun("job.py", cwd=tmp_path)
    serial = propagate(workloads.cumulative(6), 60, quantiles=[])
    for rank in "01":
        assert_close(torch.load(tmp_path / rank), [serial.cost, serial.mean], atol=1e-2, rtol=0)
