"""A study's folder, which is that of the command `run`."""

from dataclasses import asdict
from itertools import zip_longest

from torch import Tensor

from coupledrom.io.folder import FIT_FILES, HISTORY, METRICS, REDUCTION, REPORT, SURROGATE, Folder
from coupledrom.io.results import fit_metrics, reduction_metrics, save_evidence, write_report
from coupledrom.io.writing import write_csv, write_json
from coupledrom.learning.study import Study
from coupledrom.sampling import Samples


def require_room(folder: Folder, resumed: bool) -> None:
    """Refuse to replace the results of anything but the study that is being `resumed`."""
    found = [name for name in (*FIT_FILES, REDUCTION, METRICS) if (folder / name).exists()]
    if found and not (resumed and "study" in folder.read_json(METRICS)):
        raise ValueError(f"{folder.path} already holds {found[0]} from another run. Give another folder as out.")


def write_study(
    folder: Folder,
    study: Study,
    tol: float | None,
    notes: list[str],
    held: Samples | None = None,
    predicted: Tensor | None = None,
    *,
    page: bool,
) -> None:
    """Write the files. `held` are runs to show beside what was `predicted` without them. By default, the audit's."""
    surrogate, reduction, samples = study.surrogate, study.reduction, study.samples
    if held is None or predicted is None:
        built_from = len(reduction.signature)
        held = samples[built_from:] if built_from < len(samples) else samples[reduction.holdout]
        predicted = surrogate(held.x).detach()
    about = {"tol": tol, "cost": study.cost, "met": study.met, "stopped": study.stopped, "message": study.message}
    metrics = reduction_metrics(samples, reduction) | {
        "counts": {"The study": asdict(study.counts)} if study.cost else {},
        "fit": fit_metrics(surrogate),
        "study": about | {"rounds": [asdict(one) for one in study.rounds]},
        "warnings": list(dict.fromkeys(notes)),
    }
    folder.remove(REPORT, HISTORY)
    # The metrics go first, since they mark the folder as a study's.
    write_json(folder / METRICS, metrics)
    reduction.save(folder / REDUCTION)
    save_evidence(folder, samples, held, predicted, surrogate, None)
    assert surrogate.report is not None
    if history := surrogate.report.history:
        (folder / HISTORY).parent.mkdir(exist_ok=True)
        rows = ([epoch, *row] for epoch, row in enumerate(zip_longest(*history.values())))
        write_csv(folder / HISTORY, ["epoch", *history], rows)
    surrogate.save(folder / SURROGATE)
    if page:
        write_report(folder)
