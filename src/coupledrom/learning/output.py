"""A study's folder, which is that of the command `run`."""

from collections.abc import Mapping, Sequence

from coupledrom.io.folder import FIT_FILES, HISTORY, METRICS, REDUCTION, REPORT, SURROGATE, Folder
from coupledrom.io.results import fit_metrics, rebuild_report, reduction_metrics, save_evidence
from coupledrom.io.writing import write_csv, write_json
from coupledrom.learning.study import Study, evidence_for, metrics_for


def require_room(folder: Folder, resumed: bool) -> None:
    """Refuse to replace the results of anything but the study that is being `resumed`."""
    found = [name for name in (*FIT_FILES, REDUCTION, METRICS) if (folder / name).exists()]
    if found and not (resumed and folder.holds_study):
        raise ValueError(f"{folder.path} already holds {found[0]} from another run. Give another folder as out.")


def write_study(
    folder: Folder, study: Study, notes: list[str], log: Sequence[Mapping[str, float]], *, page: bool
) -> None:
    """Write the files. `log` has the rows that were logged."""
    surrogate, reduction, samples = study.surrogate, study.reduction, study.samples
    metrics = reduction_metrics(samples, reduction) | metrics_for(study) | {"fit": fit_metrics(surrogate)}
    folder.remove(REPORT, HISTORY)
    # The metrics go first, since they mark the folder as a study's.
    write_json(folder / METRICS, metrics | {"warnings": list(dict.fromkeys(notes))})
    reduction.save(folder / REDUCTION)
    save_evidence(folder, evidence_for(study), samples, reduction)
    if log:
        (folder / HISTORY).parent.mkdir(exist_ok=True)
        names = list(dict.fromkeys(name for row in log for name in row))
        write_csv(folder / HISTORY, names, ([row.get(name) for name in names] for row in log))
    surrogate.save(folder / SURROGATE)
    if page:
        rebuild_report(folder)
