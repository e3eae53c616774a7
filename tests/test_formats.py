"""What any release stored opens, whole, in this one."""

import shutil
import warnings

import pytest
import torch
from safetensors.torch import load_file
from support import ROOT, decay, fixture_estimates, fixture_problem
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.cli import main


@pytest.fixture(params=sorted((ROOT / "tests/fixtures").iterdir()), ids=lambda path: path.name)
def stored(request, tmp_path):
    folder = shutil.copytree(request.param, tmp_path / "stored")
    return folder, load_file(folder / "expected.safetensors")


@pytest.mark.parametrize("name", ["surrogate", "gated", "convolutional", "gaussianized"])
def test_surrogates(stored, name):
    folder, expected = stored
    surrogate = cr.load(folder / f"{name}.safetensors")
    assert_close(surrogate(expected[f"{name}.x"]), expected[f"{name}.y"], atol=1e-5, rtol=0)
    assert surrogate.report.advice.startswith("The relative error")
    assert surrogate.bounds.available


def test_reduction_checkpoint_and_report(stored):
    folder, expected = stored
    reduction, surrogate = (
        cr.Reduction.load(folder / "reduction.safetensors"),
        cr.load(folder / "surrogate.safetensors"),
    )
    assert_close(reduction.encode(expected["x"]), expected["features"])
    assert reduction.bounds == surrogate.bounds
    assert (surrogate.input_names, surrogate.radius() > 0) == (("a", "b", "c"), True)
    module = cr.SurrogateModule.load_from_checkpoint(folder / "checkpoint.ckpt")
    assert_close(module(expected["x"]), expected["surrogate.y"], atol=1e-5, rtol=0)
    assert len(module.history["val/error"]) == 2
    assert main(["report", str(folder)]) == 0


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/fixtures").glob("*/operator.*")), ids=lambda path: path.parent.name
)
def test_an_operator_on_another_mesh_and_its_probes(path):
    expected, surrogate = load_file(path.parent / "expected.safetensors"), cr.load(path)
    assert_close(surrogate(expected["operator.x"]), expected["operator.y"], atol=1e-5, rtol=0)
    assert surrogate.on(None, surrogate.input_mesh).output_shape == (7, 6)
    large = cr.load(path.parent / "large.safetensors")
    assert large.operator.network.arguments["free_filters"]
    assert_close(large(expected["operator.x"]), expected["large.y"], atol=1e-5, rtol=0)
    probes = cr.Reduction.load(path.parent / "probed.safetensors").field_probes
    assert torch.equal(probes.gradients, expected["probed.gradients"])


# The fingerprint is of bytecode, which another Python compiles differently.
@pytest.mark.filterwarnings("ignore:The model's code or constants")
def test_store(stored):
    folder, expected = stored
    alone = cr.Samples.load(folder / "store", fixture_problem().prior)
    assert torch.equal(alone.y, expected["y"])
    assert (len(alone.derivative_rows), alone.output_names) == (10, ("u", "v", "w"))
    extended = cr.sample(fixture_problem(), 12, store=folder / "store")
    assert_close(extended.x[:10], expected["x"])
    assert extended.counts.values == 1 + 2  # One stored run is repeated as a check.
    again = cr.reduce(extended[:10], 2, 2, "coupled", output_norm=[1.0, 2.0, 3.0])
    assert again.counts.vjps == 1
    assert again.bounds.upper == pytest.approx(cr.Reduction.load(folder / "reduction.safetensors").bounds.upper)


@pytest.mark.filterwarnings("ignore:The model's code or constants")
@pytest.mark.parametrize(("release", "budget"), [("0.2.0", 40), ("0.3.0", 100)])
def test_study(release, budget, tmp_path):
    path = ROOT / "tests/fixtures" / release / "study"
    store, expected = shutil.copytree(path, tmp_path / "study"), load_file(path.parent / "expected.safetensors")
    settings = {"product_cost": 0.2, "store": store, "network": "kernel", "progress": False}
    study = cr.learn(fixture_problem(), budget=budget, **settings)
    assert_close((study.samples.x, study.samples.y), (expected["study.x"], expected["study.y"]))
    for surrogate in (study.surrogate, cr.load(path.parent / "kernel.safetensors")):
        assert_close(surrogate(expected["x"]), expected["kernel.y"], atol=1e-5, rtol=0)
    more = cr.learn(fixture_problem(), budget=3 * budget, **settings)
    assert more.rounds[0] == study.rounds[0]
    assert more.rounds[-1].error < study.rounds[0].error


def test_a_surrogate_remembers_its_failures_and_what_its_runs_covered():
    surrogate = cr.load(ROOT / "tests/fixtures/0.3.0/untidy.safetensors")
    assert surrogate.outside_prior([[0.5, 2.0, 3.0], [2.2, 2.0, 3.0], [0.5, 2.0, 6.5]]).tolist() == [False, True, True]
    assert surrogate.errors.is_uncovered(torch.tensor([[0.0, 0.0, 0.0], [0.0, 0.0, 9.0]])).tolist() == [False, True]
    assert "The simulator fails on about" in surrogate.report.caveats[-1]


def test_a_stored_mixed_mesh_has_its_cells_in_their_order():
    moved = cr.load(ROOT / "tests/fixtures/0.3.0/mixed.safetensors").on(None, cr.Mesh([[1.9, 0.1], [2.5, 0.5]]))
    assert moved([1.0]).tolist() == pytest.approx([1, 3], abs=1e-4)


@pytest.mark.parametrize("name", ["recurrent", "coordinate"])
def test_a_stored_decoder_predicts_what_it_did(name):
    expected = load_file(ROOT / "tests/fixtures/0.3.0/decoders_expected.safetensors")
    found = cr.load(ROOT / f"tests/fixtures/0.3.0/{name}.safetensors")(expected[f"{name}.x"])
    assert torch.allclose(found, expected[f"{name}.y"], atol=1e-5) and found.std(0).min() > 1e-3


def test_a_stored_study_that_waits_for_runs_goes_on_with_its_cheap_model(tmp_path):
    folder, problem = ROOT / "tests/fixtures/0.3.0", fixture_problem()
    expected = load_file(folder / "asked_expected.safetensors")
    assert torch.allclose(cr.load(folder / "corrected.safetensors")(expected["cheap.x"]), expected["y"], atol=1e-5)
    cheap = cr.Samples(expected["cheap.x"], expected["cheap.y"], prior=problem.prior)
    store = shutil.copytree(folder / "asked", tmp_path / "store")
    learner = cr.Learner(problem.prior, store, 12, 6, low_fidelity=cheap, network="kernel", progress=False)
    runs = learner.ask()
    assert runs.ids.tolist() == [9, 10, 11, 12] and torch.equal(runs.x, expected["pending"])
    learner.tell(runs.ids, problem.values(runs.x))
    assert [(one.n, one.network) for one in learner.study.rounds] == [(6, "corrected"), (11, "corrected")]


def test_stored_estimates_give_their_figures_again_from_their_own_runs(tmp_path):
    folder, problem, seen = ROOT / "tests/fixtures/0.3.0", fixture_problem(), []
    shutil.copytree(folder / "estimates", tmp_path / "store")
    counted = cr.Problem(lambda x: seen.append(len(x)) or problem.model(x), problem.prior, problem.output_names)
    with warnings.catch_warnings(action="ignore"):
        found = fixture_estimates(counted, cr.load(folder / "kernel.safetensors"), tmp_path / "store")
    assert_close(found, load_file(folder / "estimates_expected.safetensors")["figures"], rtol=1e-4, atol=0)
    assert sum(seen) < 10


def test_named_parts_and_fields_open_as_they_were_stored():
    folder = ROOT / "tests/fixtures/0.3.0"
    expected = load_file(folder / "parts_expected.safetensors")
    x = {name[2:]: one for name, one in expected.items() if name.startswith("x.")}
    for name, y in cr.load(folder / "parts.safetensors")(x).items():
        assert torch.allclose(y, expected[f"y.{name}"], rtol=1e-4, atol=0)
    assert torch.allclose(cr.Reduction.load(folder / "parts_reduction.safetensors").encode(x), expected["features"])
    curves = cr.Samples.load(folder / "field_store", cr.Uniform([0.5, 1.0], [1.5, 2.0]))
    assert torch.allclose(curves.packing.fields_of(curves.y[0])["y"].values, decay(curves.x[0].numpy()).values)
    assert torch.allclose(cr.load(folder / "field.safetensors").at(curves.x, [0.0, 0.5]), expected["field.y"])
