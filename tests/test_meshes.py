import copy
import math
import warnings

import meshio
import numpy as np
import pytest
import skfem
import torch
from hypothesis import given
from hypothesis import strategies as st
from skfem.models.poisson import mass
from support import ROOT, mean_coverage, quick, randn, zeros

import coupledrom as cr
from coupledrom.cli import main


def line(n, start=0.0, end=1.0):
    return torch.linspace(start, end, n, dtype=torch.float64)


def from_skfem(mesh, **options):
    return cr.Mesh(mesh.p.T, mesh.t.T, **options)


def carried(old, new, shape, field):
    """`field` on `old`, carried to `new` by a surrogate of the map t -> t * field."""
    problem = cr.Problem(lambda t: (t * field.flatten()).reshape(-1, *shape), cr.Gaussian([0.0], 1.0), output_mesh=old)
    samples = cr.sample(problem, 12)
    surrogate = cr.build_surrogate(cr.SurrogateData(samples, cr.reduce(samples, 1, 1)), dtype=torch.float64)
    return surrogate.on(None, new)([1.0])


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshLine(np.linspace(0, 1, 7) ** 2), skfem.ElementLineP1()),
        (skfem.MeshTri.init_circle(2), skfem.ElementTriP1()),
        (skfem.MeshTet.init_ball(1), skfem.ElementTetP1()),
    ],
)
def test_the_mass_matrix_is_that_of_scikit_fem(mesh, element):
    expected = mass.assemble(skfem.Basis(mesh, element)).toarray()
    np.testing.assert_allclose(from_skfem(mesh).mass_matrix().toarray(), expected, atol=1e-14)
    assert from_skfem(mesh, on="cells").mass_matrix().sum() == pytest.approx(expected.sum())


@given(st.lists(st.integers(2, 5), min_size=1, max_size=3), st.integers(0, 99))
def test_the_mass_matrix_of_an_uneven_grid_integrates_the_square_of_a_plane(sides, seed):
    mesh = cr.Mesh.grid(*(line(side, 0, 2) ** 1.5 / 2**0.5 for side in sides))
    slopes = randn(len(sides), seed=seed).numpy()
    u = (mesh.coordinates - 1) @ slopes
    assert u @ mesh.mass_matrix() @ u == pytest.approx(2 ** len(sides) * (slopes**2).sum() / 3)


def test_the_mass_norm_makes_the_variance_an_integral():
    mesh = from_skfem(skfem.MeshTri.init_lshaped().refined(1))
    shape = torch.stack([torch.ones(len(mesh.points)), mesh.points[:, 0]], 1).double()
    samples = cr.sample(cr.Problem(lambda t: t[:, None] * shape, cr.Gaussian([0.0], 1.0), output_mesh=mesh), 50)
    # Over three unit squares, 1 integrates to 3 and x^2 to 1.
    assert cr.reduce(samples, 1, 1, output_norm="mass").norm.squared(shape[None]).item() == pytest.approx(4)
    with pytest.raises(ValueError, match="needs the output_mesh"):
        cr.reduce(cr.Samples(samples.x, samples.y), 1, 1, output_norm="mass")


@pytest.mark.parametrize(("nu", "on"), [(0.5, "points"), (1.5, "cells"), (2.5, "points")])
def test_the_matern_prior_has_the_kernels_covariance(nu, on):
    mesh = from_skfem(skfem.MeshTri.init_circle(4), on=on)
    prior, places = mesh.matern_prior(1.0, length=0.35, nu=nu, variance=4.0), torch.tensor(mesh.positions(on))
    middle = int(places.norm(dim=1).argmin())
    unit = zeros(1, 1, len(places)).index_fill(2, torch.tensor(middle), 1.0)
    column = prior.push(None, prior.pull(None, unit))[0, 0]
    assert (column - 4 * cr.matern(places, 0.35, nu)[middle]).abs().max() < 0.12 * 4
    x = prior.sample(2)
    torch.testing.assert_close(prior.unwhiten(prior.whiten(x)), x)
    assert prior.std.square().median() == pytest.approx(4, rel=0.2)


def shell(on):
    ball = skfem.MeshTet.init_ball(2)
    return cr.Mesh(ball.p.T, ball.facets[:, ball.boundary_facets()].T, on=on)


SHAPES = {
    "strip": lambda: cr.Mesh.grid(line(101), line(3, 0, 0.02)),
    "plate": lambda: cr.Mesh.grid(line(17), line(17), line(3, 0, 0.01)),
    "square of one length": lambda: cr.Mesh.grid(line(21, 0, 0.3), line(21, 0, 0.3)),
    "cube": lambda: cr.Mesh.grid(line(10), line(10), line(10)),
    "cells of a shell": lambda: shell("cells"),
    "a shell among unused points": lambda: shell("points"),
    "one cell thick": lambda: from_skfem(skfem.MeshTri.init_tensor(np.linspace(0, 1, 40), [0, 0.01]), on="cells"),
    "one cell": lambda: cr.Mesh([0.0, 1.0], [[0, 1]], on="cells"),
}


def covariance(prior):
    return prior.push(None, prior.pull(None, torch.eye(prior.dim, dtype=torch.float64)[None]))[0]


@pytest.mark.parametrize("nu", [0.5, 2.5, 4.0])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_matern_prior_is_the_one_asked_for_on_any_shape(shape, nu):
    mesh = SHAPES[shape]()
    found = covariance(mesh.matern_prior(0.0, 0.3, nu, variance=9.0)) / 9
    assert (found - cr.matern(mesh.positions(mesh.on or "points"), 0.3, nu)).abs().max() < 0.08


def test_a_periodic_matern_prior_goes_on_across_its_edge():
    times = line(41)[:-1]
    found = covariance(copy.deepcopy(cr.Mesh.grid(times, period=1.0).matern_prior(0.0, 0.15)))
    assert (found - cr.matern(times, 0.15, period=1.0)).abs().max() < 0.1


def test_the_extreme_variances_of_a_matern_prior_are_those_of_its_covariance():
    prior = cr.Mesh.grid(line(12), line(12)).matern_prior(0.0, 0.3)
    values = torch.linalg.eigvalsh(covariance(prior))
    assert prior.factor.extreme_eigenvalues() == pytest.approx(values[[0, -1]].tolist(), rel=1e-5)


def test_the_prior_of_release_0_2_0_is_kept_and_warns_where_it_is_off():
    with pytest.warns(cr.ReliabilityWarning, match=r"its variance is from 0\.\d+ to 0\.\d+ times"):
        SHAPES["plate"]().matern_prior(0.0, 0.3, method="spde")
    with warnings.catch_warnings(action="ignore"):
        draw = cr.Mesh.grid(line(9), line(9)).matern_prior(0.0, 0.3, method="spde").sample(1)
    assert draw[0, 4, 3:6].tolist() == pytest.approx([-2.5743205039, -2.42967660473, -0.99443083048], abs=1e-9)


def test_interpolation_within_cells_is_that_of_scikit_fem():
    mesh, inner = skfem.MeshTri.init_circle(2), 0.9 * torch.tanh(randn(40, 2)) / 2**0.5
    field = randn(mesh.nvertices)
    expected = skfem.Basis(mesh, skfem.ElementTriP1()).probes(inner.numpy().T) @ field.numpy()
    np.testing.assert_allclose(carried(from_skfem(mesh), cr.Mesh(inner), field.shape, field), expected, atol=1e-7)


def test_interpolation_is_exact_for_a_cubic_on_a_grid_and_a_quadratic_among_points():
    def field(mesh, power):
        x, y = mesh.points.T
        return torch.stack([x**power - x * y, y**2 + 1], 1)

    old, new = cr.Mesh.grid(line(6), line(8, 2, 1)), cr.Mesh.grid(line(9), line(5, 1, 2))
    torch.testing.assert_close(carried(old, new, (6, 8, 2), field(old, 3)), field(new, 3).reshape(9, 5, 2))
    old, new = cr.Mesh(randn(200, 2).sin()), cr.Mesh(0.8 * randn(30, 2, seed=1).sin())
    torch.testing.assert_close(carried(old, new, (200, 2), field(old, 2)), field(new, 2))


def test_a_periodic_field_is_interpolated_across_its_edge():
    old, new = (line(n + 1)[:-1] for n in (32, 64))
    found = carried(cr.Mesh(old), cr.Mesh(new), (32,), torch.sin(2 * math.pi * old + 1))
    assert (found - torch.sin(2 * math.pi * new + 1)).abs().max() < 5e-5


def test_a_coarse_cell_takes_the_mean_of_the_fine_ones():
    coarse = skfem.MeshTri().refined(1)
    old, new = from_skfem(coarse.refined(1)), from_skfem(coarse)
    x = [torch.tensor(mesh.positions("cells")[:, 0]) for mesh in (old, new)]
    torch.testing.assert_close(carried(old, new, (32,), x[0]), x[1])


@pytest.mark.slow
def test_a_moved_surrogate_is_audited_saved_and_exported(tmp_path):
    def problem(n):
        def model(x):
            return (1 + 0.2 * torch.sin(x)) * torch.trapezoid(x, line(n))[:, None].mul(0.3).exp()

        mesh, waves = cr.Mesh(line(n)), torch.cos(line(n)[:, None] * torch.arange(3) * 2) / 2
        return cr.Problem(model, cr.Gaussian.from_factor(zeros(n), waves), input_mesh=mesh, output_mesh=mesh)

    coarse, fine = problem(12), problem(31)
    samples = cr.sample(coarse, 80)
    surrogate = quick(samples, cr.reduce(samples, 3, 8, output_transform="log", output_norm="mass"))
    moved, fresh = surrogate.on(fine.input_mesh, fine.output_mesh), cr.sample(fine, 20_000, 1, derivatives=0)
    assert moved.report is None
    with pytest.raises(ValueError, match="Audit it"):
        moved.error_bar(fresh.x)
    truth = ((moved(fresh.x) - fresh.y).square().mean() / fresh.y.var(0).mean()).sqrt().item()
    assert truth < 0.05
    assert cr.audit(moved, fine).error == pytest.approx(truth, rel=0.3)
    assert mean_coverage(moved, fine, fresh) == pytest.approx(0.9, abs=0.05)
    assert moved.outside_prior(torch.stack([fresh.x[0], fresh.x[0] + 50])).tolist() == [False, True]

    moved.save(tmp_path / "s")
    loaded = cr.load(tmp_path / "s")
    assert loaded.report.advice == moved.report.advice
    torch.testing.assert_close(loaded.error_bar(fresh.x), moved.error_bar(fresh.x))
    torch.testing.assert_close(loaded.on(coarse.input_mesh, coarse.output_mesh)(samples.x), surrogate(samples.x))
    loaded.export(tmp_path / "s.pt2")
    exported = torch.export.load(tmp_path / "s.pt2").module()
    torch.testing.assert_close(exported(fresh.x.float()), moved(fresh.x.float()))
    step = 1e-6 * randn(31)
    change = (moved(fresh.x[:1] + step) - moved(fresh.x[:1] - step)) / 2
    torch.testing.assert_close(moved.jacobian(fresh.x[:1]).dense() @ step, change, atol=1e-12, rtol=1e-5)


def test_points_outside_the_domain_are_refused():
    shaped, box = from_skfem(skfem.MeshTri.init_lshaped().refined(2)), cr.Mesh.grid(line(5), line(5))
    with pytest.raises(ValueError, match=r"Point 1 of output_mesh, at \[0.5, 0.5\], lies outside"):
        carried(shaped, cr.Mesh([[-0.5, 0.5], [0.5, 0.5]]), (65,), randn(65))
    with pytest.raises(ValueError, match="lies outside"):
        carried(box, cr.Mesh.grid(line(3), line(3, 0, 1.3)), (5, 5), randn(5, 5))
    with pytest.raises(ValueError, match="in 1-D"):
        carried(box, cr.Mesh(line(3)), (5, 5), randn(5, 5))
    with pytest.raises(ValueError, match="Give output_mesh to its Problem"):
        carried(None, box, (5, 5), randn(5, 5))


def test_a_mesh_that_does_not_fit_is_refused_at_the_first_run():
    runs, prior = [], cr.Gaussian(zeros(6), 1.0)
    model = cr.SolverModel(lambda x: runs.append(x) or x)
    with pytest.raises(ValueError, match=r"input has shape \(6,\), which does not fit a mesh of 7 points"):
        cr.Problem(model, prior, input_mesh=cr.Mesh(line(7)))
    for start in (lambda problem: cr.sample(problem, 100), lambda problem: cr.learn(problem, budget=100)):
        with pytest.raises(ValueError, match="output has shape"):
            start(cr.Problem(model, prior, output_mesh=cr.Mesh(line(7))))
    assert len(runs) < 25
    with pytest.raises(ValueError, match="indexing='ij'"):
        cr.Samples(randn(9, 2), randn(9, 3, 4), output_mesh=cr.Mesh.grid(line(4), line(3)))


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (np.zeros((2, 9)), None, "transpose"),
        ([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]], "subtract 1"),
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], "is flat"),
        ([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2, 3]], "crosses itself"),
        ([[0, 0], [1, np.nan]], None, "points"),
    ],
)
def test_a_bad_mesh_is_named(points, cells, message):
    with pytest.raises(ValueError, match=message):
        cr.Mesh(points, cells)


@pytest.mark.parametrize("name", ["plate.vtu", "PLATE.VTK", "plate.msh"])
def test_a_file_loses_its_boundary_cells_and_its_flat_axis(tmp_path, name):
    mesh = skfem.MeshTri().refined(1)
    cells = [("line", mesh.facets[:, mesh.boundary_facets()].T), ("triangle", mesh.t.T)]
    stored = meshio.Mesh(np.pad(mesh.p.T, ((0, 0), (0, 1))), cells)
    stored.write(tmp_path / name, "gmsh22" if name.endswith("msh") else None)
    read = cr.Mesh.read(tmp_path / name)
    assert read.points.tolist() == mesh.p.T.tolist()
    assert read.cells.tolist() == mesh.t.T.tolist()
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:200])
    with pytest.raises(ValueError, match=name):
        cr.Mesh.read(tmp_path / name)


def test_fields_are_written_for_paraview(tmp_path):
    mesh, name = from_skfem(skfem.MeshTri().refined(1)), 'σ <"xx"> & more'  # noqa: RUF001
    mesh.write(tmp_path / "a.vtu", {name: randn(2, 9), "k": randn(8)})
    read = meshio.read(tmp_path / "a.vtu")
    assert read.point_data[name].tolist() == randn(2, 9).T.tolist()
    assert read.cell_data["k"][0].tolist() == randn(8).tolist()


@pytest.mark.slow
def test_the_plate_runs_from_its_config_and_predicts_on_another_mesh(tmp_path):
    options = "--learn.budget=60", "--fit.network=kernel"
    assert main(["run", str(ROOT / "configs/plate.yaml"), "--out", str(tmp_path), *options]) == 0
    surrogate, modes = cr.load(tmp_path / "surrogate.safetensors"), meshio.read(tmp_path / "output_modes.vtu")
    np.testing.assert_allclose(modes.point_data["mode_2"], surrogate.basis[:, 1], atol=1e-6)
    assert len(meshio.read(tmp_path / "input_modes.vtu").cell_data["mode_1"][0]) == surrogate.input_shape[0]
    # The edge is held at zero, where rounding is no error.
    assert surrogate.report.output_errors[surrogate.basis.abs().amax(1) < 1e-9].max() == 0

    coarse = from_skfem(skfem.MeshTri.init_lshaped().refined(1))
    coarse.write(tmp_path / "coarse.vtu")
    np.save(tmp_path / "x.npy", x := randn(2, 24).numpy() / 4)
    files = [str(tmp_path / name) for name in ("x.npy", "y.vtu", "coarse.vtu")]
    meshes = "--input_mesh", files[2], "--output_mesh", files[2]
    assert main(["predict", str(tmp_path), files[0], "--out", files[1], *meshes]) == 0
    written = meshio.read(tmp_path / "y.vtu").point_data["prediction_1"]
    np.testing.assert_allclose(written, surrogate.on(coarse, coarse)(x)[1], atol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_mesh_file_with_a_byte_order_mark(encoding, tmp_path):
    (tmp_path / "a.obj").write_text("v 0 0 0\nv 2 0 0\nv 0 1 0\nf 1 2 3\n", encoding)
    assert float(cr.Mesh.read(tmp_path / "a.obj").mass_matrix().sum()) == pytest.approx(1)
