"""Named parts through every kind of model, the reduction, the families, the files and the analyses."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import SPAN, STIFFNESS, beam, beam_prior, beams, gaussian, process_pool, quick, randn

import coupledrom as cr
from coupledrom._random import seeded_torch
from coupledrom.cli import main

PRIOR, MESH = beam_prior(), cr.Mesh(SPAN)
MESHES = {"input_mesh": {"load": MESH}, "output_mesh": {"sag": MESH}}
FRESH = PRIOR.sample(500, seed=99)
LIVE = cr.Problem(beams, PRIOR, **MESHES)
TRUE = beams(PRIOR.parts.split(PRIOR.parts.pack(FRESH)))


def errors_of(surrogate):
    found = surrogate(FRESH)
    return {name: float((found[name] - y).norm() / (y - y.mean(0)).norm()) for name, y in TRUE.items()}


def adjoint(x, v):
    stiffness = STIFFNESS[x["material"]] * x["depth"] * (1 + 0.2 * x["ribs"])
    y = beam(x)
    by_load = 1e-4 * np.cumsum(v["sag"][::-1])[::-1] / 40 / stiffness
    return {"load": by_load, "depth": (v["mass"] * y["mass"] - v["sag"] @ y["sag"]) / x["depth"]}


def in_jax(x):
    import jax.numpy as jnp

    sag = jnp.cumsum(x["load"]) / 40 / (jnp.array([1, 3, 1.4])[x["material"]] * x["depth"] * (1 + 0.2 * x["ribs"]))
    return {"sag": 1e-4 * sag, "mass": 1e5 * x["depth"] * (1 + (x["material"] == 1))}


def with_tensors(x):
    sag = x["load"].cumsum(0) / 40 / (STIFFNESS.get(x["material"], 1.0) * x["depth"] * (1 + 0.2 * x["ribs"]))
    return {"sag": 1e-4 * sag, "mass": 1e5 * x["depth"] * (2 if x["material"] == "steel" else 1)}


MODELS = {
    "batches": lambda: beams,
    "one run": lambda: with_tensors,
    "differences": lambda: cr.SolverModel(beam),
    "adjoint": lambda: cr.SolverModel(beam, adjoint=adjoint),
    "jax": lambda: cr.JaxModel(in_jax, "float64"),
}


@pytest.fixture(scope="module")
def study():
    return cr.learn(cr.Problem(cr.SolverModel(beam), PRIOR, **MESHES), budget=120, network="kernel", progress=False)


@pytest.mark.parametrize("kind", MODELS)
def test_every_kind_of_model_gives_the_values_and_the_derivatives_by_the_real_inputs(kind):
    problem, x = cr.Problem(MODELS[kind](), PRIOR), PRIOR.parts.pack(FRESH)[:4]
    found = problem.evaluate(PRIOR.parts.unpack(x))
    assert list(found) == ["sag", "mass"] and all(torch.allclose(found[name], TRUE[name][:4]) for name in TRUE)

    def flat(row):
        return torch.cat([one.flatten() for one in beams(PRIOR.parts.split(row[None])).values()])

    exact = torch.stack([torch.autograd.functional.jacobian(flat, row) for row in x])
    sizes = exact.norm(dim=2, keepdim=True)
    assert torch.allclose(problem.linearize(x).jacobian() / sizes, exact / sizes, atol=1e-5)
    assert not exact[..., PRIOR.discrete].any()
    # The discrete entries of a direction move nothing.
    u = randn(4, 1, PRIOR.dim)
    assert torch.allclose(problem.linearize(x).jvp(u) / sizes.mT, u @ (exact / sizes).mT, atol=1e-4)


def test_a_function_that_compares_labels_is_right_on_batches_too():
    prior = cr.Joint({"a": stats.norm(), "wood": cr.Choice(["oak", "ash"])})
    x = prior.sample(8)
    found = cr.Problem(lambda x: x["a"] + 5.0 * (x["wood"] == "ash"), prior).evaluate(x)
    assert torch.allclose(found[:, 0], x["a"] + 5 * torch.tensor(x["wood"] == "ash"))


def test_a_function_that_runs_on_labels_and_on_indices_must_say_which_it_means():
    prior = cr.Joint({"a": stats.norm(), "size": cr.Choice([8, 10, 12])})
    with pytest.raises(ValueError, match="labels of 'size' and on their indices"):
        cr.sample(cr.Problem(lambda x: x["a"] * x["size"], prior), 5)
    samples = cr.sample(cr.Problem(cr.TorchModel(lambda x: x["a"] + x["size"], batched=False), prior), 6)
    assert sorted((samples.y[:, 0] - samples.x[:, 0]).round().tolist()) == [8, 8, 10, 10, 12, 12]


def test_an_ode_takes_a_forcing_beside_constants_and_observes_parts():
    def rhs(t, u, x):
        return (x["drive"] - x["rate"] * (1 + x["kind"]) * u[:, 0])[:, None]

    times, knots = [0.5, 1.0], [0.0, 0.5, 1.0]
    model = cr.ODEModel(rhs, times, "forcing", [0.0], knots, lambda u: {"u": u[:, 0], "twice": 2 * u[:, 0]})
    prior = cr.Joint({"drive": gaussian(3), "rate": stats.uniform(1, 1), "kind": cr.Choice(["slow", "quick"])})
    problem = cr.Problem(model, prior)
    found = problem.evaluate({"drive": np.ones(3), "rate": 1.5, "kind": ["slow", "quick"]})
    rates = torch.tensor([[1.5], [3.0]], dtype=torch.float64)
    assert torch.allclose(found["twice"], 2 * (1 - (-rates * torch.tensor(times)).exp()) / rates, atol=1e-4)
    assert (list(problem.input_mesh), list(cr.sample(problem, 4).output_mesh)) == (["drive"], ["u", "twice"])


def test_a_program_gets_labels_and_whole_numbers_and_may_give_parts(tmp_path):
    (tmp_path / "deck.txt").write_text("{{ material }}\n{{ ribs }}\n{{ depth:10.7f }}\n{{ load }}\n")

    def read(folder):
        material, ribs, depth, *load = (folder / "deck.txt").read_text().split()
        return beam({"material": material, "ribs": int(ribs), "depth": float(depth), "load": np.array(load, float)})

    model = cr.CommandModel([sys.executable, "-c", ""], [tmp_path / "deck.txt"], read)
    found = cr.Problem(model, PRIOR).evaluate({name: one[:3] for name, one in FRESH.items()})
    assert all(torch.allclose(found[name], TRUE[name][:3]) for name in TRUE)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: {"sag": y["sag"]}, "'mass' in some runs and lacks it"),
        (lambda y: y | {"sag": y["sag"][1:]}, r"'sag' has shape \(39,\).*Field"),
        (lambda y: y | {"sag": cr.Field(SPAN, y["sag"][1:])}, r"Field.*\(40,\).*\(39,\)"),
    ],
)
@pytest.mark.parametrize("call", [cr.sample, lambda problem, n: cr.learn(problem, budget=n, progress=False)])
def test_an_output_that_does_not_fit_is_refused_before_another_run(spoil, message, call):
    runs = []

    def solve(x):
        runs.append(x)
        return beam(x) if len(runs) < 3 else spoil(beam(x))

    with pytest.raises(ValueError, match=message):
        call(cr.Problem(cr.SolverModel(solve), PRIOR), 100)
    assert len(runs) == 3


def test_a_run_that_fails_may_return_nan_in_any_shape():
    def solve(x):
        return {"sag": np.nan, "mass": None} if x["ribs"] == 0 else beam(x)

    with pytest.warns(cr.ReliabilityWarning, match="failed on 6 of 24"):
        assert cr.sample(cr.Problem(cr.SolverModel(solve), PRIOR), 24).output_dim == 41


def test_a_dict_of_numbers_under_a_plain_prior_is_still_one_array():
    problem = cr.Problem(cr.SolverModel(lambda x: {"a": x[0], "b": 2 * x[1]}), gaussian(2))
    assert problem.evaluate([[1.0, 2.0]]).tolist() == [[1, 4]]
    problem = cr.Problem(cr.SolverModel(lambda x: {"a": x[0], "b": 2 * x}), gaussian(2))
    assert problem.evaluate([[1.0, 2.0]])["b"].tolist() == [[2, 4]]


def test_parts_count_alike_whatever_their_units_and_the_report_has_each(study):
    errors, report = errors_of(study.surrogate), study.surrogate.report
    assert max(errors.values()) < 0.05
    cr.audit(audited := study.surrogate.on(), LIVE, 400)
    assert audited.report.part_errors["sag"] == pytest.approx(errors["sag"], rel=0.4)
    assert audited.report.error == pytest.approx(np.sqrt(np.mean(np.square([*errors.values()]))), rel=0.4)
    assert list(report.part_errors) == ["sag", "mass"] and "for 'sag'" in report.advice


@pytest.mark.parametrize("norm", [None, "mass", {"mass": 3.0}])
def test_each_part_has_the_variance_of_its_weight(norm):
    reduction = cr.reduce(cr.sample(LIVE, 60), 2, 2, output_norm=norm)
    assert reduction.bounds.variance == pytest.approx(4 if isinstance(norm, dict) else 2)


def test_the_bounds_hold_given_the_discrete_inputs():
    # Each level has a matrix and an offset of its own, so the least error between the bases has a closed form.
    matrices, offsets = randn(3, 5, 6) * 0.6 ** torch.arange(6), 3 * randn(3, 5, seed=1)
    prior = cr.Joint({"x": cr.Gaussian(torch.zeros(6), 1.0), "kind": cr.Choice(["a", "b", "c"])})
    problem = cr.Problem(lambda x: (matrices[x["kind"]] @ x["x"][..., None])[..., 0] + offsets[x["kind"]], prior)
    samples = cr.sample(problem, 3000)
    for method in ("auto", "coupled", "pca"):
        reduction = cr.reduce(samples, 2, 3, method)
        U, V, bounds = reduction.U[:6, :2], reduction.V, reduction.bounds
        between = offsets - offsets.mean(0)
        least = (matrices - V @ V.T @ matrices @ U @ U.T).square().sum() + (between - between @ V @ V.T).square().sum()
        least = float(least)
        assert (reduction.r, reduction.U.shape) == (2, (9, 4)) and bounds.certified
        assert torch.allclose(reduction.U.T @ reduction.U, torch.eye(4).double(), atol=1e-9)
        assert bounds.lower <= 1.1 * least / 3 and bounds.upper >= bounds.sharp == pytest.approx(least / 3, rel=0.15)
    assert cr.optimal_error(problem, reduction, 4000).value == pytest.approx(least / 3, rel=0.1)


@pytest.mark.parametrize("network", ["gated", "polynomial", "operator", "kernel"])
def test_every_family_learns_across_the_levels(network, tmp_path):
    samples = cr.sample(LIVE, 200)
    options = {"steps": None, "derivative_weight": None} if network == "kernel" else {"steps": 400}
    surrogate = quick(samples, cr.reduce(samples, 5, 6), network=network, **options)
    assert max(errors_of(surrogate).values()) < 0.1
    surrogate.save(tmp_path / "s.safetensors")
    assert errors_of(cr.load(tmp_path / "s.safetensors")) == errors_of(surrogate)


def test_the_gradient_kernel_takes_slopes_by_the_real_inputs_alone():
    prior = cr.Joint({"x": cr.Uniform([0.0] * 4, 1.0), "kind": cr.Choice(["a", "b"]), "n": stats.randint(0, 3)})
    problem = cr.Problem(lambda x: (x["x"].sum(1) + x["kind"]).sin() + x["n"] * x["x"][:, 0] ** 2, prior)
    study = cr.learn(problem, budget=100, product_cost=0.05, network="kernel", progress=False)
    assert (
        study.rounds[-1].network == "gradient kernel"
        and study.surrogate.relative_error(cr.sample(problem, 500, 9)) < 0.05
    )


def test_the_operator_shares_what_it_learns_over_the_grid_under_each_condition():
    prior = cr.Joint(
        {"u": cr.Gaussian(torch.zeros(64), 1.0), "gain": stats.uniform(1, 1), "odd": cr.Choice(["no", "yes"])}
    )

    def local(x):
        u = x["gain"][:, None] * x["u"]
        return {"first": torch.where(x["odd"][:, None] == 1, u.tanh(), u.abs()), "second": u.roll(1, 1)}

    samples = cr.sample(cr.Problem(local, prior), 80, derivatives=0)
    surrogate = quick(samples, cr.reduce(samples, 4, 4, "pca"), network="operator", steps=500)
    assert surrogate.relative_error(cr.sample(samples.problem, 100, 5)) < 0.15


def test_a_network_of_ones_own_gets_fields_and_conditions_as_channels():
    prior = cr.Joint({"u": cr.Gaussian(torch.zeros(32), 1.0), "odd": cr.Choice(["no", "yes"])})
    samples = cr.sample(cr.Problem(lambda x: x["u"] + 2 * x["odd"][:, None], prior), 60, derivatives=0)
    with seeded_torch(0, "weights"):
        network = cr.FieldNetwork(torch.nn.Conv1d(3, 1, 1))
    surrogate = quick(samples, cr.reduce(samples, 2, 2, "pca"), network=network, steps=1000)
    assert surrogate.relative_error(cr.sample(samples.problem, 100, 5)) < 0.1


def test_stored_runs_by_part_need_no_prior_and_come_back_from_a_table(tmp_path):
    samples = cr.Samples(
        {name: one[:150] for name, one in FRESH.items()}, {n: y[:150] for n, y in TRUE.items()}, **MESHES
    )
    assert str(samples.input_parts) == "Parts(load: (40,), depth: (), ribs: integer, material: ('ash', 'oak', 'steel'))"
    study = cr.learn(samples, network="kernel", progress=False)
    assert max(errors_of(study.surrogate).values()) < 0.05 and not study.reduction.bounds.certified

    table = samples.to_dataframe()
    table[table.columns[::-1]].to_csv(tmp_path / "runs.csv", sep=";")
    for prior, inputs in ((PRIOR, None), (None, ["load", "depth", "ribs", "material"])):
        read = cr.read_runs(tmp_path / "runs.csv", inputs, ["sag", "mass"], prior=prior)
        assert torch.equal(read.y, samples.y) and read.output_parts == samples.output_parts
        assert read.to_dataframe()[table.columns].astype(table.dtypes).equals(table)
    np.savez(tmp_path / "runs.npz", **PRIOR.parts.split(x := PRIOR.parts.pack(FRESH)), **TRUE)
    assert torch.equal(cr.read_runs(tmp_path / "runs.npz", outputs=["sag", "mass"], prior=PRIOR).x, x)


def test_a_label_with_a_stray_mark_in_one_run_is_no_level_of_its_own():
    x, labels = {"depth": np.linspace(1, 2, 24)}, ["A", "A+", "oak", "OAK "] * 6
    assert cr.Samples(x | {"grade": labels}, x["depth"]).input_names[1:] == ("grade=A", "grade=A+", "grade=oak")
    with pytest.raises(ValueError, match=r"'oak\.' in one run, and 'oak' in 11"):
        cr.Samples(x | {"grade": [*labels[:-1], "oak."]}, x["depth"])


def test_stored_jacobians_go_by_part():
    live = cr.sample(LIVE, 40)
    dense = LIVE.linearize(live.x).jacobian()
    jacobians = {"depth": dense[..., 40], "load": dense[..., :40]}
    stored = cr.Samples(PRIOR.parts.unpack(live.x), live.output_parts.unpack(live.y), jacobians, PRIOR)
    sharp = [cr.reduce(one, 3, 3, holdout=0, strategy="dense").bounds.sharp for one in (stored, live)]
    assert sharp[0] == pytest.approx(sharp[1])


def test_a_store_and_other_processes_keep_the_parts(tmp_path):
    with process_pool() as pool:
        first = cr.sample(cr.Problem(cr.SolverModel(beam), PRIOR), 12, store=tmp_path, executor=pool)
    again, loaded = cr.sample(cr.Problem(cr.SolverModel(beam), PRIOR), 12, store=tmp_path), cr.Samples.load(tmp_path)
    for other in (again, loaded):
        assert (other.input_parts, other.output_parts) == (PRIOR.parts, first.output_parts) and torch.equal(
            other.y, first.y
        )
    assert list(first.output_parts.slices) == ["sag", "mass"]


@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
def test_an_export_has_an_argument_for_each_part(suffix, tmp_path):
    prior = cr.Joint({**PRIOR.priors, "depth": stats.lognorm(0.1)}).gaussianized()
    samples = cr.sample(cr.Problem(beams, prior), 60)
    surrogate, path = quick(samples, cr.reduce(samples, 3, 3), steps=20, network="operator"), tmp_path / f"s{suffix}"
    surrogate.export(path, torch.float64)
    x = prior.parts.split(prior.draws(7, seed=4))
    x["material"][0] = 3
    if suffix == ".onnx":
        import onnxruntime

        values = onnxruntime.InferenceSession(path).run(list(TRUE), {name: one.numpy() for name, one in x.items()})
    else:
        with torch.no_grad():
            values = torch.export.load(path).module()(*x.values()).values()
    for found, wanted in zip(values, surrogate({name: one[1:] for name, one in x.items()}).values(), strict=True):
        assert np.allclose(found[1:], wanted, rtol=1e-3, atol=0) and np.isnan(np.asarray(found[0])).all()


def test_a_surrogate_moves_a_part_to_other_nodes(study, tmp_path):
    fine = np.linspace(0, 1, 79)
    study.surrogate.on({"load": cr.Mesh(fine)}, cr.Mesh(fine)).save(tmp_path / "s.safetensors")
    moved = cr.load(tmp_path / "s.safetensors")(
        {**FRESH, "load": np.array([np.interp(fine, SPAN, one) for one in FRESH["load"]])}
    )
    plain = study.surrogate(FRESH)
    assert torch.allclose(moved["sag"][:, ::2], plain["sag"], atol=1e-12) and torch.allclose(
        moved["mass"], plain["mass"]
    )
    assert torch.allclose(study.surrogate.at(FRESH, fine)["sag"], moved["sag"], atol=1e-12)


def test_the_report_shows_each_part(study, tmp_path):
    page = study.write_report(tmp_path / "report.html").read_text()
    assert all(text in page for text in ("Worst: sag", "Worst: scalars", "input modes: load", "beside the discrete"))
    prose = " ".join(re.findall(r"<(?:p|li|figcaption)\b[^>]*>(.*?)</(?:p|li|figcaption)>", page, re.S))
    sentences = [one for one in " ".join(prose.split()).split(". ") if not one.startswith("Relative error")]
    assert len(sentences) > 20 and [one for one in sentences if sentences.count(one) > 1] == []


def test_a_part_is_a_goal_a_transform_and_a_set_of_sensors():
    samples = cr.sample(LIVE, 60)
    reduction = cr.reduce(samples, r=1, output_goal="mass", output_transform={"sag": "log"})
    assert reduction.log_outputs.tolist() == [True] * 40 + [False] and abs(reduction.U[40, 0]) == pytest.approx(1)
    assert cr.reduce(samples, s=2, input_goal="load").r == 40
    placed = cr.place_sensors(samples, 2, noise_std={"sag": 1e-7, "mass": 1e9}, goal="load", allowed="sag")
    assert all(name.startswith("sag[") for name in placed.names)


def test_sobol_indices_go_by_part_and_cover_the_discrete_ones():
    prior = cr.Joint({"v": gaussian(3), "a": stats.norm(), "n": stats.randint(0, 3), "c": cr.Choice(["x", "y"])})
    problem = cr.Problem(lambda x: x["v"].sum(1) + x["a"] * (2 * x["c"] - 1) + x["n"], prior)
    field = float(gaussian(3).sample(200_000).sum(1).var())
    total = torch.tensor([field, 1, 2 / 3, 1]).double() / (field + 1 + 2 / 3)
    indices, bounds = cr.sobol_indices(problem, 8192), cr.sobol_bounds(cr.sample(problem, 2000))
    assert indices.names == bounds.names == ("v", "a", "n", "c")
    assert torch.allclose(indices.total, total, atol=0.02) and torch.allclose(
        indices.closed[1::2], 0 * total[:2], atol=0.02
    )
    assert (bounds.total_lower <= total + 0.05).all() and (total <= bounds.total_upper + 0.05).all()
    with pytest.raises(ValueError, match="entries of 'c' must all be in one"):
        cr.sobol_indices(problem, 8, groups=[["c=x"]])


def test_infer_takes_parts_and_refuses_discrete_ones_by_name(study):
    with pytest.raises(ValueError, match="'ribs' and 'material' are discrete"):
        cr.infer(study.surrogate, PRIOR, {"mass": 1e5}, 1e3)
    prior = cr.Joint({"a": stats.norm(), "b": stats.norm(), "v": gaussian(2)}, {("a", "b"): 0.8})
    samples = cr.sample(cr.Problem(lambda x: {"first": x["a"], "rest": x["v"] + x["b"][:, None]}, prior), 100)
    surrogate = quick(samples, cr.reduce(samples, 4, 3), steps=5)
    posterior = cr.infer(surrogate, prior, {"first": 1.0}, {"first": 0.5})
    assert prior.parts.unpack(posterior.samples)["b"].mean() == pytest.approx(0.8 / 1.25, abs=0.06)


def test_a_config_describes_parts_and_predict_reads_their_table(tmp_path):
    (tmp_path / "model.py").write_text(
        "import coupledrom as cr\nfrom support import beam\nmodel = cr.SolverModel(beam)\n"
    )
    np.savetxt(tmp_path / "span.csv", SPAN)
    (tmp_path / "config.yaml").write_text(
        """
problem: {model: "model.py:model", input_mesh: {load: span.csv}, output_mesh: {sag: span.csv}}
prior:
  parts:
    load: {mean: 1, std: 0.2, length: 0.4}
    depth: {mean: 1, std: 0.1}
    idle: {low: 0, high: 2}
    ribs: {integer: true, low: 0, high: 3}
    material: {labels: [oak, steel, ash]}
  correlation: [[depth, idle, 0.5]]
learn: {budget: 100}
fit: {network: kernel}
reduce: {output_norm: {mass: 0.5}}
sobol: {enabled: true, pick_freeze: 64, use_surrogate: true, goal: mass}
"""
    )
    assert main(["run", str(tmp_path / "config.yaml"), "--out", str(tmp_path / "run")]) == 0
    table = cr.Samples(FRESH, TRUE, prior=PRIOR).to_dataframe().assign(idle=1.0)[:50]
    table.assign(material=table["material"].str.upper()).to_csv(tmp_path / "x.csv")
    files = [str(tmp_path / name) for name in ("run/surrogate.safetensors", "x.csv", "y.csv")]
    assert main(["predict", *files[:2], "--out", files[2]]) == 0
    assert np.allclose(pd.read_csv(files[2])["mass"], table["mass"], rtol=0.02)
    assert set(pd.read_csv(tmp_path / "run/sobol.csv")["input"]) == {"load", "depth + idle", "ribs", "material"}
