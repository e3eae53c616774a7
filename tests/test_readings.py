"""What y means, and the warnings for data that do not fit."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import affine, assert_moments, randn, surrogate_of, zeros
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.analysis.posterior import checks
from coupledrom.analysis.posterior.likelihood import Uncertainty
from coupledrom.analysis.posterior.observations import read_observations
from coupledrom.io.rows import read_readings

UNNAMED, MATRIX, COV = affine(3, 8)
PROBLEM = cr.Problem(UNNAMED.model, UNNAMED.prior, list("abcdefgh"))
TRUTH = PROBLEM.evaluate(PROBLEM.prior.sample(1, 9))[0]
BRIEFLY = {"n": 1280, "chains": 32}


@functools.cache
def surrogate():
    return surrogate_of(PROBLEM, 3, 3)


def read(y, noise=1.0, sensors=None, shape=(8,)):
    data = read_observations(y, noise, sensors, shape, None, zeros(1))
    return data.indices.tolist(), data.values.tolist(), data.noise.tolist()


def test_repeated_readings_give_the_posterior_of_all_of_them():
    # Two readings of four sensors are as many numbers as there are outputs.
    sensors, noise = [6, 0, 3, 1], torch.tensor([[0.5], [0.2]]).double()
    y = TRUTH[sensors] + noise * randn(2, 4)
    y[0, 1] = torch.nan
    seen = ~y.isnan()
    rows, variances = MATRIX[sensors].expand(2, -1, -1)[seen], noise.square().expand(2, 4)[seen]
    gain = COV @ rows.T @ torch.linalg.inv(rows @ COV @ rows.T + variances.diag())
    mean = PROBLEM.prior.mean + gain @ (y[seen] - 3 - rows @ PROBLEM.prior.mean)
    posterior = cr.infer(surrogate(), PROBLEM.prior, y, noise, sensors, **BRIEFLY)
    assert_moments(posterior, mean, COV - gain @ rows @ COV)
    frame = pd.DataFrame(y.numpy(), columns=list("gadb"))
    assert_close(cr.infer(surrogate(), PROBLEM.prior, frame, noise, **BRIEFLY).samples, posterior.samples)
    assert (posterior.predictive.names, posterior.predictive.fits) == (tuple("gadb"), True)


@given(seed=st.integers(0, 999), repeats=st.integers(2, 5), t=st.integers(1, 7))
def test_rows_and_a_long_list_of_readings_agree(seed, repeats, t):
    sensors = np.random.default_rng(seed).permutation(8)[:t].tolist()
    y, noise = randn(repeats, t, seed=seed), 1 + randn(repeats, t, seed=seed + 1).abs()
    by_rows = read(y, noise, sensors)
    assert by_rows[0] == sensors
    assert by_rows[1] == pytest.approx(np.average(y.numpy(), 0, noise.numpy() ** -2))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "y has 8 values")
        assert_close(read(y.flatten(), noise.flatten(), sensors * repeats), by_rows)


@pytest.mark.parametrize(
    ("y", "sensors", "shape", "values"),
    [
        (torch.arange(8.0), [5, 2], (8,), [5, 2]),
        (torch.arange(8.0).view(2, 4), [5, 2], (2, 4), [5, 2]),
        (torch.arange(16.0).view(2, 2, 4), [5, 2], (2, 4), [9, 6]),
        (torch.arange(8.0).view(4, 2), [5, 2], (2, 4), [3, 4]),
        (torch.arange(8.0).view(2, 1, 4), [0, 1, 2, 7], (2, 4), [2, 3, 4, 5]),
        (torch.arange(2.0)[:, None], [5, 2], (8,), [0, 1]),
        (torch.arange(8.0)[:, None], [5], (8,), [3.5]),
        (3.0, 5, (8,), [3]),
    ],
)
def test_the_shape_of_y_says_what_it_is(y, sensors, shape, values):
    assert read(y, 1.0, sensors, shape)[1] == pytest.approx(values)


@pytest.mark.parametrize(("given", "sensors"), [((2, 4), None), ((4, 2), [0, 1, 2, 3]), ((4, 2), None)])
def test_a_size_that_happens_to_match_is_refused(given, sensors):
    with pytest.raises(ValueError, match="Repeated readings go on a first axis"):
        read(zeros(*given), 1.0, sensors)


def test_a_shape_with_two_meanings_is_named():
    with pytest.warns(cr.ReliabilityWarning, match="If it is 2 readings of the 4 sensors"):
        assert read(torch.arange(8.0).view(2, 4), 1.0, [0, 1, 2, 7], (2, 4))[1] == [0, 1, 2, 7]
    with pytest.warns(cr.ReliabilityWarning, match="taken in the order of sensors"):
        assert read([5.0, 6.0], 1.0, [1, 0], (2,))[:2] == ([1, 0], [5, 6])


@pytest.mark.parametrize("correct", [False, True])
def test_a_faulty_sensor_is_named(correct):
    y = TRUTH + 0.1 * randn(8)
    y[5] += 1.5
    with pytest.warns(cr.ReliabilityWarning, match=r"do not fit.*deviations: f \(\+1\d\.\d\)\. "):
        posterior = cr.infer(surrogate(), PROBLEM.prior, y, 0.1, model=PROBLEM.model if correct else None, **BRIEFLY)
    assert (posterior.predictive.fits, posterior.predictive.disagreeing) == (False, ("f",))
    ax = cr.reporting.plot_predictive(posterior)
    assert {line.get_label(): line.get_xdata().tolist() for line in ax.lines}["disagrees"] == [5]


def test_readings_that_only_a_far_input_explains():
    y = PROBLEM.evaluate(PROBLEM.prior.unwhiten(torch.tensor([[0.0, 30, 0]]).double()))[0, :3]
    with pytest.warns(cr.ReliabilityWarning) as caught:
        cr.infer(surrogate(), PROBLEM.prior, y, 1e-3, range(3), **BRIEFLY)
    assert "deviations from the prior" in str(caught[0].message)
    assert "100% of the draws lie outside the range" in str(caught[1].message)


def test_repeats_that_scatter_more_than_the_noise():
    y = TRUTH[:3] + 0.1 * randn(10, 3)
    y[:, 2] += torch.tensor([1.0, -1.0]).repeat(5)
    with pytest.warns(cr.ReliabilityWarning, match=r"scatter more than it at the sensors c \(1\d\.\d times\)\. "):
        assert cr.infer(surrogate(), PROBLEM.prior, y, 0.1, range(3), **BRIEFLY).predictive.disagreeing == ("c",)


def test_sound_data_seldom_raise_the_warning_and_a_noise_three_times_as_large_mostly_does():
    def share_warned(true_noise):
        matrix, stream, warned = randn(12, 5), np.random.default_rng(0), 0
        cov = torch.linalg.inv(torch.eye(5) + matrix.T @ matrix)
        for _ in range(300):
            truth, noise, draws = (torch.from_numpy(stream.standard_normal(shape)) for shape in (5, (2, 12), (200, 5)))
            data = read_observations(matrix @ truth + true_noise * 2**0.5 * noise, 2**0.5, None, (12,), None, truth)
            z = cov @ matrix.T @ data.values + draws @ torch.linalg.cholesky(cov).T
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                arguments = z, data.misfit(z @ matrix.T), Uncertainty.of_noise(data.noise), torch.eye(5).double()
                warned += not checks.check_fit(data, "abcdefghijkl", *arguments, lambda z: matrix)[0]
        return warned / 300

    assert share_warned(1) <= 0.02
    assert share_warned(3) > 0.95


@pytest.mark.parametrize("names", [None, ["y0", "y1", "y2"]])
def test_a_loggers_file_gives_a_row_for_each_repeat(names, tmp_path):
    (tmp_path / "y.csv").write_text("Log\n\nTime;Y2;y0;Remarks\r\n09:00;1,5;2;ok\r\n09:05;;2,5;\r\n", "utf-16")
    with pytest.warns(cr.ReliabilityWarning, match="left out: Time, Remarks"):
        y = read_readings(tmp_path / "y.csv", names, (3,), None)
    np.testing.assert_array_equal(y, [[[2, np.nan, 1.5]], [[2.5, np.nan, np.nan]]])
    with pytest.raises(ValueError, match="must name outputs"):
        read_readings(tmp_path / "y.csv", list("abc"), (3,), None)
    with pytest.raises(ValueError, match="no column 'Y2'"):
        read_readings(tmp_path / "y.csv", None, (2,), None)


def test_matlab_flattens_an_observed_field_by_columns(tmp_path):
    field = np.arange(6.0).reshape(2, 3)
    scipy.io.savemat(tmp_path / "y.mat", {"y": field.reshape(-1, 1, order="F")})
    with pytest.warns(cr.ReliabilityWarning, match="MATLAB"):
        assert read_readings(tmp_path / "y.mat", None, (2, 3), [4]).tolist() == [field.flatten().tolist()]
