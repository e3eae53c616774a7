"""Schedulers, signals, pools and limits."""

import os
import signal
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import pytest
import torch
from support import ctrl_c_in_a_worker, curved, gaussian, process_pool, quick

import coupledrom as cr
from coupledrom.cli import main
from coupledrom.sampling.group import Group

NETWORK = """
import os, torch

class Net(torch.nn.Linear):
    calls = 0

    def forward(self, x):
        self.calls += self.training
        if self.training and self.calls == 5:
            os.kill(os.getpid(), int(os.environ["SEND"]))
        return super().forward(x)

def model(x):
    return torch.tanh(x).cumsum(1)
"""
CONFIG = """
problem: {model: "net.py:model"}
prior: {mean: [0, 0, 0], std: 1}
sample: {n: 40}
reduce: {r: 2, s: 2}
fit: {network: "net.py:Net", steps: 50, derivative_weight: 0.1}
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("net.py").write_text(NETWORK)
    Path("c.yaml").write_text(CONFIG)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_a_slurm_job_changes_nothing(trained, monkeypatch):
    outside = quick(*trained[1:3], steps=5)
    for name, value in {"NTASKS": 8, "JOB_NAME": "job.sh", "JOB_ID": 1, "PROCID": 3, "LOCALID": 3, "NODEID": 1}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setenv("LOCAL_RANK", "2")
    monkeypatch.setenv("WORLD_SIZE", "8")
    Path("hpc_ckpt_1.ckpt").write_text("Another job's.")
    inside = quick(*trained[1:3], steps=5, log_dir="logs")
    assert torch.equal(inside(trained[1].x), outside(trained[1].x))
    assert Path("logs/metrics.csv").exists()
    assert os.environ["WORLD_SIZE"] == "8"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gives_its_status_and_says_how_to_resume(number, trained, monkeypatch, capsys):
    monkeypatch.setenv("SEND", str(int(number)))
    handlers = list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)))
    assert main(["run", "c.yaml", "--out", "run"]) == 128 + number
    assert "resumes" in capsys.readouterr().err
    exec(NETWORK, space := {})
    with pytest.raises((KeyboardInterrupt, SystemExit)) as stop:
        quick(*trained[1:3], network=space["Net"](3, 4))
    assert (stop.type, stop.value.args) == (
        (KeyboardInterrupt, ()) if number == signal.SIGINT else (SystemExit, (143,))
    )
    assert "resumes" in capsys.readouterr().err + str(getattr(stop.value, "__notes__", ""))
    assert list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM))) == handlers


@pytest.mark.parametrize("call", [cr.sample, cr.learn])
def test_ctrl_c_that_reaches_an_executors_thread_is_acted_on_at_once(call):
    hung = []

    def model(x):
        if threading.current_thread() is not threading.main_thread() and not hung:
            hung.append(x)
            hang()
        return x.sin()

    with ThreadPoolExecutor(1) as pool, ctrl_c_in_a_worker() as hang, pytest.raises(KeyboardInterrupt):
        call(cr.Problem(model, gaussian(2)), executor=pool, **{"n" if call is cr.sample else "budget": 100})


def test_a_log_file_gets_a_few_plain_lines(trained, capsys):
    quick(*trained[1:3], steps=10, progress=True)
    progress = capsys.readouterr().err
    assert progress.startswith("Training: epoch 1 of 1, validation error")
    assert "\r" not in progress


def test_a_pool_gets_copies_and_no_file_descriptors(monkeypatch):
    def shared(storage):
        raise AssertionError("A tensor went as shared memory.")

    monkeypatch.setitem(ForkingPickler._extra_reducers, torch.Tensor, shared)
    problem = cr.Problem(curved, gaussian(6))
    with process_pool(1) as pool:
        samples = cr.sample(problem, 20, executor=pool)
        assert cr.reduce(samples, 2, 2).counts.vjps > 0


def test_a_rank_takes_its_own_gpu_and_waits_as_long_as_asked(monkeypatch):
    calls = []
    for name, value in {
        "RANK": 5,
        "LOCAL_RANK": 1,
        "WORLD_SIZE": 8,
        "MASTER_ADDR": "localhost",
        "COUPLEDROM_RANK_TIMEOUT": 7200,
    }.items():
        monkeypatch.setenv(name, str(value))
    for name, function in {
        "is_available": lambda: True,
        "device_count": lambda: 4,
        "set_device": calls.append,
        "current_device": lambda: 1,
    }.items():
        monkeypatch.setattr(torch.cuda, name, function)
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda backend, timeout: calls.append(timeout))
    monkeypatch.setattr(torch.distributed, "get_rank", lambda: 5)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 8)
    group = Group.join(True)
    assert calls == [1, timedelta(hours=2)]
    with pytest.raises(ValueError, match="set_device"):
        group.require_own_device(torch.device("cuda", 0))


def test_exports_hold_no_folder_names(trained, tmp_path):
    trained[3].export("s.pt2")
    archive = zipfile.ZipFile("s.pt2")
    content = b"".join(name.encode() + archive.read(name) for name in archive.namelist())
    for folder in (Path(cr.__file__).parent, Path(torch.__file__).parent, tmp_path):
        assert str(folder).encode() not in content


LAUGHS = "\n".join(
    f"a{level}: &a{level} [{', '.join([f'*a{level - 1}' if level else '1'] * 9)}]" for level in range(10)
)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LAUGHS, [], "aliases written out"),
        ("seed: " + "[" * 5000 + "]" * 5000, [], "30 levels"),
        ("problem: &self {args: *self}", [], "30 levels"),
        (CONFIG, ["--prior.mean=" + "[" * 5000], "30 levels"),
        (CONFIG, ["--sample.n=10000000000000"], "this machine has"),
        (CONFIG, ["--audit.n=10000000000000"], "this machine has"),
        (CONFIG, ["--prior.mean=0", "--prior.shape=[100000000, 100000000]"], "this machine has"),
        (CONFIG, ["--sample.workers=1000000"], "between 0 and"),
    ],
    ids=range(8),
)
def test_limits_are_refused_at_once(text, options, message, capsys):
    Path("c.yaml").write_text(text)
    assert main(["run", "c.yaml", "--out", "run", *options]) == 2
    assert message in capsys.readouterr().err
