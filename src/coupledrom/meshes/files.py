"""Mesh files, through meshio."""

import codecs
import contextlib
import io
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from coupledrom._files import PathLike, atomic_path
from coupledrom.meshes.cells import DIVISIONS
from coupledrom.meshes.grid import Grid
from coupledrom.meshes.layout import Layout

# The kinds that fill a simplex's place in a file, by dimension.
_SIMPLEX_KINDS = {1: "line", 2: "triangle", 3: "tetra"}


def read_mesh(path: PathLike) -> tuple[np.ndarray, dict[str, np.ndarray] | None]:
    """The points in a file, without a last coordinate that is constant, and its cells of the highest dimension."""
    meshio, source = _meshio(), Path(path)
    if not source.is_file():
        raise ValueError(f"There is no mesh file at {path}.")
    # meshio prints why a format did not fit, and ends the program if none does.
    with contextlib.redirect_stdout(io.StringIO()) as said, contextlib.redirect_stderr(said):
        try:
            with _without_mark(source) as plain:
                found = meshio.read(plain)
        except (Exception, SystemExit) as error:
            reason = " ".join((said.getvalue() if isinstance(error, SystemExit) else str(error)).split())
            raise ValueError(f"{path} is damaged, or is not a mesh that meshio reads. {reason}") from None
    points = np.asarray(found.points, float)
    if points.ndim != 2 or len(points) == 0:
        raise ValueError(f"{path} holds no points.")
    while points.shape[1] > 1 and np.ptp(points[:, -1]) <= 1e-12 * np.ptp(points, axis=0).max():
        points = points[:, :-1]
    highest = max((block.dim for block in found.cells), default=0)
    blocks = [block for block in found.cells if block.dim == highest > 0]
    kinds = [block.type for block in blocks]
    if unknown := set(kinds) - set(DIVISIONS):
        raise ValueError(f"{path} has cells of the kind {unknown.pop()}. The known kinds are {', '.join(DIVISIONS)}.")
    # Cells are numbered kind by kind, in the order in which the kinds first appear.
    cells = {kind: np.concatenate([block.data for block in blocks if block.type == kind]) for kind in kinds}
    return points[:, 0] if points.shape[1] == 1 else points, cells or None


@contextlib.contextmanager
def _without_mark(path: Path) -> Iterator[Path]:
    """`path`, or a copy in plain UTF-8 if an editor has given it a byte-order mark, which meshio cannot read."""
    with path.open("rb") as file:
        start = file.read(3)
    if not start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_text(path.read_text("utf-8-sig" if start == codecs.BOM_UTF8 else "utf-16"), "utf-8")
        yield copy


def write_mesh(
    path: PathLike, points: np.ndarray, blocks: dict[str, np.ndarray], fields: Mapping[str, tuple[Layout, Tensor]]
) -> None:
    """Write `fields` on the cells in `blocks`. Several channels become the components of one array."""
    if Path(path).suffix.lower() != ".vtu":
        raise ValueError(f"A mesh is written as .vtu, but the path is {path}.")
    on_points, on_cells = dict[str, Any](), dict[str, Any]()
    for name, (layout, field) in fields.items():
        values = layout.split(field.cpu()[None])[0].flatten(1).T.squeeze(1).numpy()
        # meshio writes names into its XML as they are.
        escaped = re.sub(r"[^ -~]|[&<>\"']", lambda found: f"&#{max(ord(found[0]), 32)};", str(name))
        if layout.on == "points":
            on_points[escaped] = values
        else:
            on_cells[escaped] = np.split(values, np.cumsum([len(block) for block in blocks.values()])[:-1])
    meshio, points = _meshio(), np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    with atomic_path(path) as scratch:
        meshio.write(scratch, meshio.Mesh(points, list(blocks.items()), on_points, on_cells), "vtu")


def implied_cells(points: np.ndarray, grid: Grid | None) -> dict[str, np.ndarray]:
    """Cells to draw a `grid` with. Scattered points stay points, since cells between them might bridge a hole."""
    if grid is None:
        return {"vertex": np.arange(len(points))[:, None]}
    return {_SIMPLEX_KINDS[points.shape[1]]: grid.simplices((None,) * points.shape[1], every_division=False).nodes}


def _meshio() -> ModuleType:
    try:
        import meshio
    except ImportError:
        raise ValueError("Mesh files need another package: pip install meshio") from None
    return meshio
