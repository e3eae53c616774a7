"""A run's metrics and report, and the file from which the page is rebuilt without the model."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from coupledrom._blocks import block_size
from coupledrom._files import PathLike, read_container, write_container
from coupledrom._results import Counts
from coupledrom.io.folder import (
    ANALYSES,
    EVIDENCE,
    METRICS,
    MODES,
    MORE_FIGURES,
    PREDICTIVE,
    REDUCTION,
    REPORT,
    SURROGATE,
    Folder,
)
from coupledrom.io.writing import write_text
from coupledrom.meshes import Mesh
from coupledrom.reduction import Reduction, Stability
from coupledrom.sampling import Samples
from coupledrom.sampling.transform import scale_name
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.families.data import validation_mask
from coupledrom.surrogate.file import load_without_network

VERSION = 1
MOST_ROWS, WRITTEN_MODES = 300, 8
# The tensors and the plain values of a file.
Stored = tuple[dict[str, Tensor], dict[str, Any]]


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


def write_report(path: PathLike, surrogate: Surrogate, reduction: Reduction, samples: Samples) -> Path:
    """Write the report as one HTML file. A `Study` has a method for this.

    Args:
        path: The file.
        surrogate: A trained one.
        reduction: Its bases.
        samples: Those that it was made from, whose validation rows are shown, or fresh ones.
    """
    if not (isinstance(surrogate, Surrogate) and isinstance(reduction, Reduction) and isinstance(samples, Samples)):
        raise ValueError("write_report takes a path, a surrogate, its reduction and samples, in that order.")
    if surrogate.report is None:
        raise ValueError("The surrogate has no report yet. Train it, or audit it.")
    samples = samples.held
    sizes = {(len(reduction.U), len(reduction.V)), (samples.input_dim, samples.output_dim)}
    if sizes != {(math.prod(surrogate.input_shape), math.prod(surrogate.output_shape))}:
        raise ValueError("The surrogate, the reduction and the samples differ in their numbers of inputs or outputs.")
    own = reduction.was_made_from(samples)
    held = samples[validation_mask(samples, reduction, 0)] if own and len(reduction.holdout) else samples
    counts = {"In all": asdict(surrogate.report.counts)} if surrogate.report.counts != Counts() else {}
    evidence = evidence_of(samples, held, surrogate.values(held.x).detach(), surrogate, reduction, None)
    return write_page(Path(path), Path(path).stem, reduction, surrogate, evidence, {"counts": counts})


def rebuild_report(folder: Folder, analysed: Folder | None = None) -> Path:
    """Render the page from the files in `folder`. Those of the analyses may be in another, `analysed`."""
    from coupledrom.reporting.page import Section

    evidence = read_container(folder.require(EVIDENCE, "run"), "report", VERSION)
    reduction, metrics = Reduction.load(folder.require(REDUCTION, "run")), folder.read_json(METRICS)
    counts, notes, sections = metrics.get("counts", {}), metrics.get("warnings", []), []
    analysed = analysed or folder

    def images(*names: str) -> list[bytes]:
        return [(analysed / name).read_bytes() for name in names if (analysed / name).exists()]

    for name in ANALYSES:
        if (result := analysed.read_json(f"{name}.json")) and (image := images(f"{name}.png")):
            shown = result["shown_columns"]
            header, rows = list(result["table"][0])[:shown], [list(row.values())[:shown] for row in result["table"]]
            check = next(iter(images(PREDICTIVE)), None) if name == "posterior" else None
            more = images(*MORE_FIGURES) if name == "propagate" else []
            sections.append(Section(result["title"], result["summary"], header, rows, image[0], check, more))
            notes = notes + result["warnings"]
            if any(result["counts"].values()):
                counts[result["title"]] = result["counts"]
    # The predictions are stored, so that a network of the user's own class is not needed here.
    surrogate = load_without_network(folder.require(SURROGATE, "run"))
    metrics |= {"counts": counts, "warnings": notes}
    return write_page(folder / REPORT, folder.path.resolve().name, reduction, surrogate, evidence, metrics, sections)


def write_page(
    path: Path,
    title: str,
    reduction: Reduction,
    surrogate: Surrogate,
    evidence: Stored,
    metrics: dict[str, Any],
    sections: Sequence[Any] = (),
) -> Path:
    """Render the page, with the counts, the warnings and the study in `metrics`."""
    from coupledrom.reporting.page import Evidence, render_page

    (tensors, info), notes = evidence, list(dict.fromkeys(metrics.get("warnings", [])))
    costs = {stage: Counts(**counts) for stage, counts in metrics.get("counts", {}).items()}
    stability = Stability(tensors["inputs"], tensors["outputs"]) if "inputs" in tensors else None
    runs = tensors["x"], tensors["y"], tensors["predicted"], info["cases"]
    shown = Evidence(*runs, stability, costs, notes, info.get("variance"), metrics.get("study"), tensors.get("modes"))
    write_text(path, render_page(title, reduction, surrogate, shown, sections))
    return path


def evidence_of(
    samples: Samples,
    held: Samples,
    predicted: Tensor,
    surrogate: Surrogate,
    reduction: Reduction,
    stability: Stability | None,
) -> Stored:
    """Some of the `held` runs and what was `predicted` for them, among them the best, the median and the worst."""
    scale = surrogate.error_scale
    order = scale.norm.squared(scale.of(held.y) - scale.of(predicted)).argsort().cpu()
    count = block_size(held.input_dim + 2 * held.output_dim, least=3, most=min(len(held), MOST_ROWS))
    places = torch.linspace(0, len(held) - 1, count).round().long()
    places[count // 2] = len(held) // 2
    rows, y = order[places], scale.of(samples.held.from_prior.y)
    tensors = {"x": held.x[rows], "y": held.y[rows], "predicted": predicted[rows].reshape(held.y[rows].shape)}
    if reduction.was_made_under(samples.prior):
        tensors["modes"] = reduction.modes("input", prior=samples.prior)
    info = {
        "cases": [0, count // 2, count - 1],
        "variance": float(scale.norm.squared(y - y.mean(0)).sum()) / max(len(y) - 1, 1),
    }
    return tensors | (vars(stability) if stability else {}), info


def save_evidence(folder: Folder, evidence: Stored, samples: Samples, reduction: Reduction) -> None:
    """Keep what the page needs, and the modes for ParaView if there is a mesh and meshio to write it."""
    write_container(folder / EVIDENCE, "report", VERSION, *evidence)
    for (side, name), whole in zip(MODES.items(), samples.fields, strict=True):
        # Of several parts, the largest field is written.
        place, piece = max(whole.pieces, key=lambda pair: math.prod(pair[1].shape) * (pair[1].mesh is not None))
        if isinstance(mesh := piece.mesh, Mesh) and mesh.dimension > 1 and find_spec("meshio"):
            modes = reduction.modes(side, WRITTEN_MODES, samples.prior).flatten(1)[:, place].reshape(-1, *piece.shape)
            mesh.write(folder / name, {f"mode_{index}": mode for index, mode in enumerate(modes, 1)})
