"""Adaptive solves meet their tolerance at the observations, in values and derivatives, against closed forms."""

import pytest
import torch
from support import zeros
from torch.testing import assert_close

import coupledrom as cr

TIMES = torch.tensor([0.3, 1.0, 2.0], dtype=torch.float64)
GRADIENTS = ("direct", "checkpoint", "adjoint")


def with_gradient(model, x):
    """The values, and the gradient of their sum."""
    x = x.clone().requires_grad_()
    y = model(x)
    return y.detach(), torch.autograd.grad(y.sum(), x)[0]


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize(
    ("method", "rtol"),
    [("dopri5", 1e-6), ("dopri8", 1e-10), ("bosh3", 1e-3), ("fehlberg2", 1e-2), ("adaptive_heun", 1e-2)],
)
def test_a_steady_state_and_a_moving_one(method, rtol, gradient):
    solver = cr.ODESolver(method, rtol=rtol, atol=rtol / 100, gradient=gradient, segments=2)
    model, decay = cr.ODEModel(lambda t, u: -3 * (u - 5), TIMES, solver=solver), (-3 * TIMES).exp()
    assert_close(with_gradient(model, zeros(1, 1) + 5)[1].sum(), decay.sum(), rtol=5 * rtol, atol=0)
    with torch.no_grad():
        assert_close(model(zeros(1, 1)).flatten(), 5 - 5 * decay, rtol=5 * rtol, atol=0)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_a_forcing_of_zero_on_a_strongly_damped_state(gradient):
    solver = cr.ODESolver(rtol=1e-5, atol=1e-7, gradient=gradient)
    model = cr.ODEModel(lambda t, u, x: -40 * (u - 1) + x * (9 * t).cos(), 1.0, "parameters", [1.0], solver=solver)
    exact = (40 * torch.tensor(9.0).cos() + 9 * torch.tensor(9.0).sin()) / (40**2 + 9**2)
    assert float(with_gradient(model, zeros(1, 1))[1]) == pytest.approx(float(exact), rel=2e-4)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_a_trace_species_beside_a_temperature(gradient):
    def rhs(t, u, k):
        return torch.cat([0 * k, -k * u[:, 1:2], k * u[:, 1:2]], 1)

    solver, rate = cr.ODESolver(rtol=1e-6, gradient=gradient), zeros(1, 1) + 1.3
    model = cr.ODEModel(rhs, TIMES, "parameters", [300.0, 1e-9, 0.0], observe=lambda u: u[:, 2], solver=solver)
    y, slope = with_gradient(model, rate)
    assert_close(y[0], 1e-9 * (1 - (-1.3 * TIMES).exp()), rtol=1e-5, atol=0)
    assert_close(slope.sum(), 1e-9 * (TIMES * (-1.3 * TIMES).exp()).sum(), rtol=1e-5, atol=0)


def test_an_atol_that_hides_the_whole_state_is_named():
    model = cr.ODEModel(lambda t, u, k: -k * u, TIMES, "parameters", [1e-9], solver=cr.ODESolver(atol=1e-9))
    with pytest.warns(cr.ReliabilityWarning, match="too small for atol"):
        model(zeros(1, 1) + 1)


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize("initial", [[1.0], [1 + 0j], lambda k: torch.ones_like(k) + 0j])
def test_a_complex_state(initial, gradient):
    solver = cr.ODESolver(rtol=1e-6, atol=1e-8, gradient=gradient)
    model = cr.ODEModel(lambda t, u, k: -1j * k * u, 1.0, "parameters", initial, solver=solver)
    k = zeros(1, 1) + 0.7
    y, slope = with_gradient(model, k)
    assert_close(y.flatten(), torch.cat([k.cos(), -k.sin()]).flatten(), rtol=1e-5, atol=0)
    assert_close(slope, -k.sin() - k.cos(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_float32(gradient):
    times, weight = torch.linspace(0.1, 1, 10, dtype=torch.float64), torch.tensor([[-3.0]])
    model = cr.ODEModel(lambda t, u: u @ weight, times, solver=cr.ODESolver(rtol=1e-5, atol=1e-6, gradient=gradient))
    point = cr.Problem(model, cr.Gaussian(zeros(1), 1.0)).linearize([[0.0], [1.0]])
    assert_close(point.y[1, :, 0], (-3 * times).exp(), atol=2e-5, rtol=0)
    assert_close(point.vjp(zeros(1, 1, 10) + 1).flatten(), (-3 * times).exp().sum().expand(2), rtol=5e-5, atol=0)
    with pytest.warns(cr.ReliabilityWarning, match="float32, which cannot meet rtol"):
        cr.Problem(cr.ODEModel(lambda t, u: u @ weight, 0.1), cr.Gaussian(zeros(1), 1.0)).evaluate([[1.0]])
