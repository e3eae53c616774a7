import json
import math

import pandas as pd
import pytest
import yaml
from scipy import stats

from coupledrom.cli import main

MODEL = """
import torch

def beam(x):
    load, width = x.T
    return {"sag": load[:, None] * torch.linspace(0, 1, 12), "<b>=mass": 3 * width}

def margin(y):
    return 2.6 - y["sag"].amax(1)
"""
CONFIG = {
    "problem": {"model": "model.py:beam"},
    "prior": {"mean": [2.0, 1.0], "std": [0.2, 0.1], "names": ["load", "width"]},
    "learn": {"budget": 12},
    "fit": {"network": "kernel", "progress": False},
    "propagate": {"budget": 40, "quantiles": [0.5]},
    "failure": {"budget": 30},
}


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setattr("coupledrom.estimation.failure.FINAL_DRAWS", (5000, 5000))
    monkeypatch.setattr("coupledrom.estimation.propagation.DRAWS", (5000, 5000))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(CONFIG))
    return lambda name, *more: main([name, str(tmp_path / "config.yaml"), *more, "--out", str(tmp_path / "run")])


def result(tmp_path, name):
    return json.loads((tmp_path / f"run/{name}.json").read_text("utf-8"))


def test_the_estimates_join_the_report_of_a_study(command, tmp_path, capsys):
    assert command("learn") == command("propagate") == 0
    table = pd.read_csv(tmp_path / "run/propagate.csv").iloc[[11, 12]]
    assert table["mean"].tolist() == pytest.approx([2.0, 3.0], rel=0.01)
    assert table["std"].tolist() == pytest.approx([0.2, 0.3], rel=0.05)
    assert (table["q50_from"] < table["q50_to"]).all()
    assert (tmp_path / "run/propagate_2.png").exists()

    for options in (
        ["--failure.output", "sag", "--failure.above", "2.6"],
        ["--failure.limit_state", f"{tmp_path}/model.py:margin"],
    ):
        assert command("failure", *options, "--overwrite") == 0
        assert result(tmp_path, "failure")["value"] == pytest.approx(stats.norm.sf(3), rel=0.35)
        mode = pd.read_csv(tmp_path / "run/failure.csv").iloc[1]
        assert (mode["drivers"], mode["at load"]) == ("load", pytest.approx(2.6, abs=0.02))
    page = (tmp_path / "run/report.html").read_text("utf-8")
    assert "<h2>Statistics" in page and "<h2>Probability of failure" in page and "<b>=mass" not in page

    assert command("propagate") == 2
    assert command("propagate", "--propagate.budget", "0", "--propagate.goal", "<b>=mass", "--overwrite") == 0
    assert result(tmp_path, "propagate")["verified"] is False
    assert "Unverified" in capsys.readouterr().out
    assert not (tmp_path / "run/propagate_2.png").exists()


def test_without_a_surrogate_one_is_learnt_and_the_folder_stays_free_for_a_study(command, tmp_path):
    assert command("failure", "--failure.output", "<b>=mass", "--failure.below", "2.4", "--failure.above", "3.6") == 0
    assert result(tmp_path, "failure")["value"] == pytest.approx(2 * stats.norm.sf(2), rel=0.2)
    assert result(tmp_path, "failure")["cost"] <= 30
    assert "Probability of failure" in (tmp_path / "run/failure/report.html").read_text("utf-8")
    assert command("learn") == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["failure"], "Give failure.output with"),
        (["failure", "--failure.above", "1", "--failure.below", "2"], "Every run would fail"),
        (["propagate", "--propagate.budget", "0"], "has no surrogate"),
        (["propagate", "--propagate.quantiles", "[95]"], "between 0 and 1"),
    ],
)
def test_a_config_that_asks_for_nothing_is_refused(command, capsys, words, message):
    assert command(*words) == 2
    assert message in capsys.readouterr().err


def test_a_range_of_noise_gives_its_draws(command, tmp_path):
    readings = [[2.0 + 0.05 * math.sqrt(2) * math.sin(3 * row), 3.0] for row in range(40)]
    noise = {"sag": {"low": 0.001, "high": 1}, "<b>=mass": 0.1}
    settings = {"observations": readings, "sensors": [11, 12], "noise_std": noise, "n": 400}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(CONFIG | {"infer": settings}))
    assert command("learn") == command("infer") == 0
    row = result(tmp_path, "posterior")["table"][-1]
    assert (row["input"], row["mean"]) == ("noise_std[sag]", pytest.approx(0.05, rel=0.15))
    assert pd.read_csv(tmp_path / "run/posterior_noise.csv").mean().item() == pytest.approx(row["mean"])
