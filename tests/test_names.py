"""DataFrames, Series, dicts and names give what arrays and indices give, in whatever order they come."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import quick, randn
from torch.testing import assert_close

import coupledrom as cr

INPUTS, OUTPUTS = ["a", "b", "c"], ["u", "v", "w", "z"]
MATRIX = randn(4, 3)
PRIOR = cr.Gaussian([0.0, 1.0, 2.0], [1.0, 2.0, 3.0], names=np.array(INPUTS))
PROBLEM = cr.Problem(lambda x: x @ MATRIX.T, PRIOR, pd.Index(OUTPUTS))


@pytest.fixture(scope="module")
def samples():
    return cr.sample(PROBLEM, 60)


@pytest.fixture(scope="module")
def surrogate(samples):
    return quick(samples, cr.reduce(samples, 3, 3), steps=1)


def test_inputs_are_matched_by_name(samples, surrogate, tmp_path):
    x, table = samples.x[:3], samples.to_dataframe()[:3][["c", "v", "A".lower(), "b"]].rename(columns={"a": "A"})
    cr.reduce(samples, 2, 2).save(tmp_path / "r")
    reduction = cr.Reduction.load(tmp_path / "r")
    for call in (surrogate, surrogate.error_bar, PROBLEM.evaluate, reduction.encode):
        for given in (table, table.convert_dtypes(), table.to_dict("list"), table.to_records(index=False)):
            assert_close(call(given), call(x))
    assert_close(surrogate(table.iloc[1]), surrogate(x[1]))
    assert_close(surrogate({"c": 1.0, "b": [2.0, 3.0], "a": 0}), surrogate([[0, 2, 1], [0, 3, 1]]))
    assert_close(surrogate(pd.DataFrame(x.numpy())), surrogate(x))
    predicted = surrogate.predict_dataframe(table.set_axis([7, 8, 9]))
    assert predicted.loc[8, "w"] == pytest.approx(float(samples.y[1, 2]), abs=1e-4)
    with pytest.raises(ValueError, match="x has no 'b'"):
        surrogate(table.drop(columns="b"))


def test_stored_runs_are_matched_with_their_jacobians(samples):
    table, jacobians = samples.to_dataframe(), MATRIX[[3, 0, 1, 2]][:, [2, 0, 1]].expand(60, 4, 3)
    stored = cr.Samples(table[["c", "a", "b"]], table[["z", "u", "v", "w"]], jacobians, PRIOR, output_names=OUTPUTS)
    assert_close((stored.x, stored.y), (samples.x, samples.y))
    assert_close(next(stored.stream("jacobian", torch.arange(1)))[1][0], MATRIX)
    alone = cr.Samples(table[["c", "a"]], table["v"])
    assert (alone.input_names, alone.output_names) == (("c", "a"), ("v",))
    with pytest.raises(ValueError, match="another order"):
        cr.Samples(table[INPUTS], table[OUTPUTS][::-1])


def test_another_order_than_the_surrogates_is_refused(samples, surrogate):
    swapped = cr.Samples(samples.x, samples.y, input_names=INPUTS[::-1])
    with pytest.raises(ValueError, match="another order"):
        surrogate.relative_error(swapped)


def test_priors_from_labelled_arguments():
    cov = pd.DataFrame([[2.0, 0.5], [0.5, 1.0]], ["b", "a"], ["b", "a"])
    plain = cr.Gaussian([1.0, 2.0], [[1.0, 0.5], [0.5, 2.0]])
    for prior, same in (
        (cr.Gaussian(pd.Series({"a": 1.0, "b": 2.0}), cov), plain),
        (cr.Uniform({"a": 0, "b": 1}, pd.Series({"b": 5, "a": 2})), cr.Uniform([0, 1], [2, 5])),
        (cr.Independent({"a": stats.norm(), "b": stats.expon()}), cr.Independent([stats.norm(), stats.expon()])),
    ):
        assert prior.names == ("a", "b")
        assert_close(prior.sample(4), same.sample(4))


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="They came with SciPy 1.15.")
def test_scipys_newer_distributions():
    newer = [stats.Normal(mu=1, sigma=2), stats.Uniform(a=1, b=3), stats.exp(stats.Normal(mu=0, sigma=0.3))]
    newer.append(stats.truncate(stats.Normal(), -1, 2))
    older = cr.Independent([stats.norm(1, 2), stats.uniform(1, 2), stats.lognorm(0.3), stats.truncnorm(-1, 2)], True)
    prior, x = cr.Independent(newer, True), older.sample(5)
    assert_close((prior.sample(5), prior.std, prior.whiten(x)), (x, older.std, older.whiten(x)))
    assert_close(prior.marginal_poincare(), older.marginal_poincare(), rtol=1e-4, atol=0)
    with pytest.raises(ValueError, match="not a continuous"):
        cr.Independent([stats.Binomial(n=5, p=0.3)])


@pytest.mark.parametrize("gaussianize", [False, True])
def test_an_input_with_equal_bounds_is_a_constant(gaussianize):
    prior = cr.Uniform([0, 7, 0], [1, 7, 2], gaussianize)
    assert_close(cr.Independent([stats.uniform(), 7, stats.uniform(0, 2)], gaussianize).sample(5), prior.sample(5))
    problem = cr.Problem(lambda x: x[:, 0] * x[:, 1] + x[:, 2], prior)
    samples = cr.sample(problem, 200)
    assert (samples.x[:, 1] == 7).all()
    assert cr.sobol_indices(problem, 1024).total.tolist() == pytest.approx([49 / 53, 0, 4 / 53], abs=0.01)
    assert float(cr.sobol_bounds(samples).total_upper[1]) == 0
    assert cr.reduce(samples, 1, 1).U[1].abs() < 1e-12
    assert cr.learn(problem, budget=50, network="kernel", progress=False).surrogate.report.error < 0.05


def test_goals_groups_and_sensors_take_names(samples):
    def bounds(**goals):
        return cr.reduce(samples, **goals).bounds.upper

    assert bounds(input_goal=["c", "a"], output_goal="v") == pytest.approx(bounds(input_goal=[2, 0], output_goal=[1]))
    assert bounds(r=1, output_goal={"z": 2, "u": 1}) == pytest.approx(bounds(r=1, output_goal=[1.0, 0, 0, 2]))
    mask, weights = pd.Series([True, False, False, True], ["v", "u", "z", "w"]), {"z": 4, "w": 3, "v": 2, "u": 1}
    assert bounds(r=1, output_goal=mask, output_norm=weights) == pytest.approx(
        bounds(r=1, output_goal=[1, 2], output_norm=[1, 2, 3, 4])
    )
    by_name = cr.sobol_bounds(samples, np.array(["w"]), {"first": "a", "rest": pd.Index(["c", "b"])}).to_dataframe()
    assert by_name.total_upper.tolist() == pytest.approx(
        cr.sobol_bounds(samples, [2], [[0], [1, 2]]).total_upper.tolist()
    )
    assert list(by_name.index) == ["first", "rest"]

    options = {"budget": 5, "min_spacing": 0.5}
    places = pd.DataFrame({"x": [3.0, 2, 1, 0]}, list(weights))
    named = cr.place_sensors(
        samples, 1, weights, "b", allowed={"z", "w"}, installed="u", costs=weights, positions=places, **options
    )
    plain = cr.place_sensors(
        samples, 1, [1, 2, 3, 4], [1], allowed=[2, 3], installed=[0], costs=[1, 2, 3, 4], **options
    )
    pd.testing.assert_frame_equal(named.to_dataframe(), plain.to_dataframe())
    gains = (
        cr.information_gain(PROBLEM, *arguments, method="linear").value
        for arguments in ((["z", "u"], weights, "c"), ([3, 0], [4, 1], [2]))
    )
    assert next(gains) == pytest.approx(next(gains))
    with pytest.raises(ValueError, match="has no 'd'"):
        bounds(s=1, input_goal=["d"])


@pytest.mark.slow
def test_observations_by_name(surrogate):
    named = cr.infer(surrogate, PRIOR, pd.Series({"z": 1.0, "u": 0.5}), {"u": 0.1, "z": 0.2}, n=400, chains=50)
    plain = cr.infer(surrogate, PRIOR, [1.0, 0.5], [0.2, 0.1], [3, 0], n=400, chains=50)
    assert named.to_dataframe()["b"].tolist() == plain.samples[:, 1].tolist()


def test_a_solver_may_answer_by_name():
    problem = cr.Problem(cr.SolverModel(lambda x: {"v": x[1], "steps": 4, "u": x[0]}), PRIOR, ["u", "v"])
    assert problem.evaluate([[1, 2, 3]]).tolist() == [[1, 2]]
