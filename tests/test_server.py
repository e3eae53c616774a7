"""`coupledrom serve`, through UM-Bridge's own client and plain HTTP."""

import csv
import io
import json
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import requests
import torch
import umbridge
from hypothesis import given, settings
from hypothesis import strategies as st
from support import AWKWARD, ROOT, randn, served, shelf_problem
from torch.testing import assert_close

import coupledrom as cr
from coupledrom._files import to_json
from coupledrom.cli import main
from coupledrom.reporting import surfaces
from coupledrom.serving.answers import Answers
from coupledrom.serving.raster import Raster
from coupledrom.serving.what_if import WhatIf
from coupledrom.surrogate.description import output_bars

GOOD = {"load": [1.0] * 14, "depth [m]": 1.1, "ribs": 2, "material": "oak"}
POINT = [*[1.0] * 14, 1.1, 2, 0]


def test_umbridges_client_gets_values_and_derivatives(shelf, shelf_url):
    assert umbridge.supported_models(shelf_url) == ["forward"]
    model, v, u = umbridge.HTTPModel(shelf_url, "forward"), randn(15).numpy(), randn(17).numpy() * (np.arange(17) < 15)
    assert (model.get_input_sizes(), model.get_output_sizes(), model.supports_apply_hessian()) == ([17], [15], False)
    assert model([POINT])[0] == pytest.approx(shelf.values(GOOD).tolist(), rel=1e-9)
    ahead, behind = (np.array(model([(POINT + step * u).tolist()])[0]) for step in (1e-4, -1e-4))
    assert model.apply_jacobian(0, 0, [POINT], u.tolist()) == pytest.approx((ahead - behind) / 2e-4, rel=1e-3, abs=1e-3)
    gradient = model.gradient(0, 0, [POINT], v.tolist())
    assert gradient @ u == pytest.approx(v @ (ahead - behind) / 2e-4, rel=1e-3) and gradient[15:] == [0, 0]
    with pytest.raises(Exception, match="'material', and must be an index from 0 to 1"):
        model([[*POINT[:-1], 2]])


def test_our_own_client_takes_it_as_a_simulator(shelf, shelf_url):
    samples = cr.sample(cr.Problem(cr.UMBridgeModel(shelf_url), shelf_problem().prior), 6)
    assert_close(samples.y, shelf.values(samples.x), rtol=1e-7, atol=0)


def test_batches_go_by_name(shelf, shelf_url):
    given = {"Material": [AWKWARD, "oak", "oak"], "ribs": 1, "depth [m]": [0.9, 1.1, 7], "load": [1.0] * 14}
    found = requests.post(f"{shelf_url}/predict", json=given).json()
    for name, values in shelf(given).items():
        assert (
            np.allclose(found["outputs"][name], values, rtol=1e-7) and np.shape(found["outputs"][name]) == values.shape
        )
    assert found["outside_prior"] == [False, False, True]
    assert found["error_bar"] == pytest.approx(shelf.error_bar(given).tolist())
    one = requests.post(f"{shelf_url}/predict", json=GOOD).json()
    assert one["outputs"][AWKWARD] == pytest.approx(float(shelf(GOOD)[AWKWARD])) and one["outside_prior"] is False
    about = requests.get(f"{shelf_url}/about").json()
    assert (
        about["inputs"][3] == {"name": "material", "shape": [], "labels": ["oak", AWKWARD]}
        and about["most_rows"] == 10_000
    )


BRIDGE = {"name": "forward", "input": [POINT], "inWrt": 0, "outWrt": 0}
BAD = [
    ("predict", b"{", 400, "not valid JSON"),
    ("predict", b"\xff\xfe\x00", 400, "not valid JSON"),
    ("predict", b"[" * 100_000, 400, "not valid JSON"),
    ("predict", b'{"ribs": 1, "ribs": 2}', 400, "a name twice"),
    ("predict", [1], 400, "a JSON object"),
    ("predict", {}, 400, "is empty"),
    ("predict", GOOD | {"dept": 1}, 400, "no input 'dept'"),
    ("predict", {"ribs": 1}, 400, "has no 'load'"),
    ("predict", GOOD | {"ribs": 1.5}, 400, "whole numbers"),
    ("predict", GOOD | {"material": "pine"}, 400, "no label 'pine'"),
    ("predict", GOOD | {"material": {}}, 400, "takes a label"),
    ("predict", GOOD | {"load": [1.0] * 13}, 400, "one run has (14,)"),
    ("predict", GOOD | {"ribs": [1, 2], "depth [m]": [1, 1, 1]}, 400, "as many runs"),
    ("predict", GOOD | {"ribs": []}, 400, "one value"),
    *(
        ("predict", GOOD | {"depth [m]": one}, 400, "finite numbers")
        for one in (None, "1", True, 1e999, 10**400, [1, [1]])
    ),
    ("predict", GOOD | {"ribs": [1] * 10_001}, 413, "10,000 inputs"),
    ("predict", b" " * (2**24 + 1), 413, "16,777,216 bytes"),
    ("Evaluate", BRIDGE | {"name": "other"}, 400, "named 'forward'"),
    ("Evaluate", BRIDGE | {"input": POINT}, 400, "a list with one list of 17"),
    ("Gradient", BRIDGE, 400, "no 'sens'"),
    ("ApplyJacobian", BRIDGE | {"inWrt": 1, "vec": POINT}, 400, "must be 0"),
    ("ApplyHessian", BRIDGE, 400, "does not offer"),
    ("nowhere", {}, 404, "no such path"),
    ("about", {}, 405, "takes GET"),
    ("view?depth=nan", None, 400, "depth must be a number"),
    ("view?load.draw=99", None, 400, "draws 1 to 16"),
    ("setting.csv?pinned=width%3D1", None, 400, "no input 'width'"),
]


def test_bad_requests_get_a_clear_4xx_and_spoil_no_good_one(shelf, shelf_url):
    def ask(number):
        path, body, status, words = BAD[number % len(BAD)]
        body = body if body is None or isinstance(body, bytes) else json.dumps(body)
        reply = requests.request("GET" if body is None else "POST", f"{shelf_url}/{path}", data=body)
        assert reply.status_code == status and words in reply.json()["error"]["message"], (path, reply.text)
        return requests.post(f"{shelf_url}/predict", json=GOOD | {"depth [m]": 0.8 + number / 200}).json()["outputs"][
            AWKWARD
        ]

    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(ask, numbers := range(2 * len(BAD))))
    assert found == pytest.approx(shelf(GOOD | {"depth [m]": [0.8 + one / 200 for one in numbers]})[AWKWARD].tolist())
    assert requests.get(f"{shelf_url}/about", headers={"Host": "example.org"}).status_code == 403


VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3), st.lists, max_leaves=6
)


@settings(max_examples=150)
@given(st.sampled_from(list(GOOD)), VALUES)
def test_any_value_is_answered_or_refused(shelf, name, value):
    try:
        found = Answers(shelf).predict(json.dumps(GOOD | {name: value}).encode())
    except ValueError as error:
        assert name in str(error) or "one value" in str(error)
    else:
        assert_close(found["outputs"], shelf(GOOD | {name: value}), equal_nan=True)


def test_it_says_what_it_offers_refuses_a_taken_port_and_stops_quietly(capsys):
    path = ROOT / "tests/fixtures/0.1.0/surrogate.safetensors"
    with served(path) as (url, process):
        assert url.startswith("http://127.0.0.1:") and "no authentication" in process.stdout.readline()
        assert "10,000 inputs and 16 MB" in process.stdout.readline()
        assert main(["serve", str(path), "--port", url.rpartition(":")[2]]) == 2
        assert "Give another --port" in capsys.readouterr().err
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0


def test_the_csv_has_both_settings_and_keeps_names_as_text(shelf, shelf_url):
    query = {"depth": 0.9, "ribs": 3, "material": AWKWARD, "load.draw": 2, "pinned": "depth=5"}
    text = requests.get(f"{shelf_url}/setting.csv", query).content.decode("utf-8-sig")
    rows = {row["name"]: row for row in csv.DictReader(io.StringIO(text))}
    load = shelf_problem().prior.draws(2)[1, :14]
    assert [float(rows[f"load[{index}]"]["value"]) for index in range(14)] == pytest.approx(load.tolist(), rel=1e-6)
    own, expected = (
        rows[f"'{AWKWARD}"],
        shelf({"load": load, "depth [m]": 0.9, "ribs": 3, "material": AWKWARD})[AWKWARD],
    )
    assert float(own["low"]) < float(own["value"]) < float(own["high"]) and float(own["value"]) == pytest.approx(
        float(expected)
    )
    assert rows["material"]["value"] == f"'{AWKWARD}" and own["pinned_low"] == ""
    assert (rows["outside_prior"]["value"], rows["outside_prior"]["pinned_value"]) == ("0", "1")


def test_the_first_mode_is_the_direction_that_the_output_sees():
    mesh, weights = cr.Mesh(np.linspace(0, 1, 30)), randn(30, 1)
    prior = mesh.matern_prior(0.0, 0.3)
    samples = cr.sample(cr.Problem(lambda x: x @ weights, prior, input_mesh=mesh), 40)
    mode = cr.fit(samples, cr.reduce(samples, 1, 1), network="kernel").outline().modes[0]
    x = prior.draws(20_000, 1)
    y = (x @ weights)[:, 0]
    assert_close(mode * (mode @ weights).sign(), x.T @ y / len(y) / y.std(), atol=0.04, rtol=0)


@pytest.mark.parametrize("logged", [None, "log"])
def test_each_outputs_bar_holds_most_of_its_errors(logged):
    def model(x):
        return (x[:, :1] + 0.3 * x[:, 1:].sin()).exp() * torch.tensor([1.0, 30, 900])

    problem = cr.Problem(model, cr.Uniform([-2.0] * 4, 2.0))
    samples, x = cr.sample(problem, 50), problem.prior.draws(2000, 9)
    reduction = cr.reduce(samples, 4, 3, output_norm="standardize", output_transform=logged)
    cr.audit(surrogate := cr.fit(samples, reduction, network="kernel"), problem, 150)
    low, high = output_bars(surrogate, x, surrogate(x), 0.9)
    covered = ((low <= model(x)) & (model(x) <= high)).double().mean(0)
    assert covered.min() > 0.75 and covered.max() < 0.99


@pytest.mark.parametrize("kind", ["grid", "triangles", "points"])
def test_a_picture_shows_each_value_where_it_lies(kind):
    from scipy.spatial import Delaunay

    points = np.stack(np.meshgrid(np.linspace(0, 2, 31), np.linspace(0, 1, 21) ** 1.2), -1).reshape(-1, 2)
    points = points if kind == "grid" else points + 0.004 * randn(len(points), 2).numpy()
    mesh = cr.Mesh(points, Delaunay(points).simplices) if kind == "triangles" else cr.Mesh(points)
    raster = Raster.of(surfaces.of_mesh(mesh, "points"))
    shown = ((points @ [1, 3])[raster.nodes] * raster.weights).sum(2)
    x, y = (np.linspace(*ends, count) for ends, count in zip(raster.box.T, shown.shape[::-1], strict=True))
    assert (
        np.nanmax(abs(shown - x - 3 * y[:, None])) < (0.03 if kind == "triangles" else 0.2)
        and np.isnan(shown).mean() < 0.03
    )


@pytest.mark.parametrize(
    "name", ["0.1.0/gaussianized", "0.2.0/operator", "0.3.0/field", "0.3.0/mixed", "0.3.0/corrected"]
)
def test_any_stored_surrogate_has_a_page(name):
    what_if = WhatIf(cr.load(ROOT / f"tests/fixtures/{name}.safetensors"), name)
    first = what_if.controls()["controls"][0]
    before, after = (what_if.view(query) for query in ({}, {first["key"]: str(first["high"]), "pinned": ""}))
    assert not before["outside"].any() and len(before["outputs"]) == len(after["outputs"]) > 0
    assert to_json(before["outputs"]) != to_json(after["outputs"])
