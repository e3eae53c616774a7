import pickle

import diffrax
import jax
import jax.numpy as jnp
import pytest
import torch
from support import gaussian, zeros
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.cli import main


def decay(rates):
    """A diffrax solve with its default adjoint, which has reverse mode alone. A fast rate needs too many steps."""
    term, controller = diffrax.ODETerm(lambda t, u, k: -k * u), diffrax.PIDController(rtol=1e-8, atol=1e-10)
    options = {"args": rates, "stepsize_controller": controller, "max_steps": 100}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, jnp.ones(2), **options).ys[0]


@pytest.mark.slow
def test_a_diffrax_solve():
    problem = cr.Problem(cr.JaxModel(decay, "float64"), cr.Uniform([0.5, 0.5], 1.5))
    assert (problem.traits.vjp, problem.traits.jvp) == (True, False)
    x = problem.prior.sample(3)
    assert_close(problem.linearize(x).jacobian(), (-(-x).exp()).diag_embed(), atol=1e-7, rtol=0)
    x[1] = 1e5
    with pytest.warns(cr.ReliabilityWarning, match="failed on 1 of 3"):
        assert_close(problem.evaluate(x), (-x).exp().where(x < 9, torch.nan), equal_nan=True)
    assert not jax.config.jax_enable_x64


def test_forward_mode_alone_and_a_dropped_output():
    def looped(x):
        cubed = jax.lax.while_loop(lambda state: state[0] < 2, lambda state: (state[0] + 1, state[1] * x), (0, x))[1]
        return jnp.append(cubed, jnp.nan)

    problem = cr.Problem(cr.JaxModel(looped), gaussian(2), drop_outputs=[2])
    assert (problem.traits.vjp, problem.traits.jvp) == (False, True)
    x = problem.prior.sample(2)
    assert_close(problem.linearize(x).jacobian(), (3 * x**2).diag_embed(), atol=1e-5, rtol=1e-5)


@pytest.mark.slow
def test_a_study_takes_its_vjps_and_the_model_can_be_sent():
    problem = cr.Problem(cr.JaxModel(jnp.sin), gaussian(2))
    study = cr.learn(problem, budget=160, product_cost=0.05, network="kernel", progress=False)
    assert study.counts.vjps > 50
    assert study.surrogate.report.error < 0.05
    assert_close(pickle.loads(pickle.dumps(cr.JaxModel(abs, "float64")))(zeros(1, 2) - 0.1), zeros(1, 2) + 0.1)


def test_a_bare_function_is_told_of_the_wrapper():
    for function in (lambda x: jnp.sin(x), jax.jit(jnp.sin)):
        with pytest.raises(ValueError, match="JaxModel"):
            cr.sample(cr.Problem(function, gaussian(2)), 3)
    with pytest.warns(cr.ReliabilityWarning, match="JaxModel"):
        cr.sample(cr.Problem(lambda x: jnp.sin(jnp.asarray(x.detach().numpy())), gaussian(2)), 3, derivatives=0)
    with pytest.raises(ValueError, match="JAX cannot trace"):
        cr.sample(cr.Problem(cr.JaxModel(lambda x: x if x[0] > 0 else -x), gaussian(2)), 3)


def test_from_a_config(tmp_path):
    (tmp_path / "model.py").write_text("import coupledrom, jax\nmodel = coupledrom.JaxModel(jax.numpy.cumsum)")
    (tmp_path / "c.yaml").write_text(
        "problem: {model: 'model.py:model'}\nprior: {mean: [0, 0], std: 1}\nreduce: {r: 1, s: 1}"
    )
    assert main(["reduce", str(tmp_path / "c.yaml"), "--out", str(tmp_path / "run"), "--sample.n=16"]) == 0
    upper = cr.Reduction.load(tmp_path / "run/reduction.safetensors").bounds.upper
    assert upper == pytest.approx((3 - 5**0.5) / 2, rel=0.2)
