"""`Joint`, `Choice`, and packing the parts."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import beam_prior, gaussian, randn

import coupledrom as cr

MIXED = {"a": stats.lognorm(0.5), "v": gaussian(3), "b": stats.uniform(2, 3), "k": 7.0, "n": stats.poisson(2)}


def test_each_part_has_its_own_distribution():
    wood = cr.Choice(["oak", "ash", "elm"], [5, 3, 2])
    x = cr.Joint(MIXED | {"wood": wood}).sample(20_000, seed=1)
    assert stats.kstest(x["a"], MIXED["a"].cdf).pvalue > 0.01 < stats.kstest(x["b"], MIXED["b"].cdf).pvalue
    assert torch.allclose(x["v"].T.cov(), gaussian(3).sample(20_000).T.cov(), atol=0.08)
    assert (x["k"] == 7).all() and x["n"].dtype == torch.int64
    assert np.allclose(np.bincount(x["n"])[:5] / 20_000, MIXED["n"].pmf(range(5)), atol=0.005)
    assert [np.mean(x["wood"] == one) for one in wood.labels] == pytest.approx([0.5, 0.3, 0.2], abs=0.01)


@pytest.mark.parametrize("method", ["random", "sobol"])
def test_designs_balance_the_levels_and_do_not_depend_on_their_size(method):
    prior = beam_prior()
    x = prior.sample(48, seed=3, method=method)
    assert np.bincount(x["ribs"]).tolist() == [12] * 4
    assert np.ptp(np.unique(x["material"], return_counts=True)[1]) <= 2
    assert torch.equal(prior.parts.pack(x)[:17], prior.parts.pack(prior.sample(17, seed=3, method=method)))
    many = prior.sample(3000, method=method)
    assert stats.chi2_contingency(pd.crosstab(many["ribs"].numpy(), many["material"])).pvalue > 0.01


@pytest.mark.parametrize("form", ["pairs", "frame", "matrix"])
def test_the_correlation_is_that_of_the_normal_scores(form):
    frame = pd.DataFrame([[1, -0.7], [-0.7, 1]], ["b", "a"], ["b", "a"])
    forms = {"pairs": {("a", "b"): -0.7}, "frame": frame, "matrix": [[1, -0.7, 0], [-0.7, 1, 0], [0, 0, 1]]}
    prior = cr.Joint(MIXED, correlation=forms[form])
    x = prior.sample(20_000)
    scores = [stats.norm.ppf(MIXED[name].cdf(x[name])) for name in "ab"]
    assert np.corrcoef(scores)[0, 1] == pytest.approx(-0.7, abs=0.015)
    assert stats.kstest(x["a"], MIXED["a"].cdf).pvalue > 0.01 and prior.certified


@pytest.mark.parametrize("correlation", [None, {("a", "b"): 0.6}])
@pytest.mark.parametrize("gaussianize", [False, True])
def test_whitening_and_its_derivatives_agree_with_brute_force(correlation, gaussianize):
    prior = cr.Joint(MIXED | {"wood": cr.Choice(["oak", "ash"])}, correlation)
    prior = prior.gaussianized() if gaussianize else prior
    x, real = prior.draws(20_000), prior.smooth_std > 0
    z = prior.whiten(x)
    assert torch.allclose(z[:, real].T.cov(), torch.eye(5).double(), atol=0.08)
    assert torch.allclose((z @ prior.level_directions).T.cov(), torch.eye(2).double(), atol=0.05)
    assert torch.allclose(prior.unwhiten(z), x, atol=1e-7)
    x, z, u, v = x[:5], z[:5], randn(5, 1, prior.dim) * real, randn(5, 1, prior.dim, seed=1)
    slopes = (prior.unwhiten(z + 1e-6 * u[:, 0]) - prior.unwhiten(z - 1e-6 * u[:, 0])) / 2e-6
    assert torch.allclose(prior.push(x, u)[:, 0], slopes, atol=1e-6)
    assert torch.allclose((prior.pull(x, v) * u).sum(2)[:, 0], (v[:, 0] * slopes).sum(1), atol=1e-6)
    basis = randn(prior.dim, 3)
    assert torch.allclose(prior.encoder(basis)(x), z @ basis, atol=1e-3)
    assert prior.gaussianized().whitened_like(prior.encoder(basis)).affine == prior.affine


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(["scalar", "vector", "field", "integer", "choice"]), max_size=4), st.integers(1, 5))
def test_unpacking_and_packing_give_the_draws_back(kinds, n):
    makers = {"scalar": stats.norm(), "vector": gaussian(1), "field": cr.Gaussian(randn(2, 3), 1.0)}
    makers |= {"integer": stats.randint(-2, 3), "choice": cr.Choice(["x", 3, 0.5])}
    prior = cr.Joint({"first": stats.norm()} | {f"p{place}": makers[kind] for place, kind in enumerate(kinds)})
    x = prior.draws(n)
    assert torch.equal(prior.parts.pack(dict(reversed(prior.parts.unpack(x).items()))), x)
    assert torch.equal(prior.parts.pack(prior.parts.unpack(x[0])), x[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"depth": None}, "no 'depth'"),
        ({"load": np.ones((3, 39))}, r"'load'.*\(3, 39\).*\(40,\)"),
        ({"ribs": [1, 2.5, 0]}, "'ribs'.*whole numbers, not 2.5"),
        ({"material": ["oak", "tin", "ash"]}, "no label 'tin'.*oak, steel, ash"),
        ({"material": torch.tensor([0, 3, 1])}, "no label 3"),
        ({"depth": [1.0, 1.0]}, "as many runs.*'depth' for 2"),
        ({"depth": ["a", "b", "c"]}, "'depth'.*real numbers"),
    ],
)
def test_a_part_that_does_not_fit_is_refused_by_name(change, message):
    prior = beam_prior()
    with pytest.raises(ValueError, match=message):
        prior.parts.pack({name: one for name, one in (prior.sample(3) | change).items() if one is not None})


def test_a_label_is_never_taken_for_an_index():
    parts = cr.Joint({"a": stats.norm(), "n": cr.Choice([1, 2, 3])}).parts
    assert parts.unpack(parts.pack({"a": 0.0, "n": [1, 2.0, "3"]}))["n"].tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="look like indices"):
        parts.pack({"a": 0.0, "n": torch.tensor([1, 2])})
    parts = beam_prior().parts
    rest = {"load": np.ones(40), "depth": 1.0, "ribs": 2}
    assert torch.equal(*(parts.pack(rest | {"material": one}) for one in ([" Steel", "oak"], [1, 0])))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cr.Choice(["oak"]), "two or more"),
        (lambda: cr.Choice("oak"), "two or more"),
        (lambda: cr.Choice(["oak", "Oak"]), "letter case"),
        (lambda: cr.Choice(["oak", "ash"], [1, 0]), "above zero"),
        (lambda: cr.Joint({"n": stats.randint(0, 3)}), "needs a real input"),
        (lambda: cr.Joint({"a": ["oak", "ash"]}), "'a'.*Choice"),
        (lambda: cr.Joint(MIXED, {("a", "n"): 0.5}), "real scalars has no 'n'"),
        (lambda: cr.Joint(MIXED, {("a", "b"): 1.5}), "semidefinite"),
        (lambda: cr.Joint(MIXED, np.eye(2)), "over a, b, k"),
    ],
)
def test_a_wrong_prior_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
