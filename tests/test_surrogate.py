import copy
import json

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from support import curved, python, randn, zeros
from torch import nn
from torch.testing import assert_close

import coupledrom as cr
from coupledrom import _files


class Own(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(randn(3, 4).float())

    def forward(self, features):
        return torch.sin(features @ self.weight)


def small(problem, network="gated", **options):
    samples = cr.sample(problem, 40)
    return cr.fit(
        samples, cr.reduce(samples, 3, 4), network=network, steps=50, derivative_weight=0.3, progress=False, **options
    )


@pytest.fixture(scope="module")
def on_fields():
    """Fields in and out, under a nonlinear whitening."""
    problem = cr.Problem(
        lambda x: curved(x.flatten(1)).reshape(-1, 2, 4), cr.Uniform(zeros(2, 3), 2.0, gaussianize=True)
    )
    return small(problem, "polynomial"), problem.prior.sample(1000, 1)


@pytest.fixture(params=["vectors", "fields"])
def case(request, trained, on_fields):
    return (trained[3], trained[0].prior.sample(1000, 1)) if request.param == "vectors" else on_fields


def test_it_is_an_ordinary_module(case):
    surrogate, x = case[0], case[1][:7]
    y = surrogate(x)
    assert (y.shape, y.dtype, surrogate(x.float()).dtype) == (
        (7, *surrogate.output_shape),
        torch.float64,
        torch.float32,
    )
    close = {"atol": 2e-5, "rtol": 0}
    for found in (surrogate(x.numpy()), surrogate(x.tolist()), surrogate(x.flatten(1)), torch.vmap(surrogate)(x)):
        assert_close(found, y, **close)
    assert_close(surrogate(x[0]), y[0], **close)
    assert surrogate(x[:0]).shape == (0, *surrogate.output_shape)
    assert_close(torch.compile(surrogate, fullgraph=True, backend="aot_eager")(x), y, **close)
    assert copy.deepcopy(surrogate).to("meta")(x.to("meta")).shape == y.shape
    with pytest.raises(ValueError, match="takes inputs of shape"):
        surrogate(zeros(7, 5))


def test_the_factored_jacobian_matches_finite_differences(case):
    surrogate, x = copy.deepcopy(case[0]).to(torch.float64), case[1][:5]
    u = randn(*x.shape)
    with torch.inference_mode():
        factors = surrogate.jacobian(x)
    assert factors.core.shape == (5, 4, 3)
    slope = (surrogate(x + 1e-7 * u) - surrogate(x - 1e-7 * u)).flatten(1) / 2e-7
    assert_close((factors.dense() @ u.flatten(1)[..., None])[..., 0], slope, atol=1e-6, rtol=1e-6)
    assert_close(torch.func.jacrev(surrogate)(x[0]).reshape(8, 6), factors.dense()[0])


def test_save_and_load(case, tmp_path):
    surrogate, x = case
    surrogate.save(tmp_path / "s.safetensors")
    state, again = torch.get_rng_state(), cr.load(tmp_path / "s.safetensors")
    assert torch.equal(again(x), surrogate(x))
    assert (again.bounds, again.report, again.output_names) == (
        surrogate.bounds,
        surrogate.report,
        surrogate.output_names,
    )
    assert torch.equal(state, torch.get_rng_state())


def test_own_networks_reload_without_code_in_the_file(trained, tmp_path):
    problem, x, path = trained[0], trained[1].x, tmp_path / "s.safetensors"
    layers = nn.Sequential(
        nn.Linear(3, 5), nn.LayerNorm(5), nn.BatchNorm1d(5), nn.LeakyReLU(0.3), nn.Linear(5, 4, bias=False)
    )
    standard = small(problem, layers, dtype=torch.float64)
    standard.save(path)
    assert torch.equal(cr.load(path)(x), standard(x))
    own = small(problem, Own())
    own.save(path)
    assert torch.equal(cr.load(path, network=Own())(x), own(x))
    with pytest.raises(ValueError, match="your own class, Own"):
        cr.load(path)
    with pytest.raises(ValueError, match="does not fit"):
        cr.load(path, network=nn.Linear(3, 4))


def test_bad_files(trained, tmp_path):
    path = tmp_path / "s.safetensors"
    trained[3].save(path)
    whole = path.read_bytes()
    for write, message in [
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "truncated"),
        (lambda: path.write_bytes(b""), "truncated"),
        (lambda: path.write_bytes(whole[:-4] + b"oops"), "damaged"),
        (lambda: torch.save({"a": 1}, path), "not a coupledrom surrogate"),
        (lambda: save_file({"a": zeros(1)}, path), "not written by coupledrom"),
        (lambda: trained[2].save(path), "holds a reduction"),
        (lambda: _files.write_container(path, "surrogate", 99, {}, {}), "Upgrade coupledrom"),
        (path.unlink, "no file"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            cr.load(path)


def test_a_failed_save_keeps_the_old_file(trained, tmp_path, monkeypatch):
    path = tmp_path / "s.safetensors"
    trained[3].save(path)
    before = path.read_bytes()

    def half(tensors, scratch, metadata):
        scratch.write_bytes(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(_files, "save_file", half)
    with pytest.raises(OSError, match="No space"):
        trained[3].save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_loading_imports_neither_lightning_nor_matplotlib(trained, tmp_path):
    trained[3].save(tmp_path / "s.safetensors")
    code = "import sys, coupledrom; coupledrom.load(sys.argv[1])([[0.0] * 6]); print(*sys.modules)"
    modules = set(python("-c", code, tmp_path / "s.safetensors").stdout.split())
    assert "torch" in modules
    assert not modules & {"lightning", "matplotlib", "scipy", "jsonargparse", "sympy"}


RUN_ONNX = """
import json, sys, numpy as np, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1] + "/s.onnx")
x = np.load(sys.argv[1] + "/x.npy")
np.savez(sys.argv[1] + "/y.npz", one=session.run(None, {"x": x[:1]})[0], many=session.run(None, {"x": x})[0])
assert "torch" not in sys.modules
print(json.dumps(session.get_modelmeta().custom_metadata_map))
"""


@pytest.mark.slow_for("fields")
def test_onnx_runs_without_torch(case, tmp_path):
    surrogate, x = case[0], case[1].float()
    surrogate.export(tmp_path / "s.onnx")
    np.save(tmp_path / "x.npy", x.numpy())
    metadata = json.loads(python("-c", RUN_ONNX, tmp_path).stdout)
    expected, found = surrogate(x).numpy(), np.load(tmp_path / "y.npz")
    assert np.linalg.norm(found["many"] - expected) < 1e-5 * np.linalg.norm(expected)
    assert np.linalg.norm(found["one"] - expected[:1]) < 1e-5 * np.linalg.norm(expected[:1])
    assert json.loads(metadata["bounds"])["sharp"] == surrogate.bounds.sharp
    assert json.loads(metadata["output_names"]) == (surrogate.output_names and list(surrogate.output_names))
    assert b"site-packages" not in (tmp_path / "s.onnx").read_bytes()


@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
@pytest.mark.slow
def test_a_large_offset_is_exported_in_float64(suffix, tmp_path):
    prior = cr.Gaussian.matern_field(zeros(24) + 1e6, 0.3)
    surrogate, x = small(cr.Problem(lambda x: 1e6 + torch.sin(x - 1e6), prior), "convolutional"), prior.sample(9, 1)
    surrogate.export(path := tmp_path / f"s.{suffix}")
    if suffix == "pt2":
        extra = {"coupledrom.json": ""}
        found = torch.export.load(path, extra_files=extra).module()(x)
        assert json.loads(extra["coupledrom.json"])["input_shape"] == [24]
    else:
        import onnxruntime

        found = torch.from_numpy(onnxruntime.InferenceSession(path).run(None, {"x": x.numpy()})[0])
    assert_close(found, surrogate(x), atol=1e-5, rtol=0)


def test_an_export_that_gives_other_numbers_is_not_written(trained, tmp_path):
    class Fickle(Own):
        def forward(self, features):
            return super().forward(features) + 50 * torch.compiler.is_exporting()

    with pytest.raises(ValueError, match="does not give the surrogate's outputs"):
        small(trained[0], Fickle()).export(tmp_path / "s.pt2")
    with pytest.raises(ValueError, match=r"\.onnx or \.pt2"):
        trained[3].export(tmp_path / "s.pt")
    assert list(tmp_path.iterdir()) == []


def test_conformal_coverage(trained, tmp_path):
    problem, _, _, surrogate = trained
    surrogate, test = copy.deepcopy(surrogate), cr.sample(problem, 4000, 1)
    with pytest.raises(ValueError, match="at least 9 calibration samples"):
        surrogate.radius()
    with pytest.raises(ValueError, match="200 of these samples built the surrogate"):
        surrogate.calibrate(cr.sample(problem, 300))
    errors, fresh = (surrogate(test.x) - test.y).norm(dim=1), cr.sample(problem, 19 * 200, 2)
    # With 19 scores the radius is the 18th, which covers 18 / 20 on average.
    radii = [surrogate.calibrate(fresh[start : start + 19]).radius(0.9) for start in range(0, len(fresh), 19)]
    assert np.mean([float((errors <= radius).double().mean()) for radius in radii]) == pytest.approx(0.9, abs=0.02)
    surrogate.save(tmp_path / "s.safetensors")
    assert cr.load(tmp_path / "s.safetensors").radius() == radii[-1]


def test_inputs_far_outside_the_prior_are_flagged(case):
    surrogate, x = case
    assert not surrogate.outside_prior(x).any()
    far = x[:3].clone().flatten(1)
    far[0, 2], far[1, 0] = 50, torch.nan
    assert surrogate.outside_prior(far).tolist() == [True, True, False]
