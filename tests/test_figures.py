import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from support import affine, zeros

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
