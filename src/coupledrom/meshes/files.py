"""Mesh files, through meshio."""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from coupledrom._files import PathLike, atomic_path
from coupledrom._text import LARGEST_TEXT, detected_encoding, read_text
from coupledrom.meshes.cells import DIVISIONS, Blocks
from coupledrom.meshes.grid import Grid
from coupledrom.meshes.layout import Layout
from coupledrom.meshes.pitfalls import as_listed, is_time_series, why_misread

# The kinds that fill a simplex's place in a file, by dimension.
_SIMPLEX_KINDS = {1: "line", 2: "triangle", 3: "tetra"}


def read_mesh(path: PathLike) -> tuple[np.ndarray, Blocks]:
    """The points in a file, and its cells of the highest dimension, in its own order."""
    meshio, source = _meshio(), Path(path)
    if not source.is_file():
        raise ValueError(f"There is no mesh file at {path}.")
    with _without_mark(source) as plain:
        if reason := why_misread(plain):
            raise ValueError(f"{path} {reason}, which meshio misreads. Save the mesh as one .vtu piece, or as .msh.")
        # meshio prints why a format did not fit, and ends the program if none does.
        with (
            contextlib.redirect_stdout(io.StringIO()) as said,
            contextlib.redirect_stderr(said),
            warnings.catch_warnings(),
        ):
            # Older NumPy only warns at a spoilt number, and keeps the part that it could read.
            warnings.filterwarnings("error", "string or file could not be read to its end")
            try:
                found = _first_step(meshio, plain) if is_time_series(plain) else meshio.read(plain)
                points, highest = np.asarray(found.points, float), max((one.dim for one in found.cells), default=0)
                blocks = [(one.type, one.data) for one in found.cells if one.dim == highest > 0 and len(one.data)]
                blocks = as_listed(plain, blocks)
            except (Exception, SystemExit) as error:
                reason = " ".join((said.getvalue() if isinstance(error, SystemExit) else str(error)).split())
                raise ValueError(f"{path} is damaged, or is not a mesh that meshio reads. {reason}") from None
    if re.search(r"cannot\s+handle|corrupt|not\s+closed", remarks := " ".join(said.getvalue().split())):
        raise ValueError(f"meshio leaves out a part of {path}. {remarks}")
    if points.ndim != 2 or points.size == 0 or points.shape[1] > 3 or not np.isfinite(points).all():
        raise ValueError(f"{path} must hold points of one to three finite coordinates.")
    if unknown := {kind for kind, _ in blocks} - set(DIVISIONS):
        raise ValueError(f"{path} has cells of the kind {unknown.pop()}. The known kinds are {', '.join(DIVISIONS)}.")
    return points, blocks


def _first_step(meshio: ModuleType, path: Path) -> Any:
    with meshio.xdmf.TimeSeriesReader(path) as series:
        return meshio.Mesh(*series.read_points_cells())


@contextlib.contextmanager
def _without_mark(path: Path) -> Iterator[Path]:
    """`path`, or a copy in plain UTF-8 if an editor has given it a byte-order mark, which meshio cannot read."""
    if (encoding := detected_encoding(path)) not in ("utf-8-sig", "utf-16"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_text(read_text(path, encoding, LARGEST_TEXT), "utf-8")
        yield copy


def write_mesh(path: PathLike, points: np.ndarray, blocks: Blocks, fields: Mapping[str, tuple[Layout, Tensor]]) -> None:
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
            on_cells[escaped] = np.split(values, np.cumsum([len(block) for _, block in blocks])[:-1])
    meshio = _meshio()
    with atomic_path(path) as scratch:
        meshio.write(scratch, meshio.Mesh(points, blocks, on_points, on_cells), "vtu")


def implied_cells(points: np.ndarray, grid: Grid | None) -> tuple[str, np.ndarray]:
    """Cells to draw a `grid` with. Scattered points stay points, since cells between them might bridge a hole."""
    if grid is None:
        return "vertex", np.arange(len(points))[:, None]
    return _SIMPLEX_KINDS[points.shape[1]], grid.simplices((None,) * points.shape[1], every_division=False).nodes


def _meshio() -> ModuleType:
    try:
        import meshio
    except ImportError:
        raise ValueError("Mesh files need another package: pip install meshio") from None
    return meshio
