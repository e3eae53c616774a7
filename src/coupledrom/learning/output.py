"""A study's folder, which is that of the command `run`."""

import json
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import Any

from coupledrom._files import to_json
from coupledrom.io.folder import FIT_FILES, HISTORY, METRICS, REDUCTION, REPORT, SURROGATE, Folder
from coupledrom.io.results import (
    Stored,
    evidence_of,
    fit_metrics,
    rebuild_report,
    reduction_metrics,
    save_evidence,
    write_page,
)
from coupledrom.io.writing import write_csv, write_json
from coupledrom.learning.study import Study


def require_room(folder: Folder, resumed: bool) -> None:
    """Refuse to replace the results of anything but the study that is being `resumed`."""
    found = [name for name in (*FIT_FILES, REDUCTION, METRICS) if (folder / name).exists()]
    if found and not (resumed and "study" in folder.read_json(METRICS)):
        raise ValueError(f"{folder.path} already holds {found[0]} from another run. Give another folder as out.")


def write_study(folder: Folder, study: Study, notes: list[str], *, page: bool) -> None:
    """Write the files."""
    surrogate, reduction, samples = study.surrogate, study.reduction, study.samples
    metrics = reduction_metrics(samples, reduction) | _outcome(study) | {"fit": fit_metrics(surrogate)}
    folder.remove(REPORT, HISTORY)
    # The metrics go first, since they mark the folder as a study's.
    write_json(folder / METRICS, metrics | {"warnings": list(dict.fromkeys(notes))})
    reduction.save(folder / REDUCTION)
    save_evidence(folder, _evidence(study), samples, reduction)
    assert surrogate.report is not None
    if history := surrogate.report.history:
        (folder / HISTORY).parent.mkdir(exist_ok=True)
        rows = ([epoch, *row] for epoch, row in enumerate(zip_longest(*history.values())))
        write_csv(folder / HISTORY, ["epoch", *history], rows)
    surrogate.save(folder / SURROGATE)
    if page:
        rebuild_report(folder)


def write_study_page(path: Path, study: Study) -> Path:
    """Write the report alone."""
    metrics = json.loads(to_json(_outcome(study))) | {"warnings": list(study.warnings)}
    return write_page(path, path.stem, study.reduction, study.surrogate, _evidence(study), metrics)


def _outcome(study: Study) -> dict[str, Any]:
    about = {name: getattr(study, name) for name in ("tol", "cost", "met", "stopped", "message")}
    return {
        "counts": {"The study": asdict(study.counts)} if study.cost else {},
        "study": about | {"rounds": [asdict(one) for one in study.rounds]},
    }


def _evidence(study: Study) -> Stored:
    """The runs that the page shows: the audit's, or stored ones as they were predicted before they were taken in."""
    samples, reduction = study.samples, study.reduction
    if study.held_out is not None:
        held, predicted = study.held_out
    else:
        built_from = len(reduction.signature)
        held = samples[built_from:] if built_from < len(samples) else samples[reduction.holdout]
        predicted = study.surrogate(held.x).detach()
    return evidence_of(samples, held, predicted, study.surrogate, reduction, None)
