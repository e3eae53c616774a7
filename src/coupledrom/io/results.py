"""A run's metrics and report, and the file from which the page is rebuilt without the model."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._files import read_container, write_container
from coupledrom._results import Counts
from coupledrom.io.folder import ANALYSES, EVIDENCE, METRICS, REDUCTION, REPORT, SURROGATE, Folder
from coupledrom.io.writing import write_text
from coupledrom.reduction import Reduction, Stability
from coupledrom.sampling import Samples
from coupledrom.sampling.transform import scale_name
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.model import load_without_network

VERSION = 1
MOST_ROWS = 300


def reduction_metrics(samples: Samples, reduction: Reduction) -> dict[str, Any]:
    """What the metrics file says of the samples and their reduction."""
    names = ("method", "strategy", "r", "s", "input_spectrum", "output_spectrum")
    return {
        "n": len(samples),
        "failed": samples.failed,
        **{name: getattr(reduction, name) for name in names},
        "bounds": asdict(reduction.bounds) | {"available": reduction.bounds.available},
        "scale": scale_name(reduction.log_outputs),
        "relative_bounds": {name: reduction.bounds.relative(name) for name in ("lower", "sharp", "upper")},
    }


def fit_metrics(surrogate: Surrogate) -> dict[str, Any]:
    """What it says of the surrogate."""
    assert surrogate.report is not None
    report = {name: value for name, value in asdict(surrogate.report).items() if name != "history"}
    return report | {"radius_90": surrogate.errors.usual_radius}


def write_report(folder: Folder) -> Path:
    """Render the page from the files in `folder`."""
    from coupledrom.reporting.page import Evidence, Section, render_page

    tensors, info = read_container(folder.require(EVIDENCE, "run"), "report", VERSION)
    reduction, metrics = Reduction.load(folder.require(REDUCTION, "run")), folder.read_json(METRICS)
    costs = {stage: Counts(**counts) for stage, counts in metrics.get("counts", {}).items()}
    sections, notes = [], metrics.get("warnings", [])
    for name in ANALYSES:
        if (result := folder.read_json(f"{name}.json")) and (folder / f"{name}.png").exists():
            shown = result["shown_columns"]
            rows = [list(row.values())[:shown] for row in result["table"]]
            image = (folder / f"{name}.png").read_bytes()
            sections.append(Section(result["title"], result["summary"], list(result["table"][0])[:shown], rows, image))
            notes = notes + result["warnings"]
            if any(result["counts"].values()):
                costs[result["title"]] = Counts(**result["counts"])
    stability = Stability(tensors["inputs"], tensors["outputs"]) if "inputs" in tensors else None
    shown = tensors["x"], tensors["y"], tensors["predicted"], info["cases"]
    evidence = Evidence(
        *shown, stability, costs, list(dict.fromkeys(notes)), info.get("variance"), metrics.get("study")
    )
    # The predictions are stored, so that a network of the user's own class is not needed here.
    surrogate = load_without_network(folder.require(SURROGATE, "run"))
    write_text(folder / REPORT, render_page(folder.path.resolve().name, reduction, surrogate, evidence, sections))
    return folder / REPORT


def save_evidence(
    folder: Folder,
    samples: Samples,
    held: Samples,
    predicted: Tensor,
    surrogate: Surrogate,
    stability: Stability | None,
) -> None:
    """Keep some of the `held` runs and what was `predicted` for them, among them the best, the median and the worst."""
    scale = surrogate.error_scale
    order = scale.norm.squared(scale.of(held.y) - scale.of(predicted)).argsort().cpu()
    count = block_size(held.input_dim + 2 * held.output_dim, least=3, most=min(len(held), MOST_ROWS))
    places = torch.linspace(0, len(held) - 1, count).round().long()
    places[count // 2] = len(held) // 2
    rows, y = order[places], scale.of(samples.from_prior.y)
    tensors = {"x": held.x[rows], "y": held.y[rows], "predicted": predicted[rows]}
    info = {
        "cases": [0, count // 2, count - 1],
        "variance": float(scale.norm.squared(y - y.mean(0)).sum()) / (len(y) - 1),
    }
    write_container(folder / EVIDENCE, "report", VERSION, tensors | (vars(stability) if stability else {}), info)
