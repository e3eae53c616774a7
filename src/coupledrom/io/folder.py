"""The output folder of a run: its files, and the rule that none is replaced unasked."""

import itertools
import json
import shutil
from pathlib import Path
from typing import Any

STORE, METRICS, REPORT = "store", "metrics.json", "report.html"
REDUCTION, SURROGATE, EVIDENCE = "reduction.safetensors", "surrogate.safetensors", "report.safetensors"
LOGS, DRAWS, PREDICTIVE = "logs", "posterior_draws.npy", "posterior_predictive.png"
NOISE_DRAWS = "posterior_noise.csv"
HISTORY = f"{LOGS}/metrics.csv"
MODES = {side: f"{side}_modes.vtu" for side in ("input", "output")}
ANALYSES = ("propagate", "failure", "sensors", "sobol", "posterior")
# Those of the statistics of an output's other parts.
MORE_FIGURES = tuple(f"propagate_{number}.png" for number in range(2, 9))
FIT_FILES = (
    SURROGATE,
    EVIDENCE,
    REPORT,
    HISTORY,
    *MODES.values(),
    *(f"{LOGS}/{name}" for name in ("hparams.yaml", "best.ckpt", "tensorboard")),
)


def analysis_files(name: str) -> tuple[str, ...]:
    """The table, as JSON and CSV, and the figure of one of the `ANALYSES`."""
    return tuple(f"{name}.{suffix}" for suffix in ("json", "csv", "png"))


ANALYSIS_FILES = (
    DRAWS,
    NOISE_DRAWS,
    PREDICTIVE,
    *MORE_FIGURES,
    *(name for analysis in ANALYSES for name in analysis_files(analysis)),
)
RESULTS = (*FIT_FILES, REDUCTION, METRICS, *ANALYSIS_FILES)


class Folder:
    """The folder at `path`."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file. Give a folder.")
        self.path = path

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @property
    def holds_study(self) -> bool:
        """Whether its metrics are those of a study. Damaged ones may have been."""
        try:
            return "study" in self.read_json(METRICS)
        except ValueError:
            return True

    def require_absent(self, *names: str) -> None:
        """Refuse to go on if one of these results is there."""
        if found := [name for name in names if (self / name).exists()]:
            raise ValueError(
                f"{self.path} already holds {found[0]} from an earlier run. Give another --out, or --overwrite."
            )

    def require(self, name: str, command: str) -> Path:
        """The path of a result that `command` makes."""
        if not (self / name).is_file():
            raise ValueError(f"{self.path} has no {name}. Run coupledrom {command} first.")
        return self / name

    def remove(self, *names: str) -> None:
        """Delete results that are out of date."""
        for path in (self / name for name in names):
            if path.is_dir():
                shutil.rmtree(path)
            path.unlink(missing_ok=True)

    def set_store_aside(self) -> Path:
        """Rename the store, since its simulations may have been costly."""
        free = next(path for count in itertools.count(1) if not (path := self / f"{STORE}.old-{count}").exists())
        return (self / STORE).rename(free)

    def read_json(self, name: str) -> dict[str, Any]:
        """A JSON result, or nothing if it is not there."""
        try:
            return dict(json.loads((self / name).read_text("utf-8"))) if (self / name).exists() else {}
        except ValueError as error:
            raise ValueError(f"{self / name} is damaged: {error}") from None
