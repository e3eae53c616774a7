"""Every kind of model is held to the same rules when it fails, is noisy, or has an output that is always NaN."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import zeros
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.sampling.problem import PROBE_SEED

PRIOR = cr.Gaussian(zeros(3), 1.0)
KERNEL = {"network": "kernel", "progress": False}
# The first input that a model is tried on fails too.
LIMIT = min(0.5, float(PRIOR.sample(4, PROBE_SEED)[:, 0].max()) - 0.01)


def fragile(x):
    if (x[..., 0] > LIMIT).any():
        raise KeyError("the mesh folded")
    return (x**2).cumsum(-1)


def one_at_a_time(x):
    return fragile(x.view(3))


def nan_in_the_middle(x):
    return torch.stack([x[..., 0].sin(), torch.full_like(x[..., 0], torch.nan), x[..., 1] * x[..., 2]], -1)


def as_solver(function, **derivatives):
    return cr.SolverModel(lambda x: function(torch.from_numpy(x)), **derivatives)


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize("model", [fragile, one_at_a_time, as_solver(fragile)])
def test_an_error_fails_only_its_own_run(model, threads):
    with pytest.warns(cr.ReliabilityWarning, match="KeyError: 'the mesh folded'"), ThreadPoolExecutor(1) as pool:
        samples = cr.sample(cr.Problem(model, PRIOR), 20, executor=pool if threads else None)
    assert list(samples.failed) == (PRIOR.sample(20)[:, 0] > LIMIT).nonzero().flatten().tolist()
    assert_close(samples.y, fragile(samples.x))
    assert_close(samples.problem.linearize(samples.x).jacobian(), 2 * torch.ones(3, 3).tril() * samples.x[:, None])


@pytest.mark.slow
def test_a_study_goes_on_through_errors_of_values_and_of_adjoints():
    def adjoint(x, v):
        if x[1] > 1.5:
            raise RuntimeError("singular")
        return 2 * x * np.cumsum(v[::-1])[::-1]

    problem = cr.Problem(as_solver(fragile, adjoint=adjoint), PRIOR)
    with pytest.warns(cr.ReliabilityWarning, match="first error was KeyError"):
        study = cr.learn(problem, budget=130, product_cost=0.01, **KERNEL)
    assert study.counts.vjps > 0
    assert_close(study.surrogate(zeros(1, 3) - 0.5), fragile(zeros(1, 3) - 0.5), atol=0.05, rtol=0)


@pytest.mark.parametrize("run", [cr.sample, lambda problem, **more: cr.learn(problem, budget=400, **KERNEL, **more)])
def test_if_all_fail_the_first_error_is_shown_and_a_mended_model_goes_on(run, tmp_path):
    calls = []
    with pytest.raises(ValueError, match=r"failed at all \d+ draws.*AttributeError: .*sine"):
        run(cr.Problem(cr.SolverModel(lambda x: calls.append(1) or np.sine(x)), PRIOR), store=tmp_path)
    assert len(calls) <= 200
    if run is cr.sample:
        assert cr.sample(cr.Problem(cr.SolverModel(np.sin), PRIOR), 9, store=tmp_path).failed == ()
    else:
        study = cr.learn(cr.Problem(cr.SolverModel(np.sin), PRIOR), budget=len(calls) + 60, store=tmp_path, **KERNEL)
        assert study.samples.failed == ()


def test_a_call_by_hand_raises_and_a_fault_of_the_machine_ends_the_job():
    with pytest.raises(KeyError):
        cr.Problem(as_solver(fragile), PRIOR).evaluate([[9.0, 0, 0]])

    def out_of_memory(x):
        raise MemoryError

    with pytest.raises(MemoryError):
        cr.sample(cr.Problem(cr.SolverModel(out_of_memory), PRIOR), 5)


def test_sobol_indices_leave_a_rare_failure_out():
    problem = cr.Problem(lambda x: torch.where(x[:, 0] > 3, torch.nan, x[:, 0] + 2 * x[:, 1]), PRIOR)
    with pytest.warns(cr.ReliabilityWarning, match="left out"):
        assert cr.sobol_indices(problem, 2048).total.tolist() == pytest.approx([0.2, 0.8, 0], abs=0.02)


def noisy(size):
    stream = np.random.default_rng(0)
    return cr.Problem(cr.SolverModel(lambda x: 1e3 + x + size * stream.standard_normal(3)), PRIOR)


@pytest.mark.filterwarnings("ignore:The model gave two answers")
@pytest.mark.parametrize(
    "analysis",
    [
        lambda problem: cr.sobol_indices(problem, 8),
        lambda problem: cr.information_gain(problem, [0], 0.1, method="variational"),
        lambda problem: cr.sobol_bounds(cr.sample(problem, 8)),
    ],
)
def test_no_analysis_trusts_a_noisy_solver(analysis):
    with pytest.raises(ValueError, match="two answers"):
        analysis(noisy(0.2))


def test_sampling_notices_noise_but_not_rounding():
    assert cr.sample(noisy(1e-9), 8).doubts == ()
    with pytest.warns(cr.ReliabilityWarning, match="two answers"):
        assert cr.sample(noisy(0.01), 8).doubts == ("the model gives two answers for one input",)
    with pytest.warns(cr.ReliabilityWarning, match="taken to be noisy"):
        cr.learn(noisy(0.1), budget=100, **KERNEL)


def jacobian_with_nan(x):
    return np.array([[np.cos(x[0]), 0, 0], [np.nan] * 3, [0, x[2], x[1]]])


@pytest.mark.parametrize(
    "model",
    [
        nan_in_the_middle,
        as_solver(nan_in_the_middle),
        as_solver(nan_in_the_middle, jacobian=jacobian_with_nan),
        as_solver(nan_in_the_middle, adjoint=lambda x, v: v @ np.nan_to_num(jacobian_with_nan(x))),
        as_solver(nan_in_the_middle, tangent=lambda x, u: jacobian_with_nan(x) @ u),
    ],
)
def test_an_output_that_is_always_nan_is_named_and_can_be_dropped(model):
    names, x = ["lift", "stall", "drag"], PRIOR.sample(4)
    for run in (lambda problem: cr.sample(problem, 5), lambda problem: cr.learn(problem, budget=50, **KERNEL)):
        with pytest.raises(ValueError, match=r"output 'stall' is NaN.*drop_outputs"):
            run(cr.Problem(model, PRIOR, names))
    problem = cr.Problem(model, PRIOR, names, drop_outputs="stall")
    assert cr.sample(problem, 4).output_names == ("lift", "drag")
    assert_close(problem.evaluate(x), nan_in_the_middle(x)[:, ::2])
    assert_close(problem.linearize(x).jacobian().numpy(), np.stack([jacobian_with_nan(row)[::2] for row in x.numpy()]))


@pytest.mark.parametrize(("digits", "offset"), [(4, 0), (5, 0), (6, 300), (8, 0)])
@pytest.mark.filterwarnings("ignore:The check")
def test_differences_suit_printed_outputs(digits, offset):
    problem = cr.Problem(cr.SolverModel(lambda x: [float(f"{one:.{digits}g}") for one in offset + np.sin(x)]), PRIOR)
    x, last_digit = PRIOR.sample(20), 10.0 ** ((3 if offset else 0) - digits)
    assert (problem.linearize(x).jacobian() - x.cos().diag_embed()).abs().max() < 3 * last_digit ** (2 / 3)


def test_a_step_of_ones_own_is_taken():
    seen = []
    model = cr.SolverModel(lambda x: seen.append(x) or x**2, difference_step=[0.01, 0.02, 0.03])
    point = cr.Problem(model, cr.Gaussian(zeros(3), 4.0)).linearize(zeros(1, 3))
    seen.clear()
    point.jacobian()
    assert np.abs(seen).max(0).tolist() == pytest.approx([0.02, 0.04, 0.06])


def stiff_kinetics(rates):
    first, second, leak = rates.T[:3, :, None]
    times = torch.logspace(-3, 1, 6, dtype=torch.float64)
    middle = first / (second - first - leak) * ((-(first + leak) * times).exp() - (-second * times).exp())
    return torch.cat([(-(first + leak) * times).exp(), middle], 1)


def test_exact_jacobians_of_steep_models_raise_no_alarm_and_wrong_ones_do():
    models = stiff_kinetics, lambda k: k[:, :1] / k[:, 1:], lambda k: (-k).exp().prod(1, True), torch.log
    for model, spread, n, seed in itertools.product(models, (0.3, 1.0, 2.0), (20, 60, 300), range(3)):
        x = (spread * PRIOR.sample(n, seed)).exp() * torch.tensor([1.0, 100.0, 0.1])
        jacobians = torch.func.vmap(torch.func.jacrev(lambda row, model=model: model(row[None])[0]))(x)
        assert cr.Samples(x, model(x), jacobians).doubts == ()
        if model is stiff_kinetics and n == 300 and spread < 2:
            with pytest.warns(cr.ReliabilityWarning, match="contradict the values"):
                cr.Samples(x, model(x), jacobians * torch.tensor([-1.0, 1, 1]))
