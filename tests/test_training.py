import csv
import math
import random

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from support import QUIET, affine, curved, gaussian, quick, randn, zeros
from torch import nn
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.surrogate.families.data import Reduced
from coupledrom.training.batches import TrainingBatches
from coupledrom.training.muon import Muon
from coupledrom.training.objectives.choice import objective_of


def test_the_report_is_the_error_in_the_full_output_space(trained):
    problem, samples, red, surrogate = trained
    held = samples[red.holdout]
    squared = float((surrogate(held.x) - held.y).square().sum(1).mean())
    assert surrogate.report.error == pytest.approx(math.sqrt(squared / red.bounds.variance), rel=1e-3)
    assert surrogate.report.error == pytest.approx(min(surrogate.report.history["val/error"]), rel=1e-4)
    assert surrogate.relative_error(cr.sample(problem, 500, 1)) < surrogate.report.linear_error / 4


def test_an_affine_model_is_reproduced():
    problem = affine()[0]
    samples = cr.sample(problem, 40)
    assert cr.fit(samples, cr.reduce(samples, 9, 9), progress=False).relative_error(cr.sample(problem, 100, 1)) < 1e-5


@pytest.mark.slow
def test_derivatives_help_when_samples_are_few():
    problem = cr.Problem(curved, gaussian(6))
    samples, test = cr.sample(problem, 30), cr.sample(problem, 500, 1)
    red = cr.reduce(samples, 3, 4)
    with_them, without = (quick(samples, red, derivative_weight=weight).relative_error(test) for weight in (1, 0))
    assert with_them < 0.75 * without


@pytest.mark.slow
def test_value_only_samples_join_those_with_derivatives():
    problem = cr.Problem(curved, gaussian(6))
    few, many = cr.sample(problem, 15), cr.sample(problem, 400, derivatives=15)
    errors = [quick(one, cr.reduce(one, 3, 4)).relative_error(cr.sample(problem, 500, 1)) for one in (few, many)]
    assert errors[1] < errors[0] / 2
    assert many.counts.jvps == 15 * 6


@pytest.mark.slow
def test_the_convolutional_network_learns_a_moving_front():
    def front(x):
        return torch.tanh(4 * x.roll(3, -1))

    samples = cr.sample(cr.Problem(front, cr.Gaussian.matern_field(zeros(32), 0.15)), 40)
    surrogate = cr.fit(samples, cr.reduce(samples, 12, 24), network="convolutional", steps=400, progress=False)
    assert type(surrogate.network).__name__ == "ConvolutionalNetwork"
    assert surrogate.report.error < surrogate.report.linear_error / 2


def test_the_advice_is_printed(trained, capsys):
    assert quick(*trained[1:3], steps=5, progress=True).report.advice == capsys.readouterr().out.strip()


def test_more_inputs_than_samples_do_not_let_the_linear_path_take_over():
    problem = cr.Problem(
        lambda x: x[:, :2].square() + 0.01 * x[:, 2:].sum(1, keepdim=True), cr.Gaussian(zeros(30), 1.0)
    )
    samples = cr.sample(problem, 30)
    assert quick(samples, cr.reduce(samples, 30, 2)).relative_error(cr.sample(problem, 500, 1)) < 0.3


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_same_seed_same_weights_in_any_mode_and_nothing_else_is_touched(trained, mode, tmp_path, monkeypatch):
    _, samples, red, _ = trained
    monkeypatch.chdir(tmp_path)
    network = nn.Sequential(nn.Linear(3, 8), nn.Dropout(0.1), nn.Tanh(), nn.Linear(8, 4))
    expected = quick(samples, red, steps=20, network=network, seed=1)(samples.x)
    states = torch.get_rng_state(), random.getstate(), np.random.get_state()[1].copy()  # noqa: NPY002
    with mode():
        found = quick(samples, red, steps=20, network=network, seed=1)(samples.x)
    assert torch.equal(found, expected)
    assert torch.equal(states[0], torch.get_rng_state())
    assert states[1] == random.getstate()
    assert (states[2] == np.random.get_state()[1]).all()  # noqa: NPY002
    assert list(tmp_path.iterdir()) == []


def test_logs(trained, tmp_path):
    _, samples, red, _ = trained
    quick(samples, red, steps=100, log_dir=tmp_path, tensorboard=True)
    with (tmp_path / "metrics.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["val/error"]]
    assert len(rows) == 2
    for row in rows:
        assert float(row["bound/sharp"]) == pytest.approx(red.bounds.relative("sharp"), abs=1e-7)
        assert float(row["bound/lower"]) <= float(row["bound/sharp"]) <= float(row["bound/upper"])
        assert float(row["share/truncation"]) + float(row["share/fit"]) == pytest.approx(1)
    assert list((tmp_path / "tensorboard").glob("events*"))


def test_the_parts_work_in_a_users_own_trainer(trained, tmp_path):
    problem, samples, red, _ = trained
    test = cr.sample(problem, 1100, 1)

    def train(checkpoint=None):
        data = cr.SurrogateData(samples, red, test=test, steps_per_epoch=20)
        module = cr.SurrogateModule(cr.build_surrogate(data))
        callbacks = [cr.BoundsCallback(), ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)]
        options = QUIET | {"logger": CSVLogger(tmp_path), "enable_checkpointing": True}
        trainer = lightning.Trainer(max_epochs=4, callbacks=callbacks, **options)
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
        return trainer, module, data

    trainer, module, data = train()
    predicted = torch.cat(trainer.predict(module, datamodule=data))
    assert_close(predicted, module.surrogate(test.x))
    expected = math.sqrt(float((predicted - test.y).square().sum(1).mean()) / red.bounds.variance)
    assert trainer.test(module, datamodule=data, verbose=False)[0]["test/error"] == pytest.approx(expected, rel=1e-3)
    validated = trainer.validate(module, datamodule=data, verbose=False)[0]
    assert validated["val/error"] == pytest.approx(module.surrogate.report.error, rel=1e-4)
    assert "bound/upper" in validated

    resumed = train(tmp_path / "epoch=1.ckpt")[1]
    assert_close(resumed.surrogate.state_dict(), module.surrogate.state_dict())
    assert resumed.history["val/error"] == pytest.approx(module.history["val/error"])
    reloaded = cr.SurrogateModule.load_from_checkpoint(tmp_path / "epoch=3.ckpt")
    error = trainer.validate(reloaded, datamodule=data, verbose=False)[0]["val/error"]
    assert error == pytest.approx(module.history["val/error"][-1], rel=1e-4)


@pytest.mark.slow
def test_fit_takes_a_trainer(trained):
    _, samples, red, _ = trained
    trainer = lightning.Trainer(max_epochs=2, **QUIET)
    surrogate = cr.fit(samples, red, trainer=trainer)
    assert trainer.global_step == 100
    assert len(surrogate.report.history["bound/sharp"]) == 2
    with pytest.raises(ValueError, match="took no step"):
        cr.fit(samples, red, trainer=trainer, network="polynomial")


def test_large_offsets_lose_no_accuracy():
    errors = []
    for offset in (0, 1e6):
        prior = cr.Gaussian(zeros(6) + offset, 1.0)
        problem = cr.Problem(lambda x, offset=offset: curved(x - offset) + offset, prior)
        samples = cr.sample(problem, 100)
        errors.append(quick(samples, cr.reduce(samples, 3, 4), steps=50).relative_error(cr.sample(problem, 200, 1)))
    assert errors[1] == pytest.approx(errors[0], rel=0.02)
    linear = cr.sample(cr.Problem(lambda x: x.flip(1), prior), 30)
    assert (quick(linear, cr.reduce(linear, 6, 6), steps=1)(linear.x) - linear.y).abs().max() < 1e-5


@pytest.mark.slow
def test_standardised_outputs_are_all_learnt():
    scales = torch.logspace(-6, 6, 8, dtype=torch.float64)
    problem = cr.Problem(lambda x: curved(x) * scales, gaussian(6))
    samples, test = cr.sample(problem, 200), cr.sample(problem, 200, 1)
    surrogate = quick(samples, cr.reduce(samples, 3, 4, output_norm="standardize"))
    assert ((surrogate(test.x) - test.y).std(0) < 0.1 * test.y.std(0)).all()


def test_muon_orthogonalises_matrices_and_is_adam_for_the_rest():
    matrix, vector, twin = (nn.Parameter(zeros(*shape)) for shape in ((6, 4), (5,), (5,)))
    optimisers = Muon([matrix, vector], 1.0, 0.1, 0.0), torch.optim.Adam([twin], 0.1, (0.9, 0.99))
    matrix.grad, vector.grad, twin.grad = randn(6, 4) * torch.tensor([9, 3, 1, 0.3]), randn(5), randn(5)
    for optimiser in optimisers:
        optimiser.step()
    assert_close(vector, twin, atol=1e-6, rtol=0)
    left, _, right = torch.linalg.svd(matrix.grad, full_matrices=False)
    assert torch.linalg.matrix_norm(-matrix / (0.2 * 6**0.5) - left @ right, 2) < 0.35


@pytest.mark.parametrize("shape", [(3,), (3, 3)])
@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_muon_takes_no_first_step_along_rounding(shape, size):
    steep, gentle, settled = parameters = [nn.Parameter(zeros(*shape)) for _ in range(3)]
    optimiser = Muon(parameters, 0.1, 0.1, 0.0)
    for parameter, share in zip(parameters, (1, 1e-3, 1e-7), strict=True):
        parameter.grad = size * share * randn(*shape)
    optimiser.step()
    assert_close(gentle, steep, rtol=0.1, atol=0)
    assert steep.norm() > 0.01 and not settled.any()
    # Later, a small gradient is that of a parameter that has nearly converged.
    settled.grad = size * 1e-7 * randn(*shape)
    optimiser.step()
    assert settled.any()


def test_muon_steps_matrices_of_many_shapes_together_as_it_does_each_alone():
    shapes = (2, 30, 64), (3, 64, 40), (1, 16, 4), (4, 4, 16), (4, 16, 48), (2, 100, 63), (1, 63, 100), (2, 70, 90)
    together, alone = ([nn.Parameter(zeros(*shape)) for shape in shapes] for _ in range(2))
    for seed, pair in enumerate(zip(together, alone, strict=True)):
        pair[0].grad = pair[1].grad = randn(*shapes[seed], seed=seed)
    for parameters in (together, *([one] for one in alone)):
        Muon(parameters, 1.0, 0.1, 0.0, stacked=True).step()
    assert_close(together, alone)


def test_muon_brings_the_leading_directions_of_a_large_matrix_to_one_size():
    left, right = (torch.linalg.qr(randn(size, 70, seed=size)).Q for size in (90, 70))
    sizes, matrix = 0.8 ** torch.arange(70.0).double(), nn.Parameter(zeros(90, 70))
    matrix.grad = left * sizes @ right.T
    Muon([matrix], 1.0, 0.1, 0.0).step()
    update = left.T @ matrix.detach() @ right / (-0.2 * 90**0.5)
    assert_close(update, update.diagonal().diag())
    misses, shares = (update.diagonal() - 1).abs(), sizes / sizes.norm()
    assert misses[shares > 0.01].max() < 0.3
    assert misses[shares < 0.002].min() > 0.5
    assert 0 < update.diagonal().min() < 1e-3


@pytest.mark.parametrize("with_jacobians", [0, 3, 40, 99, 100])
def test_batches_weigh_every_row_alike_however_many_have_jacobians(with_jacobians):
    rows = torch.arange(100.0).double()[:, None]
    reduced = Reduced(rows, rows, rows[:, 0], 1 + rows[:with_jacobians, None])
    weights = zeros(100)
    for batch in TrainingBatches(reduced, 20, 1000, 0, None):
        weights.index_add_(0, batch["features"][:, 0].long(), batch["value_weights"] / 1000)
        assert len(batch["gradients"]) >= min(with_jacobians, 10)
        assert_close(batch["gradients"], batch["probes"] * (1 + batch["features"][: len(batch["gradients"])]))
    assert_close(weights, zeros(100) + 0.01, rtol=0.25, atol=0)
    assert float(weights[:with_jacobians].sum()) == pytest.approx(with_jacobians / 100)


@pytest.mark.parametrize("weight", [0.0, 1e-12])
def test_the_loss_on_a_batch_of_all_rows_is_their_mean_squared_error(weight):
    samples = cr.sample(cr.Problem(curved, gaussian(6)), 60, derivatives=20)
    data = cr.SurrogateData(samples, cr.reduce(samples, 3, 4))
    surrogate, training = cr.build_surrogate(data, dtype=torch.float64), data.training
    (batch,) = TrainingBatches(training, 128, 1, 0, None)
    errors = (surrogate.coefficients(training.features) - training.coefficients) / surrogate.network_scale
    assert_close(objective_of(surrogate, data).loss(batch, weight), errors.square().mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": nn.Linear(2, 4)}, r"map \(n, 3\) to \(n, 4\)"),
        ({"network": "convolutional"}, "one length"),
        ({"network": "deep"}, "'gated'"),
        ({"steps": 0}, "at least 1"),
        ({"derivative_weight": -1}, "negative"),
        ({"tensorboard": True}, "log_dir"),
    ],
)
def test_bad_arguments(trained, options, message):
    with pytest.raises(ValueError, match=message):
        quick(trained[1], trained[2], **options)


def test_samples_of_another_prior_are_refused(trained):
    with pytest.raises(ValueError, match="another prior"):
        quick(cr.sample(cr.Problem(curved, gaussian(6, 5)), 20), trained[2])


def test_the_units_of_the_outputs_change_nothing_though_their_squares_leave_float32():
    results = []
    for scale in (1.0, 1e24, 1e-24):
        problem = cr.Problem(lambda x, scale=scale: scale * curved(x), gaussian(6))
        samples = cr.sample(problem, 60)
        surrogate = quick(samples, cr.reduce(samples, 3, 3), steps=30)
        report, bar = surrogate.report, float(surrogate.error_bar(samples.x.float()).mean()) / scale
        results.append([report.error, report.error_upper, *report.history["val/error"], bar])
    assert results[1] == pytest.approx(results[0], rel=0.05)
    assert results[2] == pytest.approx(results[0], rel=0.05)
