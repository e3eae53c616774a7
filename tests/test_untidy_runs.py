"""The stated error where the simulator fails in a region, runs come in groups, or outputs mark failures."""

import itertools
import json
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning import Trainer
from support import QUIET, randn, zeros

import coupledrom as cr
from coupledrom.cli import main
from coupledrom.kernels.kernel import Kernel
from coupledrom.reduction.split import held_out_rows

KERNEL = {"network": "kernel", "progress": False}
CUBE, BOX = cr.Uniform([0] * 3, [1] * 3), cr.Uniform([0] * 5, [1] * 5)


def steep(x):
    return torch.exp(8 * x[:, :1]) * (1 + 0.3 * x[:, 1:2]) + 2 * torch.sin(25 * x[:, 1:2] * x[:, 2:])


def wavy(x):
    return (torch.sin(4 * x[:, 0]) * x[:, 1] + torch.cos(5 * x[:, 2] * x[:, 3]) + x[:, 4] ** 2)[:, None]


def true_error(surrogate, model, x):
    return float(((surrogate(x) - model(x)).square().mean() / model(x).var()).sqrt())


@pytest.fixture(scope="module")
def fragile():
    problem = cr.Problem(lambda x: torch.where(x[:, :1] > 0.6, torch.nan, steep(x)), CUBE)
    with pytest.warns(cr.ReliabilityWarning, match="failed on"):
        return problem, cr.learn(problem, budget=250, **KERNEL)


@pytest.mark.filterwarnings("ignore:The model failed on")
def test_audits_state_the_error_at_the_inputs_that_run(fragile):
    (problem, study), x = fragile, CUBE.sample(20_000, 9)
    surrogate = study.surrogate.for_evaluation("cpu")
    truth = true_error(surrogate, steep, x[x[:, 0] <= 0.6])
    reports = [cr.audit(surrogate, problem, 100, seed) for seed in range(20)]
    assert sum(report.error_upper >= truth for report in reports) >= 17
    assert np.median([report.error for report in reports]) == pytest.approx(truth, rel=0.2)


def test_a_study_keeps_away_from_failures_and_its_file_remembers_them(fragile, tmp_path):
    (_, study), x = fragile, CUBE.sample(2000, 9)
    assert len(study.samples.failed) < 0.22 * study.cost
    study.surrogate.save(tmp_path / "s.safetensors")
    surrogate = cr.load(tmp_path / "s.safetensors").float()
    assert (surrogate.outside_prior(x) == (x[:, 0] > 0.6)).double().mean() > 0.95
    assert any(f"fails on about {share}%" in surrogate.report.advice for share in range(35, 46))


@pytest.mark.parametrize("stored", [False, True])
def test_failures_along_an_idle_input_are_remembered_by_fit_too(stored):
    def model(x):
        return torch.where(x[:, 2:] < 0.3, torch.nan, x[:, :2].sin())

    with pytest.warns(cr.ReliabilityWarning, match="failed on"):
        x = CUBE.sample(150)
        samples = cr.Samples(x, model(x), skip_failed=True) if stored else cr.sample(cr.Problem(model, CUBE), 150)
    surrogate = cr.fit(samples, cr.reduce(samples, 2, 2), **KERNEL)
    assert surrogate.outside_prior([[0.5, 0.5, 0.1], [0.5, 0.5, 0.6]]).tolist() == [True, False]


def sweeps(seed, designs=12, points=10):
    x = BOX.sample(designs, seed).repeat_interleave(points, 0)
    x[:, 4] = torch.linspace(0.02, 0.98, points).repeat(designs)
    return x, torch.arange(designs).repeat_interleave(points)


@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
def test_the_limit_on_grouped_runs_covers_the_error_of_a_new_design():
    covered = []
    for seed in range(6):
        x, _ = sweeps(seed, points=6)
        surrogate = cr.learn(cr.Samples(x, wavy(x), prior=BOX), seed=seed, **KERNEL).surrogate
        covered.append(surrogate.report.error_upper >= true_error(surrogate, wavy, BOX.sample(2000, 99)))
        assert "Whole groups were held out, 12 in all" in surrogate.report.advice
    assert sum(covered) >= 5


def saltelli(n=16):
    a, b = BOX.sample(n, 1), BOX.sample(n, 2)
    parts = [a, b, *(torch.where(torch.arange(5) == column, b, a) for column in range(5))]
    return torch.cat(parts), torch.arange(n).repeat(len(parts))


def trajectories():
    x, labels = BOX.sample(200, 3), torch.arange(20).repeat(10)
    x[:, 0] = x[labels, 0]
    return x, labels


def rounded_designs():
    x, labels = sweeps(4)
    x[:, :4] = (5 * x[:, :4]).round() / 5
    return x, labels


@pytest.mark.parametrize("make", [lambda: sweeps(0), saltelli, trajectories, rounded_designs])
def test_groups_are_noticed_in_any_order_of_the_rows(make):
    x, labels = make()
    order = randn(len(x)).argsort()
    with pytest.warns(cr.ReliabilityWarning, match=f"come in {len(labels.unique())} groups"):
        found = cr.Samples(x[order], wavy(x[order])).groups
    assert torch.equal(found == found[:, None], labels[order] == labels[order][:, None])


@given(st.integers(0, 999), st.lists(st.sampled_from("abcdefgh"), min_size=30, max_size=60))
def test_a_group_stays_on_one_side(seed, labels):
    x, labels = randn(len(labels) + 4, 2, seed=seed), [*"abcd", *labels]
    held = held_out_rows(cr.Samples(x, x.sin(), groups=labels), 0.2, seed).numpy()
    assert held.any() and not set(np.array(labels)[held]) & set(np.array(labels)[~held])


def test_sound_runs_raise_no_alarm():
    for seed, n in itertools.product(range(5), (30, 300)):
        x = BOX.sample(n, seed)
        discrete = torch.column_stack([(5 * x[:, 0]).floor(), torch.eye(6)[(6 * x[:, 1]).long()][:, 1:], x[:, 2:]])
        outputs = wavy(x), (3 * randn(n, 4, seed=seed)).exp(), (x - 0.5).relu(), (x[:, :1] > 0.5) * wavy(x).exp()
        for inputs, y in itertools.product((x, x.round(decimals=2), discrete, x.repeat(3, 1)), outputs):
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                assert cr.Samples(inputs, y.repeat(len(inputs) // n, 1)).groups is None


def test_inputs_that_were_printed_with_four_digits_raise_no_alarm():
    prior = cr.Uniform([990, 30.01], [1110, 30.3])
    for seed in range(5):
        x = prior.sample(500, seed).apply_(lambda value: float(f"{value:.4g}"))
        assert cr.Samples(x, x.sin(), prior=prior).doubts == ()


def test_a_coarse_grid_is_named():
    x = torch.cartesian_prod(*[torch.linspace(0, 1, count, dtype=torch.float64) for count in (6, 3, 5)])
    with pytest.warns(cr.ReliabilityWarning, match="3 levels of input 1"):
        assert "between them" in cr.learn(cr.Samples(x, x.sin()), **KERNEL).surrogate.report.advice


def test_groups_and_markers_come_from_a_file_and_a_config(tmp_path):
    x, y = CUBE.sample(40), CUBE.sample(40).sin().sum(1)
    y[7], names = -999, [("Wing", "WING ")[row % 2] + "ABCDEFGH"[row // 5] for row in range(40)]
    lines = (
        ",".join(map(str, [name.replace(" ", ""), *row.tolist(), float(one)]))
        for name, row, one in zip(names, x, y, strict=True)
    )
    (tmp_path / "runs.csv").write_text("\n".join(["Design,a,b,c,lift", *lines]))
    data = {"inputs": ["a", "b", "c"], "outputs": "lift", "groups": "design", "failure_marker": -999}
    with pytest.warns(cr.ReliabilityWarning, match=r"rows 7\)"):
        samples = cr.read_runs(tmp_path / "runs.csv", **data)
    assert samples.groups.tolist() == [row // 5 for row in range(40) if row != 7]
    (tmp_path / "c.yaml").write_text(json.dumps({"data": {"file": "runs.csv"} | data, "fit": KERNEL}))
    assert main(["run", str(tmp_path / "c.yaml"), "--out", str(tmp_path / "run")]) == 0
    assert "Whole groups were held out, 8 in all" in cr.load(tmp_path / "run/surrogate.safetensors").report.advice
    with pytest.raises(ValueError, match="no label for row 2"):
        cr.Samples(x[:4], y[:4], prior=CUBE, groups=["a", "a", None, "b"])


@pytest.mark.filterwarnings("ignore:The (surrogate|outputs? )")
@pytest.mark.parametrize("network", ["kernel", "gated"])
@pytest.mark.parametrize("marker", [-999.0, 1e30, -1.797e308, [0.0], [1.234, 2.345]])
def test_markers_are_named_by_row_and_can_be_skipped(marker, network):
    x, rows = CUBE.sample(60), [3, 17, 30, 31, 55]
    y = 1 + x[:, :2].sin() + x[:, 2:]
    y[rows, 0 if isinstance(marker, list) else 1 :] = torch.tensor(marker, dtype=torch.float64)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            study = cr.learn(cr.Samples(x, y, prior=CUBE), network=network, steps=20, progress=False)
            words = study.surrogate.report.advice
        except ValueError as error:
            words = str(error)
    assert "rows 3, 17, 30, 31, 55" in words and "rows 3, 17, 30, 31, 55" in str(said[0].message)
    assert "Twice" not in words
    advised = json.loads(words.split("failure_marker=")[1].split(", in the")[0])
    with pytest.warns(cr.ReliabilityWarning, match="failed on 5 of 60"):
        assert list(cr.Samples(x, y, prior=CUBE, failure_marker=advised).failed) == rows


@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
@pytest.mark.parametrize("marker", [-999, 1e30])
def test_a_marker_that_is_given_later_mends_a_study_without_a_run(marker, tmp_path):
    model = cr.SolverModel(lambda x: np.sin(x) if x[0] < 0.85 else 0 * x + marker)
    spoilt = cr.learn(cr.Problem(model, CUBE), budget=70, store=tmp_path, **KERNEL)
    assert f"failure_marker={marker:g}" in spoilt.message
    mended = cr.learn(cr.Problem(model, CUBE, failure_marker=marker), budget=70, store=tmp_path, **KERNEL)
    assert mended.cost == 70
    assert true_error(mended.surrogate, torch.sin, 0.8 * CUBE.sample(500, 9)) < 0.02


@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
@pytest.mark.parametrize("learns", [False, True])
def test_a_wrong_marker_destroys_no_run(learns, tmp_path):
    def clipped(x):
        return np.array([np.sin(x[0]), min(x[1], 0.8), 0.0])

    def runs(marker):
        problem = cr.Problem(cr.SolverModel(clipped), CUBE, failure_marker=marker)
        if learns:
            return cr.learn(problem, budget=50, store=tmp_path, **KERNEL).samples
        return cr.sample(problem, 50, store=tmp_path)

    first = runs(0.8)
    assert len(first.failed) > 3 and len(cr.Samples.load(tmp_path, CUBE)) == len(first)
    with pytest.raises(ValueError, match=r"Every run in the store .* holds failure_marker=0"):
        runs(0)
    for mended in (runs(None), cr.Samples.load(tmp_path, CUBE)):
        assert len(mended) == len(first) + len(first.failed)
        assert np.array_equal(mended.y, [clipped(x) for x in mended.x.numpy()])


@pytest.mark.parametrize("run", [lambda problem: cr.sample(problem, 5), lambda problem: cr.learn(problem, budget=50)])
def test_a_marker_that_every_run_holds_is_named_as_the_cause(run):
    with pytest.raises(ValueError, match="gave failure_marker=0"):
        run(cr.Problem(cr.SolverModel(lambda x: x * [1, 1, 0]), CUBE, failure_marker=0))


@pytest.mark.parametrize(
    ("edge", "row", "advice"),
    [(1, [0, 7, 1], "failure_marker=0,"), (0, [0, 0, 0], r"failure_marker=\[0\]"), (0, [0, 7, 0], "NaN in its place")],
)
def test_the_advised_marker_for_a_zero_spares_the_sound_runs(edge, row, advice):
    x = CUBE.sample(40)
    y = torch.column_stack([100 + x[:, 0], x[:, 1] + 7, 0 * x[:, 0] + edge])
    y[9] = torch.tensor(row)
    with pytest.warns(cr.ReliabilityWarning, match=f"rows 9.*{advice}"):
        cr.Samples(x, y, prior=CUBE)


def test_one_row_of_nines_is_named_though_it_is_not_far_off():
    x = CUBE.sample(40)
    y = (2000 * x[:, 0]).index_fill(0, torch.tensor(4), -999)
    with pytest.warns(cr.ReliabilityWarning, match="rows 4.*failure_marker=-999"):
        cr.Samples(x, y, prior=CUBE)


def test_a_limit_from_few_runs_says_what_it_cannot_see(trained):
    problem, _, _, surrogate = trained
    few, many = (cr.audit(surrogate.for_evaluation("cpu"), problem, n).advice for n in (30, 200))
    assert "rarer than about one draw in 30" in few and "rarer" not in many


@pytest.mark.filterwarnings("ignore:The surrogate")
def test_fit_says_that_an_operators_limit_cannot_tell(trained):
    problem = cr.Problem(torch.sin, cr.Gaussian(zeros(32), 1.0))
    samples = cr.sample(problem, 30)
    module = cr.SurrogateModule(
        cr.build_surrogate(data := cr.SurrogateData(samples, cr.reduce(samples, 2, 2)), "operator")
    )
    Trainer(max_steps=2, **QUIET).fit(module, datamodule=data)
    assert "cannot tell" in module.surrogate.report.advice and "cannot tell" not in trained[3].report.advice
    assert "cannot tell" not in cr.audit(module.surrogate, problem).advice


def test_inputs_that_float32_cannot_hold_are_warned_of():
    prior = cr.Uniform([1e6 - 1], [1e6 + 1])
    surrogate = cr.learn(cr.Problem(lambda x: (x - 1e6).sin(), prior), budget=45, **KERNEL).surrogate
    x, rounding = prior.sample(30), torch.nn.Linear(1, 1)
    assert (surrogate(x) - (x - 1e6).sin()).abs().max() < 1e-3
    for use in (
        lambda: surrogate(x.float()),
        lambda: surrogate(x.float().numpy()),
        lambda: cr.Samples(x.float(), x - 1e6, prior=prior),
        lambda: cr.sample(cr.Problem(lambda x: rounding(x).tanh(), prior), 3),
    ):
        with pytest.warns(cr.ReliabilityWarning, match="float32 loses their spread"):
            use()


def test_an_input_far_outside_the_stored_runs_is_flagged(tmp_path):
    x, fresh = (randn(600, 20) > 0).double().split(300)
    cr.learn(cr.Samples(x, x.cumsum(1)), network="gated", steps=20, progress=False).surrogate.save(tmp_path / "s")
    surrogate = cr.load(tmp_path / "s")
    assert surrogate.outside_prior(-fresh).all() and not surrogate.outside_prior(fresh).any()
    with pytest.warns(cr.ReliabilityWarning, match="outside what the stored runs cover"):
        surrogate(-fresh)
    assert torch.vmap(surrogate)(zeros(2, 20)).shape == (2, 20)


def test_the_huge_metric_that_a_sweep_over_an_idle_input_gives_stays_finite():
    kernel = Kernel(1e10 * torch.eye(3, dtype=torch.float64), torch.full((8,), 1 / 8, dtype=torch.float64))
    x = randn(8, 3).repeat(4, 1) + 1e-13 * randn(32, 3, seed=1)
    assert kernel.between(x, x).isfinite().all()
