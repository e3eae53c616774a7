"""What every family of models promises. A new one in the registry is tested here with no further line."""

from dataclasses import replace

import pytest
import torch
from support import zeros
from torch import nn
from torch.testing import assert_close

import coupledrom as cr
from coupledrom._random import seeded_torch
from coupledrom.surrogate.families import FAMILIES, named
from coupledrom.training.trainings import Trainings

LINE = cr.Mesh(torch.linspace(0, 1, 24))
PROBLEM = cr.Problem(
    lambda x: (x + x.tanh() * x.roll(1, 1) / 2).cumsum(1),
    cr.Gaussian.matern_field(zeros(24), 0.5),
    input_mesh=LINE,
    output_mesh=LINE,
)
TRAININGS = Trainings(torch.float32, 0)
with seeded_torch(0, "weights"):
    MODULES = nn.Sequential(nn.Linear(4, 16), nn.SiLU(), nn.Linear(16, 5)), cr.FieldNetwork(nn.Conv1d(1, 1, 9, 1, 4))
EVERY_FAMILY = [*FAMILIES, *(named(module)[0] for module in MODULES)]


def data_for(seed, r=4, s=5):
    samples = cr.sample(PROBLEM, 100, seed)
    return cr.SurrogateData(samples, cr.reduce(samples, r, s))


@pytest.fixture(scope="module", params=EVERY_FAMILY, ids=lambda family: family.name)
def fitted(request):
    data = data_for(0)
    return TRAININGS.fit(replace(request.param, derivative_weight=0.0), data, 100), data


def test_it_learns_and_states_its_validation_error_beside_the_bounds(fitted):
    (model, data), fresh = fitted, cr.sample(PROBLEM, 500, 9, derivatives=0)
    misses = (model.surrogate(data.held_out.x) - data.held_out.y).square().sum(1) / data.reduction.bounds.variance
    assert model.report.error == pytest.approx(float(misses.mean().sqrt()), rel=1e-3)
    assert len(model.squares) == len(data.held_out)
    assert model.surrogate.relative_error(fresh) < min(0.7, 1.5 * model.report.error_upper)
    assert model.report.history["bound/sharp" if model.family.is_solved else "val/error"]


def test_it_is_what_its_flags_say(fitted):
    model, data = fitted
    y = model.surrogate(data.pool[:100])
    assert (torch.linalg.matrix_rank(y - y.mean(0), rtol=1e-5) <= 5) == model.family.is_low_rank
    assert model.surrogate.is_low_rank == model.family.is_low_rank
    assert (model.steps == 0) == model.family.is_solved
    assert all(type(variant) is type(model.family) for variant in model.family.variants(data))


def test_it_is_saved_whole_and_differentiable(fitted, tmp_path):
    model, data = fitted
    model.surrogate.save(tmp_path / "s")
    loaded, x = cr.load(tmp_path / "s", getattr(model.family, "module", None)), data.held_out.x[:2]
    assert torch.equal(loaded(x), model.surrogate(x))
    assert loaded.report.error == model.report.error
    assert torch.autograd.gradcheck(loaded, x.requires_grad_(), eps=1e-3, atol=1e-2, fast_mode=True)


def test_the_seed_decides_it(fitted):
    (model, data), state = fitted, torch.get_rng_state()
    first, second = (TRAININGS.fit(model.family, data, 3).surrogate for _ in range(2))
    assert torch.equal(first(data.pool[:9]), second(data.pool[:9]))
    assert torch.equal(torch.get_rng_state(), state)


def test_what_it_continues_is_not_lost_on_other_bases(fitted):
    model, fresh = fitted[0], cr.sample(PROBLEM, 500, 9, derivatives=0)
    if not model.family.continues(model.surrogate):
        assert model.family.is_solved
        return
    # A user's module fixes the ranks, and the bases too.
    data = fitted[1] if model.family.name == "own" else data_for(1, 6, 7)
    carried = model.family.build(data, torch.float32, 1, model.surrogate).eval()
    assert carried.relative_error(fresh) < 1.25 * model.surrogate.relative_error(fresh)


@pytest.mark.parametrize("network", ["gated", "polynomial"])
def test_a_dense_network_gives_the_same_outputs_on_wider_bases(network):
    (family,), data = named(network), data_for(1, 24, 24)
    old = TRAININGS.fit(family, data_for(0), 100).surrogate
    new, x = family.build(data, torch.float32, 1, old).eval().requires_grad_(False), PROBLEM.prior.sample(500, 2)
    assert_close(new(x), old(x), rtol=0, atol=0.02 * float(old(x).std(0).max()))
