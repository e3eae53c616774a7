"""Stored runs that are streamed, that are few beside their inputs, or that are many for a kernel model."""

import time

import h5py
import numpy as np
import pytest
import torch
from support import beam_prior, beams, gaussian, quick, randn, smoothing, zeros
from torch.utils.data import Dataset, TensorDataset

import coupledrom as cr
from coupledrom.sampling import samples as samples_module
from coupledrom.sampling import streamed

PRIOR = cr.Gaussian.matern_field(zeros(32), 0.3)
X = PRIOR.sample(3000).float()
Y = smoothing(X)


@pytest.fixture
def little_memory(monkeypatch):
    """Room for 100 runs, and blocks of 200."""
    for module in (streamed, samples_module):
        monkeypatch.setattr(module, "HELD_ENTRIES", 6400)
    monkeypatch.setattr(streamed, "BLOCK", 25_600)


def mapped(path, array):
    np.save(path, np.asarray(array))
    return np.load(path, mmap_mode="r")


class Watched:
    """An array on disk, which notes its largest read."""

    def __init__(self, array):
        self.array, self.largest, self.chunks, self.dtype = array.numpy(), 0, None, np.float32

    def __len__(self):
        return len(self.array)

    def __getitem__(self, rows):
        self.largest = max(self.largest, len(found := self.array[rows]))
        return found


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("kind", ["memmap", "hdf5", "dataset"])
def test_every_kind_of_source_gives_the_same_runs(kind, tmp_path):
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        sources = {
            "memmap": (mapped(tmp_path / "x.npy", X), mapped(tmp_path / "y.npy", Y)),
            "hdf5": (file.create_dataset("x", data=X), file.create_dataset("y", data=Y)),
            "dataset": (TensorDataset(X, Y),),
        }
        samples = cr.Samples(*sources[kind])
        assert (len(samples), samples.x.shape) == (3000, (3000, 32)) and 100 <= len(samples.held) <= 102
        assert torch.equal(samples.y[[7, 2999, 3]], Y[[7, 2999, 3]].double())
        assert torch.equal(samples[10:20].x, X[10:20].double()) and len(samples[:2000]) == 2000


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("network", ["gated", "operator"])
def test_all_the_runs_are_trained_on_and_never_read_at_once(network):
    # Not a pointwise map, which an operator learns as well from the held runs alone.
    sides = Watched(X), Watched(X * X[:, :1])
    samples = cr.Samples(*sides, prior=PRIOR)
    surrogate, alone = (
        quick(one, cr.reduce(one, 24, 24, "pca"), network=network, steps=400) for one in (samples, samples.held[:])
    )
    assert max(side.largest for side in sides) <= 200
    assert surrogate.has_seen(samples).all() and surrogate.runs_seen == 3000
    whole = cr.Samples(X, sides[1].array, prior=PRIOR)
    assert surrogate.relative_error(samples) == pytest.approx(surrogate.relative_error(whole))
    assert surrogate.relative_error(whole) < 0.7 * alone.relative_error(whole)


@pytest.mark.usefixtures("little_memory")
def test_a_study_of_streamed_parts_states_its_error(tmp_path):
    prior = beam_prior()
    x = prior.parts.split(prior.draws(1000))

    class Runs(Dataset):
        def __len__(self):
            return 1000

        def __getitem__(self, row):
            return tuple({name: one[row] for name, one in side.items()} for side in (x, y))

    y = beams(x)
    study = cr.learn(cr.Samples(Runs(), prior=prior), network="gated", steps=200, out=tmp_path, progress=False)
    true = study.surrogate.relative_error(cr.sample(cr.Problem(beams, prior), 500, seed=3, derivatives=0))
    assert study.rounds[-1].n == 1000 and true < study.surrogate.report.error_upper < 0.5


@pytest.mark.usefixtures("little_memory")
def test_a_fault_in_any_row_is_named_by_that_row(tmp_path):
    x, y = mapped(tmp_path / "x.npy", X), Y.clone()
    y[2345, 3] = torch.nan
    with pytest.raises(ValueError, match=r"row 2345.*skip_failed"):
        cr.Samples(x, mapped(tmp_path / "nan.npy", y))
    y[1777] = -999
    with pytest.warns(cr.ReliabilityWarning) as caught:
        assert cr.Samples(x, mapped(tmp_path / "y.npy", y), skip_failed=True).failed == (2345,)
    assert any("(rows 1777) hold -999" in str(one.message) for one in caught)


@pytest.mark.usefixtures("little_memory")
def test_no_group_or_repeat_is_split_between_validation_and_the_stream(tmp_path):
    groups, y = torch.arange(3000) // 5, mapped(tmp_path / "y.npy", Y)
    held = cr.Samples(mapped(tmp_path / "x.npy", X), y, groups=groups).held
    assert not torch.isin(groups[held.row_numbers[~held.aimed]], groups[held.rest.rows]).any()
    held = cr.Samples(mapped(tmp_path / "twice.npy", X[:1500].repeat(2, 1)), y).held
    assert not torch.isin(held.row_numbers % 1500, held.rest.rows % 1500).any()


@pytest.mark.parametrize("n", [20, 150])
def test_fields_need_no_prior_however_few_the_runs(n):
    prior = cr.Gaussian.matern_field(zeros(16, 16), 0.4)
    problem = cr.Problem(lambda x: smoothing(x.flatten(1))[:, ::16], prior)
    runs, fresh = cr.sample(problem, n, derivatives=0), cr.sample(problem, 500, seed=1, derivatives=0)
    study, given = (
        cr.learn(cr.Samples(runs.x, runs.y, prior=one), network="kernel", progress=False) for one in (None, prior)
    )
    true = study.surrogate.relative_error(fresh)
    assert not study.reduction.bounds.certified and true < study.surrogate.report.error_upper
    assert true < 1.3 * given.surrogate.relative_error(fresh)
    fitted = study.samples.prior
    assert torch.allclose(fitted.unwhiten(fitted.whiten(fresh.x.flatten(1))), fresh.x.flatten(1))


def test_a_kernel_on_many_runs_speaks_and_keeps_to_its_time(monkeypatch, capsys):
    # Each reading of the clock takes a second, so that the processor's speed does not matter.
    ticks = iter(range(10**9))
    monkeypatch.setattr(time, "monotonic", lambda: float(next(ticks)))
    x = gaussian(6).sample(20_000)
    study = cr.learn(cr.Samples(x, (x @ randn(6, 2)).tanh()), network="kernel", max_time=200)
    assert next(ticks) < 260 and study.stopped == "time" and study.surrogate.report.error < 0.6
    assert "s: fitting a kernel" in capsys.readouterr().err
