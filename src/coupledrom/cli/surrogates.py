"""Opening a saved surrogate, whose network may be of the user's own class."""

from pathlib import Path

from coupledrom.cli import user_code
from coupledrom.io.folder import SURROGATE
from coupledrom.surrogate import Surrogate, load
from coupledrom.surrogate.file import load_without_network


def open_surrogate(path: Path, network: str | None) -> Surrogate:
    """The surrogate at `path`, which may be the folder of a run. `network` names a class of the user's own."""
    path = path / SURROGATE if path.is_dir() else path
    if network is None or ":" not in network:
        return load(path)
    r, s = load_without_network(path).linear.shape
    return load(path, user_code.make_network(network, r, s))
