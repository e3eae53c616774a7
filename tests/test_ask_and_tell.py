import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import coupledrom as cr
from coupledrom.cli import main

CONFIG = {
    "prior": {"low": [0, 1000], "high": [1, 1100], "names": ["gap", "Länge"]},
    "learn": {"budget": 12, "batch": 6},
    "reduce": {"output_norm": "standardize"},
    "fit": {"network": "kernel", "progress": False},
}
SOLVER = """
import sys
gap, length = map(float, open("deck.txt").read().split())
if sys.argv[1] != "$(touch hacked) it's" or 0.5 < gap < 0.6:
    sys.exit(3)
open("out.csv", "w").write(f"lift,drag\\n{gap ** 2 * length!r},{gap + length!r}\\n")
"""
# It runs each job at once, and loses the third run as a queue that kills one would.
SBATCH = """#!/bin/sh
case "$1" in --dependency=afterany:17) exec sh "$2";; esac
for SLURM_ARRAY_TASK_ID in $(echo "${2#--array=}" | tr , ' '); do
    export SLURM_ARRAY_TASK_ID
    [ "$SLURM_ARRAY_TASK_ID" = 3 ] || sh -c "${4#--wrap=}"
done
echo "17;cluster"
"""


def solved(table):
    gap, length = table["gap"], table["Länge"]
    return table.assign(lift=gap**2 * length, drag=gap + length)


@pytest.fixture
def command(tmp_path):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(CONFIG))
    return lambda name, *more: main(
        [name, str(tmp_path / "config.yaml"), *map(str, more), "--out", str(tmp_path / "run")]
    )


def write_decks(tmp_path):
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "deck.txt").write_text("{{ gap }} {{ Länge }}\n", "utf-8")
    problem = {"command": [sys.executable, "solver.py", "$(touch hacked) it's"], "output_names": ["lift", "drag"]}
    problem["args"] = {"templates": ["deck.txt"], "output": "out.csv"}
    config = CONFIG | {"problem": problem, "learn": {"budget": 16, "batch": 8}}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))


def asked(tmp_path):
    return pd.read_csv(tmp_path / "run/asked.csv")


def stored(tmp_path):
    return cr.Samples.load(tmp_path / "run/store", cr.Uniform([0, 1000], [1, 1100], names=["gap", "Länge"]))


def test_tables_as_a_spreadsheet_saves_them_give_the_study_of_learn(command, tmp_path, capsys):
    results = tmp_path / "results.csv"
    for _ in range(2):
        assert command("ask") == 0
        table = solved(asked(tmp_path))[::-1]
        # The inputs are rounded, the columns and the rows are in another order, and two runs are not filled in yet.
        partly = table.round({"gap": 5, "Länge": 2})[["drag", "Länge", "id", "gap", "lift"]].copy()
        partly.iloc[:2, [0, 4]] = np.nan
        partly.rename(columns={"id": "ID"}).to_csv(results, sep=";", decimal=",", index=False, encoding="cp1252")
        assert command("tell", results) == 0
        assert "Took 4 runs. 2 are pending." in capsys.readouterr().out
        table[["id", "lift", "drag"]].rename(columns=str.upper).to_csv(results, index=False)
        assert command("tell", results) == 0
    assert "The study is over" in capsys.readouterr().out
    assert command("ask") == 0
    assert asked(tmp_path).empty

    def model(x):
        return torch.stack([x[:, 0] + x[:, 1], x[:, 0] ** 2 * x[:, 1]], 1)

    surrogate, prior = cr.load(tmp_path / "run/surrogate.safetensors"), cr.Uniform([0, 1000], [1, 1100])
    driven = cr.learn(
        cr.Problem(cr.TorchModel(model, True), prior),
        budget=12,
        batch=6,
        network="kernel",
        output_norm="standardize",
        progress=False,
    )
    assert surrogate.output_names == ("drag", "lift")
    assert torch.allclose(surrogate(x := prior.sample(20, 1)), driven.surrogate(x), rtol=1e-4)


def test_a_slip_is_refused_and_a_failure_is_taken(command, tmp_path, capsys):
    command("ask")
    table, results = solved(asked(tmp_path)).astype({"lift": object}), tmp_path / "results.csv"
    for column, cell, words in [
        ("lift", "12O.5", "'12O.5'"),
        ("lift", "(12.5)", "'(12.5)'"),
        ("lift", "", "nothing"),
        ("id", 70, "id 70"),
        ("gap", 2.0, "gap ="),
    ]:
        table.assign(**{column: [*table[column][:5], cell]}).to_csv(results, index=False)
        assert command("tell", results) == 2
        assert words in capsys.readouterr().err
    assert not (tmp_path / "run/store/runs").exists()
    table.assign(lift=[*table["lift"][:4], "FAILED", "NaN"]).to_csv(results, index=False)
    assert command("tell", results) == 0
    assert "Took 6 runs, of which 2 failed." in capsys.readouterr().out


def test_results_that_were_typed_into_the_asked_table_are_kept(command, tmp_path):
    command("ask")
    table = solved(asked(tmp_path))
    table[:5].to_csv(tmp_path / "run/asked.csv", index=False)
    assert command("tell", tmp_path / "run/asked.csv") == command("ask") == 0
    assert asked(tmp_path)["id"].tolist() == [6]
    assert np.allclose(pd.read_csv(tmp_path / "run/asked.old-1.csv")["lift"], table["lift"][:5])
    assert command("ask", "--skip_missing") == 0
    assert asked(tmp_path)["id"].tolist() == list(range(7, 13))


def test_earlier_runs_and_gradients_come_from_tables_and_arrays(command, tmp_path):
    table = solved(pd.DataFrame({"Länge": [1010.0, 1050.0, 1090.0], "gap": [0.2, 0.9, 0.4]}))
    table = table.assign(dlift_dgap=2 * table["gap"] * table["Länge"], dlift_dLänge=table["gap"] ** 2)
    table.to_csv(tmp_path / "earlier.csv", index=False)
    keys = "--problem.output_names=[lift]", "--data.gradients=d{output}_d{input}"
    assert command("tell", tmp_path / "earlier.csv", *keys) == command("ask", *keys) == 0
    runs = solved(asked(tmp_path))
    np.savez(tmp_path / "results.npz", id=runs["id"], y=runs["lift"])
    assert command("tell", tmp_path / "results.npz", *keys) == 0
    samples = stored(tmp_path)
    assert torch.allclose(samples.y[:, 0], samples.x[:, 0] ** 2 * samples.x[:, 1])
    (probes,) = samples.probes(samples.probed_rows)
    assert (len(samples), len(probes.rows)) == (9, 3)
    assert torch.allclose(probes.gradients[:, 0, 1], samples.x[probes.rows, 0] ** 2)


@pytest.mark.skipif(os.name != "posix", reason="The scripts are for a POSIX shell.")
def test_decks_go_out_in_folders_and_are_read_once_their_runs_have_ended(command, tmp_path, capsys):
    write_decks(tmp_path)
    doomed = 0
    for _ in range(2):
        assert command("ask") == command("tell") == 0
        assert "Took 0 runs. 8 are pending." in capsys.readouterr().out
        folders = [tmp_path / f"run/runs/{number}" for number in asked(tmp_path)["id"]]
        doomed += asked(tmp_path)["gap"].between(0.5, 0.6).sum()
        for folder in folders[1:]:
            subprocess.run([folder / "coupledrom-run.sh"], check=False)
        # This one is still writing its outputs.
        (folders[0] / "coupledrom-status").write_text("running\n")
        (folders[0] / "out.csv").write_text("lift,drag\n1,2")
        assert command("tell") == 0
        assert "1 are pending." in capsys.readouterr().out
        subprocess.run([folders[0] / "coupledrom-run.sh"], check=False)
        assert command("tell", folders[0]) == 0
    with pytest.warns(cr.ReliabilityWarning, match="failed"):
        samples = stored(tmp_path)
    assert len(samples) == 16 - doomed < 16
    assert torch.allclose(samples.y[:, 1], samples.x.sum(1))
    assert (tmp_path / "run/report.html").exists()
    assert not list(tmp_path.rglob("hacked"))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="The scripts are for a POSIX shell.")
def test_the_manuals_recipe_for_slurm_finishes_a_study(tmp_path):
    write_decks(tmp_path)
    manual = (Path(__file__).parents[1] / "docs/dear.md").read_text("utf-8")
    (tmp_path / "wave.sh").write_text(re.search(r"```sh\n(.*?)```", manual, re.DOTALL)[1])
    (tmp_path / "sbatch").write_text(SBATCH)
    (tmp_path / "sbatch").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", "wave.sh"], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    assert asked(tmp_path).empty
    assert (tmp_path / "run/report.html").exists()
    assert len(list(tmp_path.glob("run/runs/*/coupledrom-status"))) >= 15
