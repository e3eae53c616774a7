"""CommandModel, on real programs: awk and the shell."""

import contextlib
import json
import os
import signal
import threading
import time

import numpy as np
import psutil
import pytest
import torch
from scipy import stats
from support import process_pool
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.cli import main

PRIOR = cr.Uniform([1.0, 2.0], [2.0, 3.0], names=["mass", "spring rate"])
DECK = "* Ü {single}\r\nmass {{ mass }}\r\nrate {{Spring Rate}}\r\n"
PRODUCT = '{ v[$1] = $2 } END { printf "%.17g\\n%.17g\\n", v["mass"] * v["rate"], v["mass"] > "result.txt" }'


def expected(x):
    return torch.stack([x.prod(1), x[:, 0]], 1)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "deck.in").write_bytes(DECK.encode("cp1252"))


def awk(program=PRODUCT, **options):
    return cr.CommandModel(["awk", program, "deck.in"], **{"templates": ["deck.in"], "output": "result.txt"} | options)


def shell(script, **options):
    return cr.CommandModel(["sh", "-c", script, "sh", "{{ mass }}", "{{ spring rate }}"], **options)


@pytest.mark.parametrize("workers", [1, 3])
def test_decks_hold_every_digit_and_all_their_other_bytes(workers, tmp_path):
    x = PRIOR.sample(7)
    assert torch.equal(cr.Problem(awk(folder="runs", keep=True, workers=workers), PRIOR).evaluate(x), expected(x))
    wanted = {DECK.replace("{{ mass }}", repr(a)).replace("{{Spring Rate}}", repr(b)) for a, b in x.tolist()}
    assert {path.read_bytes().decode("cp1252") for path in tmp_path.glob("runs/*/deck.in")} == wanted


def test_a_format_fills_fixed_columns_and_a_name_may_have_a_colon(tmp_path):
    (tmp_path / "deck.in").write_text("{{ a:10.4f }}{{a:<+12.3E}}|{{ b:1 }} {{ b:1:3d }}\n")
    model = cr.CommandModel(["echo", "1"], ["deck.in"], folder="runs", keep=True)
    cr.Problem(model, cr.Independent([stats.norm(0, 1), 7], names=["a", "b:1"])).evaluate([[-1.23456, 7]])
    assert next(tmp_path.glob("runs/*/deck.in")).read_text() == "   -1.2346-1.235E+00  |7.0   7\n"


@pytest.mark.parametrize(
    ("mark", "message"), [("5.4f", "does not fit"), ("4d", "does not fit"), (".2f", "as zero"), ("F10.4", "a format")]
)
def test_a_format_that_cannot_hold_an_input_is_refused_before_any_run(mark, message, tmp_path):
    model = cr.CommandModel(["echo", f"{{{{ x0:{mark} }}}}"], folder="runs", keep=True)
    with pytest.raises(ValueError, match=message):
        cr.sample(cr.Problem(model, cr.Uniform([1e-3], [2e-3])), 5)
    assert not (tmp_path / "runs").exists()


def test_a_coarse_format_is_warned_of_and_a_late_overflow_ends_the_job():
    problem = cr.Problem(cr.CommandModel(["echo", "{{ x0:4.1f }}"]), cr.Uniform([1], [2]))
    with pytest.warns(cr.ReliabilityWarning, match="too few digits"), pytest.raises(ValueError, match=r"is 100\.0"):
        problem.evaluate([[1.0], [100.0]])


def test_a_named_encoding_serves_the_deck_and_the_result(tmp_path):
    (tmp_path / "deck.in").write_text("сила = {{ масса }}\n", "cp1251")

    def problem(**options):
        model = cr.CommandModel(["cat", "deck.in"], ["deck.in"], **options)
        return cr.Problem(model, cr.Uniform([0], [1], names=["масса"]), ["сила"])

    with pytest.raises(ValueError, match="set encoding"):
        problem()
    assert problem(encoding="cp1251").evaluate([[0.5]]).item() == 0.5


def test_runs_are_made_at_once(tmp_path):
    # Each waits until three have begun.
    script = f"touch {tmp_path}/begun$1; while [ $(ls {tmp_path} | grep -c begun) -lt 3 ]; do sleep 0.02; done; echo $1"
    x = PRIOR.sample(3)
    assert torch.equal(cr.Problem(shell(script, workers=3, timeout=60), PRIOR).evaluate(x), x[:, :1])


def test_no_shell_sees_the_command(tmp_path):
    model = cr.CommandModel(
        ["printf", "%s\\n#%s\\n#%s", "{{ mass }}", "{{ spring rate }}", f"$(touch {tmp_path}/a); b"]
    )
    assert float(cr.Problem(model, PRIOR).evaluate([[1.5, 2.5]])) == 1.5
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("echo diverged >&2; exit 3", r"status 3 \(diverged\)"),
        ("exit 0", "wrote nothing"),
        ("kill -9 $$", "signal 9"),
        ("echo '*****'; exit 0", "no row of numbers"),
        ("echo NaN 1; echo 1 1; exit 0", "shape"),
        ("exec sleep 600", "time-out"),
    ],
)
def test_a_failed_run_keeps_its_folder_and_the_others_go_on(fault, cause, tmp_path):
    x = PRIOR.sample(6)
    script = f"if [ $1 = {float(x[3, 0])!r} ]; then {fault}; fi; echo $1 $2"
    with pytest.warns(cr.ReliabilityWarning, match=cause) as said:
        samples = cr.sample(cr.Problem(shell(script, folder="runs", timeout=3), PRIOR), 6)
    (folder,) = (tmp_path / "runs").iterdir()
    assert samples.failed == (3,)
    assert torch.equal(samples.y, samples.x)
    assert str(folder) in str(said[0].message)
    assert (folder / "stderr.log").exists()


def has_ended(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        for _ in range(500):
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
            time.sleep(0.02)
        return False
    return True


@pytest.mark.parametrize("interrupted", [False, True])
def test_the_whole_process_tree_is_ended(interrupted, tmp_path):
    # The second sleeper leaves both its parent and its process group.
    script = f"sleep 600 & echo $! >> {tmp_path}/pids; (setsid sleep 600 & echo $! >> {tmp_path}/pids); "
    script += f"[ $1 = 1.0 ] && kill -{int(signal.SIGINT)} {os.getpid()}; wait" if interrupted else "wait"
    problem = cr.Problem(shell(script, timeout=60 if interrupted else 1, workers=2, folder="runs"), PRIOR)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt) if interrupted else pytest.warns(cr.ReliabilityWarning, match="time-out"):
        problem.evaluate([[1.0, 2.0], [1.5, 2.0]])
    signal.signal(signal.SIGINT, before)
    pids = list(map(int, (tmp_path / "pids").read_text().split()))
    assert len(pids) >= 2
    assert all(map(has_ended, pids))


def test_ctrl_c_that_reaches_another_thread_ends_the_runs(tmp_path):
    def interrupt_this_thread():
        while not (tmp_path / "begun").exists():
            time.sleep(0.01)
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)

    script = f"sleep 0.5; touch {tmp_path}/begun; sleep 20; touch {tmp_path}/finished"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt_this_thread, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        cr.Problem(shell(script, workers=2, folder="runs"), PRIOR).evaluate(PRIOR.sample(4))
    signal.signal(signal.SIGINT, before)
    assert not (tmp_path / "finished").exists()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Solver 1.0\nstep = 4\nDrag = $2 N\nlift: $1\n", {}),
        ("drag,note,lift\n$2,fine,$1\n", {}),
        ("drag $2\nlift $1\n", {}),
        ("0.1 $1\n0.2 $2\n", {"columns": 1}),
        (
            "$2;$1",
            {
                "output": lambda folder: dict(
                    zip(("drag", "lift"), np.loadtxt(folder / "stdout.log", delimiter=";"), strict=True)
                )
            },
        ),
    ],
)
def test_outputs_go_by_name(text, options):
    x = PRIOR.sample(2)
    assert torch.equal(cr.Problem(shell(f'printf "{text}"', **options), PRIOR, ["lift", "drag"]).evaluate(x), x)


@pytest.mark.parametrize(
    "text", ["$2 $1", "spring rate,mass\n$1,$2", "$1,spring rate\n$2,mass", "mass = $2\nspring rate = $1"]
)
def test_gradients_come_from_a_second_file_at_no_further_run(text, tmp_path):
    script = f'echo >> {tmp_path}/calls; awk "BEGIN {{ printf \\"%.17g\\", $1 * $2 }}"; printf "{text}" > g.txt'
    problem = cr.Problem(shell(script, gradient="g.txt"), PRIOR)
    x = PRIOR.sample(2)
    assert_close(problem.linearize(x).jacobian()[:, 0], x.flip(1))
    (tmp_path / "calls").unlink()
    cr.reduce(cr.sample(problem, 10), 1, 1)
    assert (tmp_path / "calls").read_text().count("\n") == 10


def test_a_result_in_a_copied_folder_is_never_taken_for_a_new_one(tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/result.txt").write_text("1.0")
    with pytest.raises(ValueError, match=r"all 3 draws.*wrote nothing"):
        cr.sample(cr.Problem(shell("true", output="case/result.txt", files=["case"], folder="runs"), PRIOR), 3)


def test_it_runs_in_a_pool_and_resumes_from_a_store():
    problem = cr.Problem(awk(), PRIOR)
    with process_pool(1) as pool:
        samples = cr.sample(problem, 5, store="store", executor=pool)
    assert torch.equal(samples.y, expected(samples.x))
    assert cr.sample(cr.Problem(awk(), PRIOR), 5, store="store").counts.values == 1


def test_a_config_learns_from_another_folder(tmp_path, monkeypatch):
    (tmp_path / "read.py").write_text(
        "import numpy\ndef result(folder):\n    return numpy.loadtxt(folder / 'result.txt')"
    )
    problem = {"command": ["awk", PRODUCT, "deck.in"], "args": {"templates": ["deck.in"], "output": "read.py:result"}}
    prior = {"low": [1, 2], "high": [2, 3], "names": list(PRIOR.names)}
    settings = {"problem": problem, "prior": prior, "learn": {"budget": 50}, "fit": {"network": "kernel"}}
    (tmp_path / "config.yaml").write_text(json.dumps(settings))
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert main(["run", "../config.yaml", "--out", "run"]) == 0
    x = PRIOR.sample(20, 9)
    assert_close(cr.load("run/surrogate.safetensors")(x), expected(x), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cr.CommandModel("awk deck.in"), "must be a list"),
        (lambda: cr.CommandModel(["no-such-solver"]), "no program 'no-such-solver'"),
        (lambda: awk(templates=["absent.in"]), "absent.in, which is not there"),
        (lambda: awk(output="../result.txt"), "inside the folder"),
        (lambda: awk(output="deck.in"), "before the run"),
        (lambda: cr.Problem(awk(), cr.Uniform([0, 0], 1, names=["mass", "rate"])), "no 'Spring Rate'"),
        (lambda: cr.Problem(cr.CommandModel(["true"]), PRIOR), "marks an input"),
    ],
)
def test_slips_are_named_before_any_run(make, message):
    with pytest.raises(ValueError, match=message):
        make()
