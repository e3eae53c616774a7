"""The config in the output folder of a run."""

from dataclasses import asdict
from typing import Any

import yaml

from coupledrom.cli.config import Config
from coupledrom.cli.parsing import dump_config
from coupledrom.io.folder import Folder
from coupledrom.io.writing import write_text

CONFIG = "config.yaml"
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
