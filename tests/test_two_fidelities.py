import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import coupledrom as cr
from coupledrom.cli import main

PRIOR = cr.Uniform([0.0] * 3, 1.0, names=["a", "b", "c"])
QUICK = {"network": "kernel", "progress": False}
COARSE, FINE = (torch.linspace(0, 1, n, dtype=torch.float64) for n in (9, 25))


def wave(x, nodes):
    return 3 + (5 * x[:, :1] + 3 * x[:, 1:2] * nodes).sin() * (1 + x[:, 2:])


def dear(x):
    return wave(x, FINE)


def cheap(x):
    return 0.7 * wave(x, COARSE) + 0.3 * x[:, :1] + 1


DEAR = cr.Problem(dear, PRIOR, output_mesh=cr.Mesh(FINE))
CHEAP = cr.Problem(cheap, PRIOR, output_mesh=cr.Mesh(COARSE))


def runs(problem, n, seed=0, **options):
    x = problem.prior.sample(n, seed, "sobol")
    return cr.Samples(x, problem.values(x), **{"prior": problem.prior, "output_mesh": problem.output_mesh} | options)


def true_error(surrogate, problem=DEAR):
    y = problem.values(x := problem.prior.sample(1000, 99))
    return float((surrogate(x) - y).norm() / (y - y.mean(0)).norm())


@pytest.fixture(scope="module")
def alone():
    return true_error(cr.learn(DEAR, budget=14, **QUICK).surrogate)


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    folder, calls = tmp_path_factory.mktemp("both"), {dear: 0, cheap: 0}

    def counting(problem):
        def model(x):
            calls[problem.model] += len(x)
            return problem.model(x)

        return cr.Problem(model, PRIOR, output_mesh=problem.output_mesh)

    options = {"low_fidelity": counting(CHEAP), "low_fidelity_cost": 0.02, "out": folder}
    return cr.learn(counting(DEAR), budget=14, **options, **QUICK), folder, calls


def test_a_biased_model_on_a_coarse_mesh_lowers_the_error_at_equal_cost(both, alone):
    study, _, calls = both
    assert calls[dear] + 0.02 * calls[cheap] <= study.cost + 1e-9 <= 14 + 1e-6
    assert true_error(study.surrogate) < min(alone / 3, study.surrogate.report.error_upper)
    given = study.surrogate.report.fidelities
    assert given["both_error"] < min(given["cheap_error"], given["dear_error"]) / 2
    assert given["dear_runs"] == calls[dear]


def test_the_file_the_export_and_the_report_need_neither_model(both, tmp_path):
    import onnxruntime

    study, folder, _ = both
    surrogate, x = cr.load(folder / "surrogate.safetensors"), PRIOR.sample(7, 3)
    assert torch.equal(surrogate(x), study.surrogate(x))
    surrogate.export(tmp_path / "both.onnx", torch.float64)
    session = onnxruntime.InferenceSession(tmp_path / "both.onnx")
    assert np.allclose(session.run(None, {session.get_inputs()[0].name: x.numpy()})[0], surrogate(x), atol=1e-4)
    assert "What each fidelity gave" in (folder / "report.html").read_text("utf-8")


def test_the_result_is_audited_moved_differentiated_and_inverted_like_any_other(both):
    surrogate, x = cr.load(both[1] / "surrogate.safetensors"), PRIOR.sample(2, 3)
    assert cr.audit(surrogate, DEAR, 200).error == pytest.approx(true_error(surrogate), rel=0.3)
    assert torch.allclose(surrogate.on(None, cr.Mesh(FINE[::2]))(x), surrogate(x)[:, ::2], atol=1e-5)
    step = 1e-5 * torch.eye(3, dtype=torch.float64)
    differences = (surrogate(x[0] + step) - surrogate(x[0] - step)).T / 2e-5
    assert torch.allclose(surrogate.jacobian(x).dense()[0].double(), differences, atol=1e-2)
    assert surrogate.outside_prior([[0.5, 0.5, 0.5], [0.5, 4.0, 0.5]]).tolist() == [False, True]
    draws = cr.infer(surrogate, PRIOR, dear(x[:1])[0], 0.05, n=400).samples
    assert (dear(draws) - dear(x[:1])).square().mean().sqrt() < 0.1


def test_a_useless_cheap_model_is_noticed_and_costs_little(alone):
    useless = cr.Problem(lambda x: (9 * x[:, 2:] + 20 * FINE).cos(), PRIOR, output_mesh=DEAR.output_mesh)
    study = cr.learn(DEAR, budget=14, low_fidelity=runs(useless, 30), **QUICK)
    assert study.rounds[-1].network == "kernel"
    assert "does not help" in study.surrogate.report.advice
    assert true_error(study.surrogate) < 1.15 * alone


@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
@pytest.mark.parametrize("seed", [1, 5])
def test_a_wild_prediction_of_the_dear_runs_does_not_speak_for_a_useless_cheap_model(seed):
    steep = cr.Problem(lambda x: (6 * x[:, :1] + 3 * (5 * x[:, 1:2]).sin()).exp() * (1 + x[:, 2:]), PRIOR)
    useless = runs(cr.Problem(lambda x: (9 * x[:, 2:]).cos(), PRIOR), 30)
    report = cr.learn(runs(steep, 9, seed), low_fidelity=useless, **QUICK).surrogate.report
    assert "does not help" in report.advice


def test_dear_runs_at_the_cheap_inputs_do_not_hide_the_cheap_surrogates_error():
    exact = cr.Problem(lambda x: 2 * cheap(x) - 5, PRIOR)
    surrogate = cr.learn(runs(exact, 6), low_fidelity=runs(CHEAP, 16, output_mesh=None), **QUICK).surrogate
    assert 0.02 < true_error(surrogate, exact) < surrogate.report.error_upper


def test_three_stored_runs_recover_a_scale_and_a_shift_without_a_prior():
    exact = cr.Problem(lambda x: 2 * cheap(x) - 5, PRIOR)
    few = runs(exact, 3, 1, prior=None)
    study = cr.learn(few, low_fidelity=runs(CHEAP, 90, prior=None, output_mesh=None), **QUICK)
    assert true_error(study.surrogate, exact) < 0.05
    assert study.cost == 0


@pytest.mark.filterwarnings("ignore:The surrogate is no better")
def test_a_cheap_model_of_other_outputs_helps_through_them():
    peak = cr.Problem(lambda x: dear(x).mean(1) ** 2, PRIOR)
    errors = [
        true_error(cr.learn(runs(peak, 12), low_fidelity=low, **QUICK).surrogate, peak)
        for low in (None, runs(CHEAP, 90, output_mesh=None))
    ]
    assert errors[1] < errors[0] / 2


def test_the_cheap_models_jacobians_give_the_bases_on_a_finer_input_mesh():
    def problem(n, bias, wrap):
        nodes = torch.linspace(0, 1, n, dtype=torch.float64)
        weights = (3 * nodes).sin() / n

        def model(a):
            return torch.stack([(4 * a @ weights).sin(), (4 * a @ weights + bias).tanh()], -1)

        prior = cr.Gaussian(0 * nodes, cr.matern(nodes, length=0.3))
        return cr.Problem(wrap(model), prior, input_mesh=cr.Mesh(nodes)), weights

    low = problem(12, 0.1, lambda model: model)[0]
    high, weights = problem(40, 0.0, lambda model: cr.SolverModel(lambda a: model(torch.tensor(a)).numpy()))
    study = cr.learn(
        runs(high, 6, input_mesh=high.input_mesh), low_fidelity=low, low_fidelity_cost=0.01, budget=1.2, **QUICK
    )
    x = high.prior.sample(500, 5)
    assert abs(np.corrcoef(study.reduction.encode(x)[:, 0], x @ weights)[0, 1]) > 0.98
    assert study.reduction.bounds.estimated and 1 < study.cost <= 1.2


def test_a_large_budget_audits_against_the_dear_model_on_the_log_scale():
    study = cr.learn(DEAR, budget=100, batch=25, low_fidelity=runs(CHEAP, 300), output_transform="log", **QUICK)
    report, fresh = study.surrogate.report, runs(DEAR, 512, 9)
    assert (report.method, report.scale, study.rounds[0].network) == ("audit", "log", "corrected")
    assert report.error / 3 < study.surrogate.relative_error(fresh) < report.error_upper


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"low_fidelity": CHEAP}, "Give low_fidelity_cost"),
        ({"low_fidelity_cost": 0.1}, "without low_fidelity"),
        ({"low_fidelity": CHEAP, "low_fidelity_cost": 5}, "below 1"),
        ({"low_fidelity": CHEAP, "low_fidelity_cost": 0.9}, "over a third of the budget"),
        ({"low_fidelity": cheap}, "must be a Problem or Samples"),
        ({"low_fidelity": cr.Problem(torch.sin, cr.Uniform([0.0], 1.0)), "low_fidelity_cost": 0.1}, r"shape \(1,\)"),
    ],
)
def test_a_cheap_model_that_cannot_serve_is_refused_before_any_dear_run(options, words):
    with pytest.raises(ValueError, match=words):
        cr.learn(cr.Problem(lambda x: pytest.fail("It was run."), PRIOR), budget=20, **options)


def test_a_config_names_stored_cheap_runs_for_ask_and_tell(tmp_path):
    def table(x, y):
        return pd.DataFrame(x.numpy(), columns=PRIOR.names).assign(peak=y[:, 4].numpy())

    table(x := PRIOR.sample(60), cheap(x)).to_csv(tmp_path / "coarse.csv", index=False)
    config = {"prior": {"low": 0, "high": 1, "names": list(PRIOR.names)}, "fit": {"network": "kernel"}}
    config["learn"] = {"budget": 10, "batch": 10, "low_fidelity": {"data": {"file": "coarse.csv", "outputs": "peak"}}}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    arguments = [str(tmp_path / "config.yaml"), "--out", str(tmp_path / "run")]
    assert main(["ask", *arguments]) == 0
    x = torch.tensor(pd.read_csv(tmp_path / "run/asked.csv")[list(PRIOR.names)].to_numpy())
    table(x, wave(x, COARSE)).to_csv(tmp_path / "results.csv", index=False)
    assert main(["tell", arguments[0], str(tmp_path / "results.csv"), *arguments[1:]]) == 0
    wanted = cr.Problem(lambda x: wave(x, COARSE)[:, 4], PRIOR)
    assert true_error(cr.load(tmp_path / "run/surrogate.safetensors"), wanted) < 0.1


def test_a_network_of_the_dear_runs_is_used_where_it_beats_the_corrected_cheap_model():
    """The cheap model misses half of the modes, which an operator learns from a few runs."""
    prior, mesh = cr.Gaussian(torch.zeros(64, dtype=torch.float64), 1.0), cr.Mesh(torch.arange(64) / 64)

    def smoothed(x, modes):
        return torch.fft.irfft(torch.fft.rfft(x)[:, :modes] / (1 + torch.arange(modes) / 8), 64)

    def runs(n, seed, modes):
        x = prior.draws(n, seed)
        return cr.Samples(x, smoothed(x, modes), prior=prior, input_mesh=mesh, output_mesh=mesh)

    options = {"network": "operator", "steps": 300, "progress": False}
    study = cr.learn(runs(24, 1, 24), low_fidelity=runs(200, 2, 6), **options)
    assert study.rounds[-1].network == "operator"
    assert "a network of the dear runs alone does better" in study.surrogate.report.comparison
    assert study.surrogate.relative_error(runs(200, 3, 24)) < study.surrogate.report.fidelities["both_error"] / 2
