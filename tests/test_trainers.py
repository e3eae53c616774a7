"""Whatever a user's Trainer does, the surrogate comes out complete, or the Trainer is refused before it starts."""

import copy
import sys

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from safetensors.torch import load_file
from scipy.optimize import least_squares
from support import QUIET, ROOT, fixture_problem, python, quick
from torch import nn
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.surrogate.families.dense_v1 import PolynomialNetworkV1


def train(trained, checkpoint=None, callbacks=(), **options):
    data = cr.SurrogateData(trained[1], trained[2], steps_per_epoch=10)
    module = cr.SurrogateModule(cr.build_surrogate(data))
    saving = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    trainer = lightning.Trainer(callbacks=list(callbacks), **QUIET | {"enable_checkpointing": saving} | options)
    trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    return module


def assert_complete(surrogate, trained):
    held, report = trained[1][trained[2].holdout], surrogate.report
    errors = surrogate(held.x).detach() - held.y
    assert report.error == pytest.approx((float(errors.square().sum(1).mean()) / trained[2].bounds.variance) ** 0.5)
    assert report.error < report.error_upper
    covariance = surrogate.errors.factor.square().sum(0) + surrogate.errors.variances
    assert_close(covariance.double(), errors.square().mean(0), rtol=1e-4, atol=0)
    assert (surrogate.error_bar(held.x) > 0).all()
    assert not surrogate.training


@pytest.fixture(scope="module")
def plain(trained):
    return train(trained, max_steps=25).surrogate


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"limit_val_batches": 0},
        {"check_val_every_n_epoch": 50},
        {"val_check_interval": 7, "check_val_every_n_epoch": None},
        {"limit_train_batches": 4},
        {"precision": "bf16-mixed"},
        {"barebones": True, "logger": None, "enable_progress_bar": None, "enable_model_summary": None},
        {"inference_mode": False, "reload_dataloaders_every_n_epochs": 1},
    ],
    ids=lambda options: next(iter(options), "plain"),
)
def test_the_same_steps_give_the_same_surrogate_and_none_is_thrown_away(trained, plain, options):
    surrogate = train(trained, max_steps=25, **options).surrogate
    assert_complete(surrogate, trained)
    assert_close(surrogate.state_dict(), plain.state_dict())
    assert surrogate.report.error < 0.99 * plain.report.history["val/error"][1]


@pytest.mark.parametrize(
    "options",
    [
        {"max_steps": 3},
        {"fast_dev_run": 3},
        {"max_epochs": 1, "precision": "64-true"},
        {"max_epochs": 1, "accumulate_grad_batches": 3, "gradient_clip_val": 0.5},
        {"max_epochs": 2, "overfit_batches": 1},
        {"max_epochs": -1, "callbacks": [EarlyStopping("val/error", min_delta=10, patience=1)]},
    ],
    ids=lambda options: list(options)[-1],
)
def test_other_trainers_give_a_complete_surrogate(trained, options):
    surrogate = train(trained, **options).surrogate
    assert_complete(surrogate, trained)
    assert surrogate.network.head.abs().max() > 0


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_half_precision_is_refused_before_anything_is_rounded(trained, precision):
    data = cr.SurrogateData(trained[1], trained[2])
    module, trainer = cr.SurrogateModule(cr.build_surrogate(data)), lightning.Trainer(precision=precision, **QUIET)
    for call in (lambda: trainer.fit(module, datamodule=data), lambda: cr.fit(*trained[1:3], trainer=trainer)):
        with pytest.raises(ValueError, match="32-true"):
            call()
    assert module.surrogate.basis.dtype == torch.float32


def test_no_float64_reaches_the_device(trained):
    seen = set()

    class Watch(lightning.pytorch.strategies.SingleDeviceStrategy):
        def batch_to_device(self, batch, *arguments, **options):
            seen.update(tensor.dtype for tensor in batch.values())
            return batch

    train(trained, max_epochs=1, strategy=Watch("cpu"))
    assert seen == {torch.float32}


def test_checkpoints_are_complete_and_resume_in_mid_epoch(trained, plain, tmp_path):
    train(trained, max_steps=25, callbacks=[ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=13, save_top_k=-1)])
    assert_complete(cr.SurrogateModule.load_from_checkpoint(tmp_path / "step=13.ckpt").surrogate, trained)
    resumed = train(trained, tmp_path / "step=13.ckpt", max_steps=25).surrogate
    assert_close(resumed.state_dict(), plain.state_dict())
    assert resumed.report.error_upper == pytest.approx(plain.report.error_upper)


SPAWN = """
import sys, lightning, coupledrom as cr
from support import QUIET, curved, gaussian

if __name__ == "__main__":
    samples = cr.sample(cr.Problem(lambda x: curved(x), gaussian(6)), 200)
    trainer = lightning.Trainer(max_steps=60, strategy="ddp_spawn", devices=1, accelerator="cpu", **QUIET)
    cr.fit(samples, cr.reduce(samples, 3, 4), trainer=trainer, network="gated", derivative_weight=0.3).save(sys.argv[1])
"""


@pytest.mark.slow
def test_a_spawned_process_hands_back_the_whole_surrogate(trained, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    (tmp_path / "script.py").write_text(SPAWN)
    python("script.py", "s.safetensors", cwd=tmp_path)
    spawned, trainer = cr.load(tmp_path / "s.safetensors"), lightning.Trainer(max_steps=60, **QUIET)
    assert_complete(spawned, trained)
    here = cr.fit(*trained[1:3], trainer=trainer, network="gated", derivative_weight=0.3)
    assert spawned.report.error_upper == pytest.approx(here.report.error_upper, rel=1e-3)


@pytest.mark.parametrize("network", ["recurrent", "coordinate"])
def test_a_decoder_is_checkpointed_and_resumed(network, tmp_path):
    times = cr.Mesh(torch.arange(12).double())
    prior = cr.Gaussian(torch.zeros(12).double(), 1.0)
    samples = cr.sample(cr.Problem(lambda x: x.cumsum(1).tanh(), prior, input_mesh=times, output_mesh=times), 30)
    data = cr.SurrogateData(samples, cr.reduce(samples, 4, 4), steps_per_epoch=10)

    def trained(**resumed):
        module = cr.SurrogateModule(cr.build_surrogate(data, network), derivative_weight=0.3)
        callbacks = [cr.BoundsCallback(verbose=False), ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)]
        trainer = lightning.Trainer(max_epochs=3, callbacks=callbacks, **QUIET | {"enable_checkpointing": True})
        trainer.fit(module, datamodule=data, weights_only=True, **resumed)
        return module.surrogate

    whole, resumed = trained(), trained(ckpt_path=tmp_path / "epoch=0.ckpt")
    assert_close(resumed(samples.x), whole(samples.x))
    stored = cr.SurrogateModule.load_from_checkpoint(tmp_path / "epoch=2.ckpt").surrogate
    assert stored.report.error == pytest.approx(whole.report.history["val/error"][-1], rel=1e-3)
    assert "bound/sharp" in whole.report.history


@pytest.mark.filterwarnings("ignore:The surrogate is no better")
def test_a_checkpoint_of_the_first_release_resumes_and_is_honest_about_its_error():
    folder, samples = ROOT / "tests/fixtures/0.1.0", cr.sample(fixture_problem(), 10)
    loaded = cr.SurrogateModule.load_from_checkpoint(folder / "checkpoint.ckpt").surrogate
    expected = load_file(folder / "expected.safetensors")
    assert_close(loaded(expected["x"]), expected["surrogate.y"], atol=1e-5, rtol=0)
    data = cr.SurrogateData(samples, cr.Reduction.load(folder / "reduction.safetensors"), steps_per_epoch=10)
    module, trainer = (
        cr.SurrogateModule(cr.build_surrogate(data, "polynomial")),
        lightning.Trainer(max_epochs=3, **QUIET),
    )
    with pytest.warns(cr.ReliabilityWarning, match="no error covariance"):
        cr.infer(module.surrogate, samples.prior, samples.y[0], 1.0, n=1280, chains=32)
    trainer.fit(module, datamodule=data, ckpt_path=folder / "checkpoint.ckpt")
    assert (trainer.global_step, type(module.surrogate.network)) == (30, PolynomialNetworkV1)
    assert module.surrogate.report.error <= loaded.report.error * (1 + 1e-5)
    assert module.surrogate.report.error_upper > module.surrogate.report.error


@pytest.mark.parametrize(
    "network", ["gated", nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 4))], ids=["ours", "own"]
)
def test_float64_inputs_are_computed_in_float64(trained, network):
    surrogate, x = quick(*trained[1:3], network=network, steps=20), trained[1].x[:1]
    step = 1e-9 * torch.ones_like(x)
    assert_close(
        (surrogate(x + step) - surrogate(x)) / 1e-9,
        torch.func.jvp(surrogate, (x,), (1e9 * step,))[1],
        rtol=1e-4,
        atol=1e-5,
    )
    target = surrogate(x)[0].numpy()
    result = least_squares(lambda point: np.asarray(surrogate(point)) - target, x[0].numpy() + 0.2)
    assert result.cost < 1e-14
    assert {parameter.dtype for parameter in surrogate.parameters()} == {torch.float32}
    surrogate.requires_grad_(True)(x).sum().backward()
    assert all(parameter.grad is not None for parameter in surrogate.parameters())


def test_training_on_the_data_of_other_bases_is_refused(trained):
    samples, module = cr.sample(trained[0], 50, 1), cr.SurrogateModule(copy.deepcopy(trained[3]))
    data = cr.SurrogateData(samples, cr.reduce(samples, 3, 4, "pca"))
    with pytest.raises(ValueError, match="other bases"):
        lightning.Trainer(max_steps=1, **QUIET).fit(module, datamodule=data)
