import csv
import json
import re
import shutil

import numpy as np
import pytest
import torch
import yaml
from support import ROOT, python

import coupledrom as cr
from coupledrom.cli import main
from coupledrom.cli.app import COMMANDS

NAMES = ["=1+1", "<script>a</script>", r"$\frac$ cost"]
MODEL = """
import torch

def simulate(x):
    return torch.stack([x[:, 0] + x[:, 1] ** 2, x[:, 1] - x[:, 2], x[:, 0] * x[:, 2], x.sum(1)], 1)

def cube(x):
    return x[:, 1] ** 3

class Net(torch.nn.Module):
    def __init__(self, r, s):
        super().__init__()
        self.layer = torch.nn.Linear(r, s)

    def forward(self, z):
        return self.layer(z * z)
"""
CONFIG = {
    "problem": {"model": "model.py:simulate", "output_names": ["@a", "b", "c", "<b>d"]},
    "prior": {"mean": 0, "std": 0.5, "names": NAMES},
    "sample": {"n": 100},
    "reduce": {"r": 3, "s": 4},
    "fit": {"steps": 100, "network": "gated", "derivative_weight": 0.3, "progress": False},
}


def command(*arguments):
    return main(list(map(str, arguments)))


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    (folder / "model.py").write_text(MODEL)
    (folder / "config.yaml").write_text(yaml.safe_dump(CONFIG), "utf-16")
    return folder / "config.yaml"


@pytest.fixture(scope="module")
def finished(config):
    assert (
        command(
            "run",
            config,
            "--out",
            config.parent / "run",
            "--sensors.k=2",
            "--sensors.noise_std=1e-1",
            "--sobol.enabled=true",
        )
        == 0
    )
    return config.parent / "run"


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.mark.slow
def test_the_shipped_diffusion_config(tmp_path, capsys):
    assert command("run", ROOT / "configs/diffusion.yaml", "--out", tmp_path) == 0
    assert capsys.readouterr().out.splitlines()[-1].count("so raise s: reduce with r=20 and s=20.") == 1
    assert (
        cr.load(tmp_path / "surrogate.safetensors").relative_error(cr.sample(cr.problems.diffusion(), 20_000, 77))
        <= 0.145
    )


@pytest.mark.slow
def test_the_shipped_bracket_config(tmp_path):
    assert command("run", ROOT / "configs/bracket.yaml", "--out", tmp_path, "--learn.budget=100") == 0
    errors = cr.load(tmp_path / "surrogate.safetensors").report.part_errors
    assert list(errors) == ["deflection", "stress", "energy"] and max(errors.values()) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(("name", "network"), [("earthquake", "recurrent"), ("plume", "coordinate")])
def test_the_shipped_configs_find_their_decoders(name, network, tmp_path):
    assert command("run", ROOT / f"configs/{name}.yaml", "--out", tmp_path) == 0
    surrogate = cr.load(tmp_path / "surrogate.safetensors")
    assert surrogate.regressor.kind == network and surrogate.report.error < 0.04


@pytest.mark.parametrize("name", ["burgers", "darcy", "own_model", "predator_prey"])
@pytest.mark.slow_for("predator_prey")
def test_the_other_shipped_configs_reduce(name, tmp_path):
    assert command("reduce", ROOT / f"configs/{name}.yaml", "--out", tmp_path, "--sample.n=40") == 0
    assert 0 < cr.Reduction.load(tmp_path / "reduction.safetensors").bounds.relative("sharp") < 0.5


def test_what_a_run_leaves(finished):
    metrics, surrogate = (
        json.loads((finished / "metrics.json").read_text()),
        cr.load(finished / "surrogate.safetensors"),
    )
    assert (metrics["fit"]["error"], metrics["fit"]["radius_90"]) == (surrogate.report.error, surrogate.radius())
    assert (metrics["fit"]["method"], metrics["counts"]["Audit"]["values"]) == ("audit", 100)
    assert metrics["counts"]["Error bars"]["values"] == 20
    assert "bound/sharp" in rows(finished / "logs/metrics.csv")[0]
    assert {row[0] for row in rows(finished / "sobol.csv")[1:]} == {"'=1+1", *NAMES[1:]}
    assert len(json.loads((finished / "sensors.json").read_text())["table"]) == 2


def test_the_report_is_self_contained_escaped_and_rebuilt(run):
    page = (run / "report.html").read_text()
    assert "&lt;script&gt;a" in page
    assert not re.search(r"<script|<b>d|https?:", page)
    assert page.count("<img") == page.count('src="data:image/png') == 14
    (run / "report.html").unlink()
    shutil.rmtree(run / "store")
    assert command("report", run) == 0
    assert (run / "report.html").read_text() == page


def test_nothing_is_overwritten_unasked(config, run, capsys):
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    for name in ("run", "reduce", "fit", "sobol"):
        assert command(name, config, "--out", run) == 2
        assert "--overwrite" in capsys.readouterr().err
    assert command("run", config, "--out", config.parent, "--overwrite") == 2
    assert {path: path.read_bytes() for path in run.rglob("*") if path.is_file()} == before
    assert command("run", config, "--out", run, "--overwrite", "--seed=1") == 0
    assert len(cr.Samples.load(run / "store.old-1")) == 100
    assert not (run / "sobol.csv").exists()


@pytest.mark.slow
def test_stages_apart_and_a_resumed_run_equal_one_run(config, finished, tmp_path, capsys):
    expected = cr.load(finished / "surrogate.safetensors").state_dict()
    assert command("fit", config, "--out", tmp_path / "a") == 2
    assert "Run coupledrom reduce first" in capsys.readouterr().err
    for folder, stages in (("a", ("sample", "reduce", "fit")), ("b", ("reduce", "run"))):
        for stage in stages:
            assert command(stage, config, "--out", tmp_path / folder) == 0
        torch.testing.assert_close(cr.load(tmp_path / folder / "surrogate.safetensors").state_dict(), expected)
    assert json.loads((tmp_path / "b/metrics.json").read_text())["counts"]["Sampling and reduction"]["jvps"] == 0
    assert command("fit", tmp_path / "a/config.yaml", "--out", tmp_path / "a", "--overwrite", "--fit.steps=10") == 0


@pytest.mark.slow
def test_workers_and_a_network_of_ones_own(config, finished, tmp_path):
    network = f"{config.parent}/model.py:Net"
    assert command("run", config, "--out", tmp_path, "--sample.workers=2", "--fit.network", network) == 0
    assert torch.equal(cr.Samples.load(tmp_path / "store").y, cr.Samples.load(finished / "store").y)
    np.save(tmp_path / "x.npy", np.zeros((2, 3)))
    predict = ("predict", tmp_path, tmp_path / "x.npy", "--out", tmp_path / "y.npy")
    assert (command(*predict), command(*predict, "--network", network)) == (2, 0)


def test_a_study_takes_its_options_from_the_config(config, finished, tmp_path, capsys):
    (tmp_path / "logs.py").write_text(
        "from lightning.pytorch.loggers import CSVLogger\n"
        f"options = {{'logger': CSVLogger({str(tmp_path / 'own')!r}, '', '')}}\n"
    )
    study = ("learn", config, "--learn.budget=60", "--fit.steps=20")
    own = "--learn.r=2", "--learn.output_goal=[b]", f"--learn.trainer_options={tmp_path}/logs.py:options"
    assert command(*study, "--out", tmp_path / "goal", *own, "--learn.method=coupled") == 0
    reduction = cr.Reduction.load(tmp_path / "goal/reduction.safetensors")
    assert (reduction.r, reduction.method, reduction.V[:, 0].abs().tolist()) == (2, "coupled", [0, 1, 0, 0])
    assert {"bound/sharp", "stated/error"} <= set(rows(tmp_path / "own/metrics.csv")[0])

    start = f"--learn.start={finished}/surrogate.safetensors"
    assert command(*study, "--out", tmp_path / "warm", start, "--fit.tensorboard=true") == 0
    assert list((tmp_path / "warm/logs/tensorboard").glob("events*"))
    assert cr.load(tmp_path / "warm/surrogate.safetensors").runs_seen > 100

    network = f"--fit.network={config.parent}/model.py:Net"
    assert command(*study, "--out", tmp_path / "net", network) == 2
    assert "give learn.r and learn.s" in capsys.readouterr().err
    assert command(*study, "--out", tmp_path / "net", network, "--learn.r=3", "--learn.s=4") == 0


def test_predict_matches_columns_by_name_and_streams(finished, tmp_path, monkeypatch, capsys):
    surrogate, x = cr.load(finished / "surrogate.safetensors"), np.array([[0.1, 0.2, 0.3], [0.5, -0.5, 40], [0, 0, 0]])
    lines = [f"id;{NAMES[2].upper()};{NAMES[0]};{NAMES[1]}", *(f"r;{c};{a};{b}".replace(".", ",") for a, b, c in x)]
    (tmp_path / "x.csv").write_text("\r\n".join(lines), "utf-16")
    monkeypatch.setattr("coupledrom.io.table.CACHE", 6)
    predict = ("predict", finished / "surrogate.safetensors", tmp_path / "x.csv", "--out")
    assert command(*predict, tmp_path / "y.csv", "--coverage=0.9", "--flag_outside") == 0
    header, *values = rows(tmp_path / "y.csv")
    assert header == ["'@a", "b", "c", "<b>d", "radius", "outside_prior"]
    expected = np.column_stack([surrogate(x), [surrogate.radius()] * 3, [0, 1, 0]])
    assert np.array(values, dtype=float) == pytest.approx(expected, rel=1e-4, abs=1e-6)
    assert "1 of 3 inputs are far outside" in capsys.readouterr().err
    assert command(*predict, tmp_path / "y.npy") == 0
    assert np.load(tmp_path / "y.npy") == pytest.approx(expected[:, :4], rel=1e-4, abs=1e-6)

    (tmp_path / "x.csv").write_text("\n".join([*lines, "r;1;;3"]))
    assert command(*predict, tmp_path / "y.csv") == 2
    assert "row 5, column '=1+1', is empty" in capsys.readouterr().err
    assert rows(tmp_path / "y.csv")[1:] == values
    assert command(*predict, tmp_path / "x.csv") == 2


def test_export(finished, tmp_path):
    assert command("export", finished, "--out", tmp_path / "s.pt2") == 0
    x = torch.zeros(3, 3)
    torch.testing.assert_close(
        torch.export.load(tmp_path / "s.pt2").module()(x), cr.load(finished / "surrogate.safetensors")(x)
    )


@pytest.mark.slow
def test_infer(config, run, tmp_path, capsys):
    (tmp_path / "y.csv").write_text("C,<b>d,b\n,0.55,-0.1\n,0.65,\n")
    infer = ("infer", config, "--out", run, "--infer.observations", tmp_path / "y.csv", "--infer.noise_std=0.05")
    assert command(*infer, "--infer.budget=2500") == 2
    assert "Set infer.correct too" in capsys.readouterr().err
    assert command(*infer, "--infer.correct=true", "--infer.n=1600", "--infer.budget=2500") == 0
    draws = np.load(run / "posterior_draws.npy").reshape(-1, 3)
    assert (draws.sum(1).mean(), (draws[:, 1] - draws[:, 2]).mean()) == pytest.approx((0.6, -0.1), abs=0.02)
    assert draws.sum(1).std() == pytest.approx(0.05 / 2**0.5, rel=0.15)
    assert float(rows(run / "posterior.csv")[1][1]) == pytest.approx(draws[:, 0].mean())
    assert 1600 < int(re.search(r"That cost ([\d,]+) runs", capsys.readouterr().out)[1].replace(",", "")) <= 2500
    assert all(text in (run / "report.html").read_text() for text in ("<h2>Posterior</h2>", "Posterior predictive"))


@pytest.mark.slow
def test_a_config_names_a_function_as_the_goal_of_sensors(config, run):
    found = []
    for goal in (f"{config.parent}/model.py:cube", "[1]"):
        options = ("--sensors.k=2", "--sensors.noise_std=0.1", f"--sensors.goal={goal}", "--overwrite")
        assert command("sensors", config, "--out", run, *options) == 0
        found.append([(row[0], round(float(row[2]), 8)) for row in rows(run / "sensors.csv")[1:]])
    assert found[0] == found[1]


@pytest.mark.parametrize("gradients", ["d{output}_{input}", "null"])
@pytest.mark.slow
def test_stored_runs_from_a_config_alone(tmp_path, gradients):
    x = cr.Uniform([-1.0, -1.0], [1.0, 1.0]).sample(80).numpy()
    table = np.column_stack([x, 3 * x[:, 0] + 4 * x[:, 1], np.full(80, 3), np.full(80, 4)])
    np.savetxt(tmp_path / "runs.txt", table, header="x1 x2 f df_x1 df_x2")
    (tmp_path / "c.yaml").write_text(
        "data: {file: runs.txt, inputs: x*, outputs: f}\nprior: {low: -1, high: 1e0}\nreduce: {r: 1, s: 1}\n"
        "fit: {steps: 50, calibration: 10}"
    )
    assert command("run", tmp_path / "c.yaml", "--out", tmp_path / "run", f"--data.gradients={gradients}") == 0
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert (metrics["n"], metrics["bounds"]["available"]) == (70, gradients != "null")
    assert metrics["input_spectrum"][:1] == pytest.approx([] if gradients == "null" else [25 / 3])
    assert metrics["fit"]["error"] < 0.01


def test_print_config_reads_back(config, tmp_path, capsys):
    assert command("run", config, "--reduce.output_goal=1:3", "--problem.args.beta=2", "--print_config") == 0
    printed = capsys.readouterr().out
    assert yaml.safe_load(printed)["reduce"]["output_goal"] == "1:3"
    (tmp_path / "c.yaml").write_text("sensors: {goal: 5:10, allowed: [1:20, 30, NO], groups: {on: 2:4}}")
    assert command("run", tmp_path / "c.yaml", "--print_config") == 0
    sensors = yaml.safe_load(capsys.readouterr().out)["sensors"]
    assert (sensors["goal"], sensors["allowed"], sensors["groups"]) == ("5:10", ["1:20", 30, "NO"], {"on": "2:4"})
    (tmp_path / "c.yaml").write_text(printed)
    assert command("run", tmp_path / "c.yaml", "--print_config") == 0
    assert capsys.readouterr().out == printed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("reduce: {rank: 3}", "rank"),
        ("reduction: {r: 3}", "unknown key 'reduction'"),
        ("sample: {n: many}", "sample.n"),
        ("seed: 1\nseed: 2", "second time"),
        ("a: [", "not valid YAML"),
        ("problem: {model: diffusion}", "Give learn.tol or learn.budget"),
        ("{problem: {model: diffusion}, reduce: {s: 3}}", "Give reduce.r"),
        ("problem: {model: diffusion}\nreduce: {r: 101, s: 1}", "between 1 and 100"),
        ("problem: {model: diffusion, args: {gamma: 1}}\nreduce: {tol: 0.1}", "gamma"),
        ("problem: {model: absent.py:f}\nreduce: {tol: 0.1}", "no file at absent.py"),
        ("problem: {model: 'torch:sin'}\nreduce: {tol: 0.1}", "needs a prior"),
        ("problem: {model: 'torch:sin'}\nprior: {mean: 0}\nreduce: {tol: 0.1}", "mean with cov or std"),
    ],
)
def test_a_bad_config_gives_one_message(tmp_path, content, message, capsys):
    (tmp_path / "c.yaml").write_text(content)
    assert command("run", tmp_path / "c.yaml", "--out", tmp_path / "run") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


def test_init_writes_a_config_that_works(tmp_path):
    assert (command("init", tmp_path), command("init", tmp_path)) == (0, 2)
    assert command("reduce", tmp_path / "config.yaml", "--out", tmp_path / "run") == 0
    assert cr.Reduction.load(tmp_path / "run/reduction.safetensors").bounds.relative("sharp") <= 0.03


def test_help_does_not_import_torch():
    code = (
        "import contextlib, sys; from coupledrom.cli.app import COMMANDS, main; main(['--help'])\n"
        "for name in COMMANDS:\n  with contextlib.suppress(SystemExit): main([name, '--help'])\n"
        "assert 'torch' not in sys.modules"
    )
    printed = python("-c", code).stdout
    assert all(f"usage: coupledrom {name}" in printed for name in COMMANDS)


def test_a_config_puts_chosen_outputs_on_the_log_scale(tmp_path, capsys):
    (tmp_path / "growth.py").write_text("import torch\ndef model(x):\n    return torch.cat([(2 * x).exp(), -x], 1)\n")
    (tmp_path / "config.yaml").write_text(
        "problem: {model: growth.py:model, output_names: [c1, c2, t1, t2]}\nprior: {mean: [0, 0], std: 1}\n"
        "sample: {n: 60}\nreduce: {r: 2, s: 2, output_transform: {c*: log}}\naudit: {n: 20}\n"
        "fit: {steps: 1, network: gated, derivative_weight: 0.3}\n"
    )
    (tmp_path / "x.csv").write_text("a,b\n0.5,-3\n")
    assert main(["run", str(tmp_path / "config.yaml"), "--out", str(tmp_path / "run")]) == 0
    assert "on the log scale, and at most" in capsys.readouterr().out
    page = (tmp_path / "run/report.html").read_text("utf-8")
    assert "partly on the log scale" in page
    assert "From an audit: 20 fresh runs" in page
    files = [str(tmp_path / name) for name in ("run", "x.csv", "y.csv")]
    assert main(["predict", *files[:2], "--out", files[2], "--error_bar", "0.9"]) == 0
    row = np.loadtxt(files[2], delimiter=",", skiprows=1)
    assert row == pytest.approx([np.e, np.exp(-6), -0.5, 3, 0], rel=1e-4, abs=1e-4)
