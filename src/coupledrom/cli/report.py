"""The command `report`, and the file from which it rebuilds the page without the model."""

from pathlib import Path

import torch

from coupledrom._blocks import block_size
from coupledrom._files import read_container, write_container
from coupledrom._results import Counts
from coupledrom.cli.folder import ANALYSES, EVIDENCE, METRICS, REDUCTION, REPORT, SURROGATE, Folder
from coupledrom.cli.surrogates import load_without_network
from coupledrom.io.writing import write_text
from coupledrom.reduction import Reduction, Stability
from coupledrom.sampling import Samples
from coupledrom.surrogate import Surrogate

VERSION = 1
MOST_ROWS = 300


def report(folder: str) -> None:
    """Rebuild the report of the run in `folder`."""
    print(f"Wrote {write_report(Folder(Path(folder)))}.")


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
    evidence = Evidence(
        **{name: tensors[name] for name in ("x", "y", "predicted")},
        cases=info["cases"],
        stability=stability,
        costs=costs,
        notes=list(dict.fromkeys(notes)),
    )
    # The predictions are stored, so that a network of the user's own class is not needed here.
    surrogate = load_without_network(folder.require(SURROGATE, "run"))
    write_text(folder / REPORT, render_page(folder.path.resolve().name, reduction, surrogate, evidence, sections))
    return folder / REPORT


def save_evidence(
    folder: Folder, samples: Samples, reduction: Reduction, surrogate: Surrogate, stability: Stability | None, seed: int
) -> None:
    """Keep some validation samples, among them the best, the median and the worst."""
    from coupledrom.training.assessment import HeldOutErrors
    from coupledrom.training.data import validation_mask

    held = samples[validation_mask(samples, reduction, seed)]
    predicted = surrogate(held.x).detach()
    order = surrogate.norm.squared(HeldOutErrors.of(surrogate, held).errors).argsort().cpu()
    count = block_size(held.input_dim + 2 * held.output_dim, least=3, most=min(len(held), MOST_ROWS))
    places = torch.linspace(0, len(held) - 1, count).round().long()
    places[count // 2] = len(held) // 2
    rows = order[places]
    tensors = {"x": held.x[rows], "y": held.y[rows], "predicted": predicted[rows]} | (
        vars(stability) if stability else {}
    )
    write_container(folder / EVIDENCE, "report", VERSION, tensors, {"cases": [0, count // 2, count - 1]})
