"""The manual's examples, the notebooks and the paper's script all run."""

import asyncio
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
    "analyses.md", "study.md", "decoders.md", "learning.md", "fields.md", "deployment.md", "errors.md", "training.md"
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
    # The server takes any free port, and stops as soon as it listens.
    monkeypatch.setattr(asyncio.Event, "wait", lambda _: asyncio.sleep(0))
    for words in commands:
        assert main(words[1:] + ["--port", "0"] * (words[1] == "serve")) == 0, words


def test_links_lead_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    links = [
        ((page.parent / path).resolve() if path else page, anchor)
        for page in PAGES
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8"))
    ]
    assert [
        (path, anchor) for path, anchor in links if not path.exists() or (anchor and anchor not in anchors(path))
    ] == []
    assert {path for path, _ in links} >= set(PAGES[1:])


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
