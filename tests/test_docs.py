"""The manual's examples, the notebooks and the paper's script all run."""

import re
import runpy
import shlex

import nbclient
import nbformat
import pytest
import yaml
from support import ROOT, python

from coupledrom.cli import main
from coupledrom.cli.app import COMMANDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::coupledrom.ReliabilityWarning")
@pytest.mark.slow_for(
    "analyses.md", "decoders.md", "learning.md", "fields.md", "deployment.md", "errors.md", "training.md"
)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    runpy.run_path("example.py", run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")], ids=lambda page: page.name)
def test_configs_parse(page, tmp_path, capsys):
    for block in blocks(page, "yaml"):
        (tmp_path / "config.yaml").write_text(block, "utf-8")
        assert main(["run", str(tmp_path / "config.yaml"), "--print_config"]) == 0
        assert yaml.safe_load(capsys.readouterr().out).keys() >= yaml.safe_load(block).keys()


@pytest.mark.slow
def test_the_command_line_tour_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "inputs.csv").write_text("mass,stiffness,damping,position,velocity\n1,4,0.4,1,0\n")
    (tmp_path / "results.csv").write_text("id,position at the end\n1,0.5\n")
    commands = [shlex.split(line, comments=True) for line in blocks(ROOT / "docs/commands.md", "sh")[0].splitlines()]
    assert {words[1] for words in commands} == set(COMMANDS)
    for words in commands:
        assert main(words[1:]) == 0, words


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
    assert {(page.parent / link).resolve() for page, link in links} >= set(PAGES[1:])


def test_the_api_reference_is_current():
    assert runpy.run_path(str(ROOT / "scripts/write_api.py"))["page"]() == (ROOT / "docs/api.md").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
def test_the_papers_figures_are_drawn(tmp_path):
    python(ROOT / "scripts/reproduce_paper.py", "--quick", "--out", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 8
