"""The output folder of a command: its config, and the draft in which new results are built beside old ones."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import yaml

from coupledrom.cli.config import Config
from coupledrom.cli.parsing import dump_config
from coupledrom.io.folder import METRICS, REPORT, RESULTS, Folder
from coupledrom.io.writing import write_text

CONFIG, DRAFT = "config.yaml", ".draft"
# This holds a checksum of a command and its config while that is under way, so that the same one may go on.
UNFINISHED = ".unfinished"
_SIGNATURE = "# The settings of this run, written by coupledrom.\n"


class RunFolder(Folder):
    """A folder that also records the settings of its results."""

    def settings(self) -> dict[str, Any]:
        """The config that the results here were made with."""
        if not (self / CONFIG).exists():
            return {}
        text = (self / CONFIG).read_text("utf-8", "replace")
        if not text.startswith(_SIGNATURE):
            raise ValueError(
                f"{self / CONFIG} is your own file, and a run writes one of that name. Give another --out."
            )
        return dict(yaml.safe_load(text))

    def record(self, config: Config, *sections: str) -> None:
        """Note the `sections` that a stage has just used. The others stay as earlier stages had them."""
        settings = asdict(config)
        settings |= self.settings() | {name: settings[name] for name in sections}
        write_text(self / CONFIG, _SIGNATURE + dump_config(settings))

    @contextmanager
    def recording(self, config: Config, *sections: str) -> Iterator[None]:
        """As `record`, but it is taken back if the block is refused before it has a result."""
        before, metrics = self._contents(CONFIG), self._contents(METRICS)
        self.record(config, *sections)
        try:
            yield
        except ValueError:
            if self._contents(METRICS) == metrics:
                self.remove(CONFIG) if before is None else write_text(self / CONFIG, before.decode())
            raise

    @contextmanager
    def draft(self) -> Iterator["RunFolder"]:
        """Yield a copy of the results, which takes their place only if the block ends well."""
        self.remove(DRAFT)
        # The report is named after its folder.
        draft = RunFolder(self / DRAFT / self.path.resolve().name)
        draft.path.mkdir(parents=True)
        for name in (one for one in (*RESULTS, CONFIG) if (self / one).exists()):
            (draft / name).parent.mkdir(exist_ok=True)
            (shutil.copytree if (self / name).is_dir() else shutil.copy2)(self / name, draft / name)
        try:
            yield draft
            # A folder without a report is unfinished, so that goes first and comes last.
            self.remove(REPORT, *(name for name in RESULTS if not (draft / name).is_file()))
            for path in sorted(draft.path.rglob("*"), key=lambda path: path.name == REPORT):
                target = self.path / path.relative_to(draft.path)
                target.mkdir(exist_ok=True) if path.is_dir() else path.replace(target)
        finally:
            self.remove(DRAFT)

    def _contents(self, name: str) -> bytes | None:
        return (self / name).read_bytes() if (self / name).exists() else None
