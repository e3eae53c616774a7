"""One contract over every kind of model: each computes the same map, which has a closed-form Jacobian."""

import contextlib
import copy
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from support import ROOT, ctrl_c_in_a_worker, gaussian, randn, zeros
from torch import nn
from torch.testing import assert_close
from torchdiffeq import odeint, odeint_adjoint

import coupledrom as cr

A = randn(4, 4, seed=3) / 2
FLOW = torch.linalg.matrix_exp(A)
TIMES = torch.tensor([0.0, 1.0], dtype=torch.float64)
TIGHT = {"rtol": 1e-8, "atol": 1e-10}
PRIOR = gaussian(4)


def reference(x):
    return torch.sin(x @ FLOW.T)


def jacobian(x):
    return torch.cos(x @ FLOW.T)[..., None] * FLOW


def drift(t, u):
    return u @ A.T


class BackwardOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, factor):
        ctx.x, ctx.factor = x.detach(), factor
        return torch.from_numpy(np.sin(x.detach().numpy() @ FLOW.T.numpy()))

    @staticmethod
    def backward(ctx, gradient):
        return ctx.factor * torch.from_numpy(
            np.einsum("nm,nmd->nd", gradient.detach().numpy(), jacobian(ctx.x).numpy())
        ), None


def in_place(x):
    x *= 2
    state = x @ FLOW.T / 2
    result = torch.sin(state)
    state.zero_()
    return result


class Noisy(nn.Module):
    """Float32, and left in training mode."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4, 4, bias=False), nn.Dropout(0.5), nn.BatchNorm1d(4, eps=1e-12))
        self.layers[0].weight.data = FLOW.float()

    def forward(self, x):
        return torch.sin(self.layers(x))


def ode(**solver):
    return cr.ODEModel(drift, 1.0, observe=torch.sin, solver=cr.ODESolver(**solver))


def solver(*names, **options):
    functions = {
        "jacobian": lambda x: sp.csr_array(jacobian(torch.tensor(x)).numpy()),
        "tangent": lambda x, u: jacobian(torch.tensor(x)).numpy() @ u,
        "adjoint": lambda x, v: v @ jacobian(torch.tensor(x)).numpy(),
    }
    return cr.SolverModel(lambda x: np.sin(FLOW.numpy() @ x), **{name: functions[name] for name in names} | options)


def jax_model(dtype):
    import jax.numpy as jnp

    return cr.JaxModel(lambda x: jnp.sin(FLOW.numpy() @ x), dtype)


def executable(folder):
    (folder / "deck.json").write_text(f"[{FLOW.tolist()}, [{', '.join(f'{{{{ x{index} }}}}' for index in range(4))}]]")
    command = [sys.executable, "-S", ROOT / "tests/program.py", "deck.json"]
    return cr.CommandModel(command, [folder / "deck.json"], "result.txt", gradient="gradient.csv", workers=2)


KINDS = {
    "function": lambda: reference,
    "unbatched": lambda: lambda x: torch.sin(FLOW @ x),
    "unbatched, with a branch": lambda: lambda x: torch.sin(FLOW @ x) if x[0] < 99 else x,
    "backward only": lambda: lambda x: BackwardOnly.apply(x, 1.0),
    "in place": lambda: in_place,
    "float32 module": Noisy,
    "closure over a module": lambda: lambda x, module=Noisy(): module(x),  # noqa: B008
    "odeint, rk4": lambda: lambda x: odeint(drift, x, TIMES, method="rk4", options={"step_size": 0.02})[-1].sin(),
    "odeint, adaptive": lambda: lambda x: odeint(drift, x, TIMES, **TIGHT)[-1].sin(),
    "odeint_adjoint": lambda: lambda x: odeint_adjoint(drift, x, TIMES, adjoint_params=(), **TIGHT)[-1].sin(),
    "ODEModel, adjoint with dropout": lambda: cr.ODEModel(
        lambda t, u, dropout=nn.Dropout(): dropout(u) @ A.T,  # noqa: B008
        1.0,
        observe=torch.sin,
        solver=cr.ODESolver("rk4", step_size=0.02, gradient="adjoint"),
    ),
    "ODEModel, rk4": lambda: ode(method="rk4", step_size=0.02),
    "ODEModel, dopri5": lambda: ode(**TIGHT),
    "ODEModel, adjoint": lambda: ode(gradient="adjoint", **TIGHT),
    "ODEModel, rk4 adjoint": lambda: ode(method="rk4", step_size=0.02, gradient="adjoint"),
    "ODEModel, checkpoint": lambda: ode(gradient="checkpoint", segments=3, **TIGHT),
    "jacobian": lambda: solver("jacobian"),
    "tangent and adjoint": lambda: solver("tangent", "adjoint"),
    "adjoint only": lambda: solver("adjoint", blocks=True),
    "tangent only": lambda: solver("tangent"),
    "finite differences": solver,
    "JAX, float64": lambda: jax_model("float64"),
    "JAX, float32": lambda: jax_model("float32"),
    "executable": executable,
    "UM-Bridge, both": "both",
    "UM-Bridge, gradient": "gradient",
    "UM-Bridge, action": "action",
    "UM-Bridge, values": "values",
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def server():
    port = free_port()
    process = subprocess.Popen([sys.executable, ROOT / "tests/umbridge_server.py", str(port), str(FLOW.tolist())])
    try:
        for _ in range(600):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.kill()
        process.wait()


@pytest.mark.filterwarnings("ignore:The model has no derivatives")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow_for(
    "ODEModel, adjoint", "ODEModel, rk4 adjoint", "ODEModel, adjoint with dropout", "ODEModel, checkpoint"
)
def test_contract(kind, request):
    if isinstance(make := KINDS[kind], str):
        model = cr.UMBridgeModel(request.getfixturevalue("server"), make)
    else:
        model = make(request.getfixturevalue("tmp_path")) if make is executable else make()
    problem, close = cr.Problem(model, PRIOR), {"atol": 2e-5 if "module" in kind or "32" in kind else 1e-6, "rtol": 0}
    samples = cr.sample(problem, 6)
    x, u, v = samples.x, randn(6, 2, 4), randn(6, 3, 4, seed=1)
    assert_close(x, PRIOR.sample(6))
    assert_close(samples.y, reference(x), **close)
    assert_close(problem.evaluate(x[2:3]), samples.y[2:3], **close)

    point = problem.linearize(x)
    tangents, adjoints = point.jvp(u), point.vjp(v)
    assert_close(tangents[:, 0], (reference(x + 1e-6 * u[:, 0]) - reference(x - 1e-6 * u[:, 0])) / 2e-6, **close)
    assert_close(adjoints, v @ jacobian(x), **close)
    assert_close(v @ tangents.mT, adjoints @ u.mT, atol=10 * close["atol"], rtol=0)
    assert_close(problem.linearize(x[2:3]).vjp(v[2:3]), adjoints[2:3], **close)

    stored = cr.Samples(x, reference(x), jacobian(x), PRIOR)
    found, expected = (cr.reduce(one, 2, 2, "coupled", holdout=0).bounds.upper for one in (samples, stored))
    assert found == pytest.approx(expected, rel=1e-4)
    report = cr.check_model(problem)
    assert report.ok
    assert min(report.value_seconds, report.jvp_seconds, report.vjp_seconds) > 0


@pytest.mark.parametrize(
    "settings",
    [{"method": "rk4", "step_size": 0.01}, TIGHT, {"gradient": "adjoint", **TIGHT}],
    ids=["rk4", "dopri5", "adjoint"],
)
@pytest.mark.slow_for("adjoint")
def test_linear_ode_gives_the_bounds_of_the_matrix_exponential(settings):
    problem = cr.Problem(cr.ODEModel(drift, 1.0, solver=cr.ODESolver(**settings)), PRIOR)
    bounds = cr.reduce(cr.sample(problem, 20), 2, 2, "coupled").bounds
    discarded = float(torch.linalg.svdvals(PRIOR.pull(None, FLOW))[2:].square().sum())
    assert (bounds.lower, bounds.upper) == pytest.approx((discarded, discarded), rel=1e-5)


@pytest.mark.parametrize("gradient", ["direct", "adjoint", "checkpoint"])
def test_uncertain_parameters_and_forcing(gradient):
    solver, times = cr.ODESolver(gradient=gradient, segments=2, **TIGHT), torch.tensor([0.0, 0.5, 2.0]).double()
    decay = cr.ODEModel(lambda t, u, k: -k * u, times, "parameters", [1.0], solver=solver)
    rate = torch.tensor([[0.7]]).double()
    point = cr.Problem(decay, cr.Gaussian([1.0], 0.01)).linearize(rate)
    assert_close(point.y.flatten(), (-0.7 * times).exp())
    assert_close(point.jacobian().flatten(), -times * (-0.7 * times).exp())

    driven = cr.ODEModel(lambda t, u, f: f[:, None], 2.0, "forcing", [0.0], forcing_times=[0, 1, 2], solver=solver)
    trapezoid = cr.Problem(driven, gaussian(3)).linearize(randn(2, 3)).jacobian()
    assert_close(trapezoid, torch.tensor([0.5, 1, 0.5]).double().expand(2, 1, 3))


def test_a_hard_row_keeps_its_accuracy_in_a_large_batch():
    model = cr.ODEModel(
        lambda t, u, w: w * torch.cos(w * t), 1.0, "parameters", [0.0], solver=cr.ODESolver(rtol=1e-6, atol=1e-6)
    )
    rates = torch.full((5000, 1), 0.1).double()
    rates[0] = 30
    assert abs(float(model(rates)[0]) - np.sin(30)) < 3 * abs(float(model(rates[:1])) - np.sin(30)) + 1e-6


@pytest.mark.filterwarnings("ignore:The gradients are heavy")
@pytest.mark.parametrize("own_function", [False, True])
def test_a_row_that_blows_up_is_named_and_the_others_are_kept(own_function):
    model = cr.ODEModel(lambda t, u: u * u, 1.0, solver=cr.ODESolver(rtol=1e-6, max_steps=100))
    if own_function:
        model = lambda x: odeint(lambda t, u: u * u, x, TIMES, options={"max_num_steps": 100})[-1]  # noqa: E731
    prior = cr.Gaussian([0.0], 0.4)
    x = prior.sample(24, 1)
    bad = (x[:, 0] >= 1).nonzero().flatten().tolist()
    with pytest.warns(cr.ReliabilityWarning, match=f"rows {bad[0]}"):
        samples = cr.sample(cr.Problem(model, prior), 24, 1)
    assert list(samples.failed) == bad
    assert_close(samples.y, samples.x / (1 - samples.x), rtol=1e-4, atol=1e-5)
    spectrum = cr.reduce(samples, 1, 1, "coupled", holdout=0).input_spectrum
    assert float(spectrum) == pytest.approx(0.4 * float(((1 - samples.x) ** -4).mean()), rel=1e-2)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_jvps_through_stacked_steps_are_right_and_build_no_stack_of_zeros_for_each(axis):
    def stepping(x):
        states = [torch.ones_like(x)]
        for _ in range(5):
            states.append(torch.sin(states[-1] + x.roll(1, 1)))
        return torch.stack([*states, states[2]], axis).movedim(axis, 1).exp()

    x, u = randn(3, 4), randn(3, 1, 4, seed=1)
    point = cr.Problem(stepping, PRIOR).linearize(x)
    with torch.profiler.profile(acc_events=True) as profile:
        tangents = point.jvp(u)
    assert_close(tangents[:, 0], torch.func.jvp(stepping, (x,), (u[:, 0],))[1].flatten(1))
    operations = {event.name for event in profile.events()}
    assert "StackBackward0" in operations
    assert "aten::select_backward" not in operations


def test_the_silent_zero_jvp_of_odeint_adjoint_is_not_used():
    traits = cr.Problem(KINDS["odeint_adjoint"](), PRIOR).traits
    assert (traits.vjp, traits.jvp) == (True, False)
    assert "no right route to JVPs" in traits.description


def test_a_gradient_that_odeint_adjoint_drops_comes_from_differences():
    def model(x):
        return odeint_adjoint(lambda t, u: -x[:, 1:] * u, x[:, :1], TIMES, adjoint_params=(), **TIGHT)[-1]

    with pytest.warns(cr.ReliabilityWarning, match="adjoint_params"):
        point = cr.Problem(model, cr.Gaussian([1.0, 1.0], 0.01)).linearize([[2.0, 1.0]])
    assert_close(point.jacobian().flatten(), torch.tensor([1.0, -2.0]).double() / np.e, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "model",
    [lambda x: BackwardOnly.apply(x, 1.2), solver(adjoint=lambda x, v: -v), solver("adjoint", tangent=lambda x, u: u)],
)
def test_wrong_derivatives_are_refused(model):
    problem = cr.Problem(model, PRIOR)
    report = cr.check_model(problem)
    assert not report.ok
    assert "FAILED" in str(report)
    with pytest.raises(ValueError, match="derivatives are wrong"):
        cr.reduce(cr.sample(problem, 10), 1, 1)


@pytest.mark.filterwarnings("error::coupledrom.ReliabilityWarning")
def test_finite_differences_state_their_cost_first():
    runs = []
    samples = cr.sample(cr.Problem(cr.SolverModel(lambda x: runs.append(1) or np.sin(x)), PRIOR), 10)
    with pytest.raises(cr.ReliabilityWarning, match="8 runs a sample, 80 in all"):
        cr.reduce(samples, 1, 1)
    assert len(runs) < 80


def test_a_module_is_left_as_it_was():
    module = Noisy()
    before = copy.deepcopy(module.state_dict())
    cr.reduce(cr.sample(cr.Problem(module, PRIOR), 10), 1, 1)
    assert all(part.training for part in module.modules())
    assert all(parameter.grad is None for parameter in module.parameters())
    assert_close(module.state_dict(), before)


def test_one_factorisation_serves_every_product():
    prepared = []
    model = solver("tangent", "adjoint", prepare=lambda x: prepared.append(1) or x)
    problem = cr.Problem(model, PRIOR)
    assert problem.traits.jvp
    prepared.clear()
    cr.reduce(cr.sample(problem, 10), 1, 1, strategy="streaming")
    assert len(prepared) == 10


def test_rows_that_depend_on_the_batch_are_run_alone():
    with pytest.warns(cr.ReliabilityWarning, match="rest of the batch"):
        samples = cr.sample(cr.Problem(lambda x: x / x.norm(), PRIOR), 7)
    assert_close(samples.y, samples.x / samples.x.norm(dim=1, keepdim=True))


def test_darcy_matches_a_dense_five_point_solve():
    n, problem = 5, cr.problems.darcy(5)
    a = problem.prior.sample(1)[0].numpy()
    matrix = np.zeros((n, n, n, n))
    for i, j in np.ndindex(n, n):
        for p, q in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
            inside = 0 <= p < n and 0 <= q < n
            conductance = np.exp((a[i, j] + (a[p, q] if inside else a[i, j])) / 2) * (n + 1) ** 2
            matrix[i, j, i, j] += conductance
            if inside:
                matrix[i, j, p, q] = -conductance
    assert_close(problem.model(a[None]).flatten().numpy(), np.linalg.solve(matrix.reshape(25, 25), np.ones(25)))
    assert float(problem.prior.std.square().mean()) == pytest.approx(1)
    assert max(check.error for check in problem.traits.checks) < 1e-6


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: x + torch.randn_like(x), "two answers"),
        (lambda x: x @ zeros(7, 2), "failed on inputs of shape"),
        (lambda x: (x, x), "tuple"),
        (lambda x: x * torch.nan, "all 5 draws"),
        (3, "must be a function"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(ValueError, match=message):
        cr.sample(cr.Problem(model, PRIOR), 5)


def test_a_fixed_solver_needs_a_step_size():
    with pytest.raises(ValueError, match="step_size"):
        cr.ODESolver("rk4")


@pytest.mark.parametrize("fault", ["nan", "error"])
def test_a_failed_run_on_a_umbridge_server(server, fault):
    with pytest.warns(cr.ReliabilityWarning, match="left out"):
        samples = cr.sample(cr.Problem(cr.UMBridgeModel(server, "both", {"fault": fault}), PRIOR), 30)
    assert list(samples.failed) == (PRIOR.sample(30)[:, 0] > 0.5).nonzero().flatten().tolist()
    assert_close(samples.y, reference(samples.x))


def test_a_umbridge_server_gets_parts_end_to_end_with_a_choice_as_its_index(server):
    prior = cr.Joint({"pair": gaussian(2), "wood": cr.Choice(["oak", "ash", "elm"]), "last": gaussian(1)})
    problem, x = cr.Problem(cr.UMBridgeModel(server, "both"), prior), prior.draws(6)

    def exact(row):
        parts = prior.parts.split(row)
        return reference(torch.cat([parts["pair"], parts["wood"][None], parts["last"]]))

    assert_close(problem.evaluate(prior.parts.unpack(x)), torch.stack(list(map(exact, x))))
    jacobians = torch.stack([torch.autograd.functional.jacobian(exact, row) for row in x])
    linear, u, v = problem.linearize(x), randn(6, 1, 6, seed=1), randn(6, 1, 4, seed=2)
    assert_close(linear.jvp(u), u @ jacobians.mT)
    assert_close(linear.vjp(v), v @ jacobians)


def test_requests_that_wait_behind_a_slow_one_do_not_fail_with_it(server):
    model = cr.UMBridgeModel(server, "both", {"slow at": float(PRIOR.sample(8)[2, 0])}, timeout=2)
    with pytest.warns(cr.ReliabilityWarning, match="did not answer"):
        assert cr.sample(cr.Problem(model, PRIOR), 8).failed == (2,)


def test_ctrl_c_ends_the_wait_for_a_umbridge_server(server, monkeypatch):
    model = cr.UMBridgeModel(server, "both")
    with ctrl_c_in_a_worker() as hang, pytest.raises(KeyboardInterrupt):
        monkeypatch.setattr("umbridge.HTTPModel.__call__", hang)
        model(zeros(1, 4))


def test_umbridge_errors(server):
    with pytest.raises(ValueError, match="Check that the server runs"):
        cr.UMBridgeModel(f"http://127.0.0.1:{free_port()}")
    with pytest.raises(ValueError, match="not supported by server"):
        cr.UMBridgeModel(server, "absent")
    with pytest.raises(ValueError, match="prior has 3 inputs"):
        cr.sample(cr.Problem(cr.UMBridgeModel(server, "both"), gaussian(3)), 2)
    with pytest.raises(ValueError, match=r"did not answer 'Evaluate' in 2 s"):
        cr.UMBridgeModel(server, "both", {"sleep": 3}, timeout=2)(zeros(1, 4))
