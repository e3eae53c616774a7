"""C, and error bars in the graphs. Each file is run by other means than those that checked it."""

import ctypes
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import AWKWARD, ROOT, gaussian, quick, shelf_problem
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.cli import main
from coupledrom.surrogate.export import compiling, translation

FIXTURES = ROOT / "tests/fixtures"
STRICT = ["cc", "-std=c99", "-pedantic-errors", "-Wall", "-Werror", "-Wno-unused-function", "-O1"]


def compiled(*sources):
    """A function for each of `sources`, which are linked together, from rows to all three results."""
    path = sources[0].with_suffix(".so")
    subprocess.run([*STRICT, "-shared", "-fPIC", "-o", path, *sources, "-lm"], check=True)
    library = ctypes.CDLL(str(path))

    def runner(name, m):
        predict, bar, outside = (library[f"{name}_{one}"] for one in ("predict", "error_bar", "outside_prior"))
        bar.restype = ctypes.c_double

        def run(x):
            rows, y = [ctypes.c_void_p(row.data_ptr()) for row in x], x.new_empty(len(x), m)
            for row, result in zip(rows, y, strict=True):
                predict(row, ctypes.c_void_p(result.data_ptr()))
            return y, x.new_tensor([bar(row) for row in rows]), torch.tensor([outside(row) == 1 for row in rows])

        return run

    sizes = (int(re.search(r"_OUTPUTS (\d+)", one.with_suffix(".h").read_text("utf-8"))[1]) for one in sources)
    return [runner(re.sub(r"\W", "_", one.stem), m) for one, m in zip(sources, sizes, strict=True)]


def near_and_far(surrogate):
    x = surrogate.typical_inputs().flatten(1)
    smooth = 1 if surrogate.input_parts is None else ~surrogate.input_parts.discrete
    return torch.cat([x, x + 100 * smooth * (x - x.roll(1, 0))])


def assert_same(surrogate, x, y, bars, outside, coverage=0.9):
    expected, inside = surrogate.values(x).flatten(1), ~surrogate.outside_prior(x)
    assert outside.equal(~inside) and inside.any() and outside.any()
    assert (y.flatten(1) - expected)[inside].norm() < 1e-4 * (expected[inside] - expected[inside].mean(0)).norm()
    assert_close(bars[inside].double(), surrogate.error_bar(x, coverage)[inside], rtol=0.02, atol=0)


@pytest.fixture(scope="module")
def shelf_in_c(shelf, tmp_path_factory):
    shelf.export(path := tmp_path_factory.mktemp("c") / "shelf v2.c")
    return path


def test_c_gives_the_prediction_the_error_bar_and_the_flag(shelf, shelf_in_c, trained, tmp_path):
    trained[3].save(tmp_path / "s.safetensors")
    assert main(["export", str(tmp_path / "s.safetensors"), "--out", str(tmp_path / "s.c"), "--error_bar", "0.8"]) == 0
    first, second = compiled(tmp_path / "s.c", shelf_in_c)
    assert_same(trained[3], x := near_and_far(trained[3]), *first(x), coverage=0.8)
    x = torch.cat([shelf_problem().prior.draws(300, 5), near_and_far(shelf)])
    assert_same(shelf, x, *(alone := second(x)))
    with ThreadPoolExecutor(4) as pool:
        assert all(one[0].equal(alone[0]) for one in pool.map(second, [x] * 8))


@pytest.mark.parametrize("name", ["0.1.0/gaussianized", "0.2.0/kernel"])
def test_a_missing_input_gives_no_number_in_c(name, tmp_path):
    (surrogate := cr.load(FIXTURES / f"{name}.safetensors")).export(tmp_path / "s.c")
    x = surrogate.typical_inputs().flatten(1).index_fill(1, torch.tensor(0), torch.nan)
    y, bars, outside = compiled(tmp_path / "s.c")[0](x)
    assert y.isnan().all() and bars.isnan().all() and outside.all()


def test_c_has_no_state_and_needs_only_libm(shelf_in_c, tmp_path):
    subprocess.run([*STRICT, "-fno-stack-protector", "-c", shelf_in_c, "-o", tmp_path / "s.o"], check=True)
    listed = subprocess.run(["nm", "-P", tmp_path / "s.o"], check=True, capture_output=True, text=True).stdout
    kinds = {name: kind for name, kind, *_ in map(str.split, listed.splitlines())}
    assert not set(kinds.values()) & set("bBdDC")
    assert all(name.startswith("shelf_v2_") for name, kind in kinds.items() if kind in "TR")
    needed = {name for name, kind in kinds.items() if kind == "U"}
    assert all(re.fullmatch(r"(exp|log|pow|sqrt|tanh)f?|mem(cpy|set|move)", name) for name in needed), needed


def test_the_header_states_names_units_order_and_error(shelf, shelf_in_c):
    header = shelf_in_c.with_suffix(".h").read_text("utf-8")
    lines = "x[0] to x[13]: load", "x[14]: depth, in m", "x[15]: ribs, a whole number", "x[16]: 1 if material is oak"
    assert all(line in header for line in (*lines, "y[0] to y[13]: sag, in mm", "y[14]: =1+1 * / <b>", "for 90% of"))
    stated = float(re.search(r"Its error is ([\d.]+)%", header)[1])
    assert stated == pytest.approx(100 * shelf.report.error, rel=0.05) and "not from an audit" in header.replace(
        "\n *", ""
    )
    assert "site-packages" not in shelf_in_c.read_text("utf-8") and AWKWARD not in header


@given(st.text("*/?\\\n\r a\u202e"))
def test_no_text_leaves_a_comment(text):
    safe = compiling._comment(text)
    assert not any(one in safe for one in ("*/", "/*", "??", "\n", "\r", "\u202e")) and safe.count("a") == text.count(
        "a"
    )


@given(st.lists(st.tuples(st.integers(1, 9), st.sets(st.integers(0, 30), max_size=3)), min_size=1, max_size=30))
def test_arrays_that_are_alive_together_never_overlap(nodes):
    calls = [("f", [*(f"t{one}" for one in read if one < own), f"t{own}"]) for own, (_, read) in enumerate(nodes)]
    work = {"float": 0}
    places = translation._places(calls, {f"t{own}": ("float", size) for own, (size, _) in enumerate(nodes)}, work)
    memory = [None] * work["float"]
    for _, (*read, written) in calls:
        cells = {one: int(places[one].split("+")[1]) + np.arange(nodes[int(one[1:])][0]) for one in (*read, written)}
        for cell in cells[written]:
            memory[cell] = written
        assert all(memory[cell] == one for one in read for cell in cells[one])


FAMILIES = ["coordinate", "recurrent", "operator", "large", "convolutional", "corrected", "parts", "field", "untidy"]
FAMILIES += ["../0.1.0/gated", "../0.1.0/gaussianized", "../0.2.0/kernel"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some inputs are far outside")
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_becomes_c_and_has_its_flag_in_onnx(name, tmp_path):
    surrogate = cr.load(FIXTURES / f"0.3.0/{name}.safetensors")
    coverage = 0.5 if len(surrogate.errors.bar_scores) else None
    surrogate.export(tmp_path / "s.c", error_bar=coverage)
    y, bars, outside = compiled(tmp_path / "s.c")[0](x := near_and_far(surrogate))
    if coverage is None:
        assert_close(y[:5], surrogate.values(x[:5]).flatten(1), rtol=1e-4, atol=1e-5)
        assert bars.isnan().all() and outside.equal(surrogate.outside_prior(x))
        return
    assert_same(surrogate, x, y, bars, outside, coverage)
    surrogate.export(tmp_path / "s.onnx", torch.float64, error_bar=coverage)
    feed = (
        surrogate.input_parts.split(x.numpy())
        if surrogate.input_parts
        else {"x": x.view(-1, *surrogate.input_shape).numpy()}
    )
    *parts, bars, outside = map(torch.from_numpy, onnxruntime.InferenceSession(tmp_path / "s.onnx").run(None, feed))
    assert_same(surrogate, x, torch.cat([one.reshape(len(x), -1) for one in parts], 1), bars, outside, coverage)


@pytest.mark.slow
def test_an_operator_under_the_mass_norm_and_in_float64_becomes_c(tmp_path):
    mesh = cr.Mesh(np.linspace(0, 1, 24))
    problem = cr.Problem(lambda x: x.tanh().cumsum(1), mesh.matern_prior(0.0, 0.3), input_mesh=mesh, output_mesh=mesh)
    samples = cr.sample(problem, 60)
    reduction = cr.reduce(samples, 3, 3, output_norm="mass")
    surrogate = cr.fit(samples, reduction, network="operator", steps=30, dtype=torch.float64)
    surrogate.export(tmp_path / "s.c")
    assert_same(surrogate, x := near_and_far(surrogate), *compiled(tmp_path / "s.c")[0](x))


@pytest.mark.slow_for("pt2")
@pytest.mark.parametrize("suffix", ["onnx", "pt2"])
def test_a_graph_gives_the_error_bar_and_the_flag_if_asked(suffix, trained, tmp_path):
    surrogate, x = trained[3], near_and_far(trained[3])
    surrogate.export(path := tmp_path / f"s.{suffix}", error_bar=0.9)
    if suffix == "pt2":
        found = torch.export.load(path).module()(x.float())
    else:
        session = onnxruntime.InferenceSession(path)
        found = map(torch.from_numpy, session.run(["y", "error_bar", "outside_prior"], {"x": x.float().numpy()}))
    assert_same(surrogate, x, *found)


def test_c_that_gives_other_numbers_is_not_written(trained, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "cc -Dsqrtf=cbrtf")
    with pytest.raises(ValueError, match="does not give the surrogate's outputs"):
        trained[3].export(tmp_path / "s.c")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_without_a_compiler_c_is_written_with_a_warning(trained, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(cr.ReliabilityWarning, match="has not been run and compared"):
        trained[3].export(tmp_path / "s.c")
    assert sorted(one.name for one in tmp_path.iterdir()) == ["s.c", "s.h"]


def test_what_cannot_be_exported_is_refused_before_any_work(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.export, "export", None)
    (own := tmp_path / "solver.h").write_text("void solve(void);")
    samples = cr.sample(cr.Problem(lambda x: x.repeat(1, 26_000), gaussian(4)), 12)
    wide = quick(samples, cr.reduce(samples, 1, 1, "pca"), steps=1, derivative_weight=0)
    long = cr.load(FIXTURES / "0.3.0/recurrent.safetensors").on(*[cr.Mesh(np.arange(5000) / 100)] * 2)
    cases = [(trained[3], "solver.c", "no header of ours"), (trained[3], '2"x.c', "must begin with a letter")]
    cases += [(wide, "s.fmu", r"104,004 variables.*\.onnx"), (long, "s.c", r"5,000 steps.*\.fmu")]
    for surrogate, name, message in cases:
        with pytest.raises(ValueError, match=message):
            surrogate.export(tmp_path / name)
    with pytest.raises(ValueError, match="at least 4999 held-out runs"):
        trained[3].export(tmp_path / "s.onnx", error_bar=0.9999)
    monkeypatch.setattr(translation, "MOST_NUMBERS", 100)
    with pytest.raises(ValueError, match=r"numbers, and C takes up to 100\. Export it to \.onnx"):
        trained[3].export(tmp_path / "s.c")
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(ValueError, match="Install gcc or clang"):
        trained[3].export(tmp_path / "s.fmu")
    assert list(tmp_path.iterdir()) == [own] and own.read_text() == "void solve(void);"
