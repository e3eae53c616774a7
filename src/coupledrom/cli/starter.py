"""The command `init`."""

from importlib.resources import files
from pathlib import Path

NAMES = ("config.yaml", "model.py")


def init(folder: str) -> None:
    """Write the starter files into `folder`, unless one of them is there."""
    target = Path(folder)
    if found := [name for name in NAMES if (target / name).exists()]:
        raise ValueError(f"{target / found[0]} is already there. Give another folder.")
    target.mkdir(parents=True, exist_ok=True)
    for name in NAMES:
        (target / name).write_bytes((files("coupledrom.cli") / "starter_files" / name).read_bytes())
    print(f"Wrote {target / NAMES[0]} and {target / NAMES[1]}. Edit them, or try them as they are:")
    print(f"  coupledrom run {target / NAMES[0]} --out {target / 'run'}")
