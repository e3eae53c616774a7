import numpy as np
import pytest
import skfem
import torch
from matplotlib.figure import Figure
from support import affine, surrogate_of, zeros

import coupledrom as cr
from coupledrom import reporting
from coupledrom.reporting.canvas import render


def axes():
    return Figure().subplots()


def test_figures_draw_their_numbers_on_the_axes_given(trained):
    _, samples, red, surrogate = trained
    placement = cr.place_sensors(samples, 3, 0.1)
    for draw, expected in [
        (lambda ax: reporting.plot_training(surrogate, ax), surrogate.report.history["val/error"]),
        (lambda ax: reporting.plot_spectra(red, ax), red.input_spectrum[:3]),
        (lambda ax: reporting.plot_modes(red, "output", ax=ax), red.V[:, 0]),
        (lambda ax: reporting.plot_prediction(samples.y[0], surrogate(samples.x[0]), ax=ax), samples.y[0]),
        (lambda ax: reporting.plot_sensors(placement, ax), placement.gains),
    ]:
        assert draw(ax := axes()) is ax
        assert list(ax.lines[0].get_ydata()) == pytest.approx(np.asarray(expected).tolist())
    table = reporting.plot_rank_bounds(red, axes()).images[0].get_array()
    assert table[0, 1] == pytest.approx(float(red.rank_bounds[1, 0] / red.bounds.variance) ** 0.5)


def test_fields_are_drawn_as_images():
    red = cr.reduce(cr.sample(cr.problems.darcy(8), 12), 4, 4)
    panels = reporting.plot_modes(red, ax=axes()).child_axes
    assert np.array_equal(panels[1].images[0].get_array(), red.U[:, 1].reshape(8, 8).numpy())


def test_a_dollar_sign_stays_text():
    prior = cr.Gaussian(zeros(2), 1.0, names=[r"$\nonsense$", "圧力"])
    bounds = cr.sobol_bounds(cr.sample(cr.Problem(torch.sin, prior), 20))
    assert reporting.plot_sobol(bounds, ax=axes()).get_xticklabels()[0].get_text() == r"\$\nonsense\$"
    assert render(lambda ax: reporting.plot_sobol(bounds, ax=ax)).startswith(b"\x89PNG")


def test_stability_is_perfect_for_an_affine_model_and_improves_with_samples(trained):
    samples = cr.sample(affine()[0], 30)
    assert cr.subspace_stability(samples, cr.reduce(samples, 3, 3)).inputs.max() < 1e-6
    few, many = (cr.sample(trained[0], n) for n in (20, 2000))
    moved = [cr.subspace_stability(one, cr.reduce(one, 2, 2)).outputs[:, 1].median() for one in (few, many)]
    assert 3 < moved[0] / moved[1] < 30


def test_a_field_is_painted_where_its_nodes_are():
    plate = skfem.MeshTri.init_lshaped().refined(1)
    mesh, y = cr.Mesh(plate.p.T, plate.t.T), torch.tensor(plate.p[0] + 2 * plate.p[1])
    true, _, error = reporting.plot_prediction(y, y + 0.5, ax=axes(), mesh=mesh).child_axes[:3]
    corners = np.concatenate([path.vertices[:3] for path in true.collections[0].get_paths()])
    np.testing.assert_allclose(true.collections[0].get_array(), corners @ [1, 2])
    assert error.collections[0].get_clim() == (-0.5, 0.5)

    grid = cr.Mesh.grid([0.0, 1.0, 2.0], [10.0, 20.0])
    painted = reporting.plot_prediction(*[grid.points.sum(1).reshape(3, 2)] * 2, ax=axes(), mesh=grid).child_axes[0]
    assert painted.collections[0].get_array().tolist() == [[10, 11, 12], [20, 21, 22]]


def test_a_solid_is_cut_through_its_middle():
    cube = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 4)] * 3)
    y = torch.tensor(cube.p.T @ [1.0, 2.0, 10.0])
    painted = reporting.plot_prediction(y, y, ax=axes(), mesh=cr.Mesh(cube.p.T, cube.t.T)).child_axes[0].collections[0]
    corners = np.stack([path.vertices[:3] for path in painted.get_paths()])
    np.testing.assert_allclose(painted.get_array(), corners.reshape(-1, 2) @ [1, 2] + 5, atol=0.01)
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(1)


def test_each_quantity_of_an_ode_has_a_panel_against_the_times():
    problem = cr.Problem(cr.ODEModel(lambda t, u: -u, [0.5, 1.0, 4.0]), cr.Gaussian([1.0, 2.0], 0.1))
    y, names = problem.evaluate([[1.0, 2.0]])[0], [f"{name}_t{k} [kg]" for k in range(3) for name in ("salt", "sugar")]
    panels = reporting.plot_prediction(y, y, names, axes(), mesh=problem.output_mesh).child_axes
    assert [panel.get_title("left") for panel in panels] == ["salt [kg]", "sugar [kg]"]
    times, values = panels[1].lines[0].get_data()
    assert times.tolist() == [0.5, 1, 4]
    np.testing.assert_allclose(values, 2 * np.exp(-times), rtol=1e-5)


def test_named_entries_are_labelled_bars():
    names, y = [f"part {index} [m]" for index in range(25)], torch.arange(1.0, 26)
    ax = reporting.plot_prediction(y, 2 * y, names, axes())
    assert [label.get_text() for label in ax.get_yticklabels()] == names
    assert [[bar.get_width() for bar in bars] for bars in ax.containers] == [y.tolist(), (2 * y).tolist()]
    assert ax.get_xlabel() == "m"


def test_parity_and_the_error_of_each_output(trained):
    samples, surrogate = trained[1], trained[3]
    points = reporting.plot_parity(samples.y[:, :1], samples.y[:, :1] + 1, axes()).collections[0].get_offsets()
    np.testing.assert_allclose(points, samples.y[:, :1] + torch.tensor([0, 1]))
    bars = reporting.plot_output_errors(surrogate, axes()).containers[0]
    assert [bar.get_width() for bar in bars] == pytest.approx((100 * surrogate.report.output_errors).tolist())


def test_the_report_is_written_from_python(trained, tmp_path):
    _, samples, reduction, surrogate = trained
    page = cr.write_report(tmp_path / "<b>.html", surrogate, reduction, samples).read_text()
    assert "Surrogate report: &lt;b&gt;" in page
    assert f"The outputs of {len(reduction.holdout)} runs" in page
    with pytest.raises(ValueError, match="in that order"):
        cr.write_report(tmp_path / "a.html", reduction, surrogate, samples)


@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
@pytest.mark.parametrize(("goal", "budget"), [(None, 30), ([0], 30), ([0, 5, 9], 0), (list(range(8)), 30)])
@pytest.mark.parametrize(
    "mesh", [cr.Mesh(np.linspace(0, 1, 16)), cr.Mesh.grid(*[np.linspace(0, 1, 4)] * 2)], ids=["line", "grid"]
)
def test_statistics_are_drawn_at_their_values(mesh, goal, budget, monkeypatch):
    monkeypatch.setattr("coupledrom.estimation.propagation.DRAWS", (500, 500))
    problem = cr.Problem(
        lambda x: 70 + x[:, :1] * torch.linspace(1, 2, 16), cr.Gaussian([0.0, 0.0], 1.0), output_mesh=mesh
    )
    found = cr.propagate(problem, budget, surrogate_of(problem, 1, 1, n=20), goal, progress=False)
    ax = cr.reporting.plot_statistics(found, Figure().subplots())
    panel = (ax.child_axes or [ax])[0]
    if goal is None and mesh.dimension == 2:
        shown = (panel.collections or panel.images)[0].get_array()
    else:
        shown = panel.lines[0].get_ydata() if goal is None else panel.lines[-1].get_xdata()
    assert np.ravel(shown)[0] == pytest.approx(float(found.mean.flatten()[0]))
    assert ("unverified" in ax.get_title("right")) == (budget == 0)
