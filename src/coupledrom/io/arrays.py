"""Arrays in .npy, .npz, HDF5 and MATLAB files. Shapes are read first, and pickles never."""

import math
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from coupledrom._blocks import CACHE, block_size
from coupledrom._names import key
from coupledrom._text import require_file

SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat")
MOST_ENTRIES = 2**29
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint", "sparse")
MOST_NAMES = 10_000


@dataclass(frozen=True)
class Variable:
    """An array that has not been read yet. `opened` gives something to slice, which may still lie on disk.

    If it is `sparse`, that is a SciPy matrix.
    """

    label: str
    shape: tuple[int, ...]
    numeric: bool
    opened: Callable[[], Any]
    on_disk: bool = False
    sparse: bool = False

    def read(self) -> np.ndarray:
        """All of it, in float64."""
        self._require_readable(whole=True)
        return self._real(self.opened().toarray() if self.sparse else self.opened()[...])

    def chunks(self) -> Iterator[np.ndarray]:
        """Its rows, a chunk at a time."""
        self._require_readable(whole=not self.on_disk)
        array, step = self.read() if self.sparse else self.opened(), block_size(math.prod(self.shape[1:]), CACHE)
        for start in range(0, self.shape[0], step):
            yield self._real(array[start : start + step])

    def _require_readable(self, whole: bool) -> None:
        if not self.numeric:
            raise ValueError(f"{self.label} is not an array of real numbers. Pickled objects are never loaded.")
        if not self.shape or 0 in self.shape:
            raise ValueError(f"{self.label} has shape {self.shape}, and holds no rows.")
        if math.prod(self.shape if whole else self.shape[1:]) > MOST_ENTRIES:
            raise ValueError(f"{self.label} has shape {self.shape}, over the limit of {MOST_ENTRIES:,} entries.")

    def _real(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{self.label} holds {values.dtype}, not real numbers.")
        return np.array(values, dtype=np.float64, order="C")


class ArrayFile:
    """The `variables` of one file, by name."""

    def __init__(self, path: Path, variables: dict[str, Variable]) -> None:
        self.path, self.variables, self.is_matlab = path, variables, path.suffix.lower() == ".mat"

    def find(self, *names: str) -> Variable | None:
        """The first of `names` that is there, in any letter case."""
        for name in names:
            alike = [found for known, found in self.variables.items() if key(known) == key(name.lstrip("/"))]
            if name in self.variables or len(alike) == 1:
                return self.variables.get(name) or alike[0]
        return None

    def get(self, *names: str) -> Variable:
        """The same, with an error if none is."""
        if (variable := self.find(*names)) is None:
            raise ValueError(
                f"{self.path} has no array {names[0]!r}. It holds: {', '.join(self.variables) or 'nothing'}."
            )
        return variable


def is_array_file(path: Path) -> bool:
    """Whether the suffix of `path` is that of a binary array format."""
    return path.suffix.lower() in SUFFIXES


@contextmanager
def open_arrays(path: Path) -> Iterator[ArrayFile]:
    """The arrays at `path`. The one array of a .npy file is called "x"."""
    require_file(path)
    with path.open("rb") as file:
        start = file.read(16)
    suffix = path.suffix.lower()
    reader = {".npy": _npy, ".npz": _npz}.get(suffix, _mat if suffix == ".mat" else _hdf5)
    with ExitStack() as stack:
        try:
            is_hdf5 = start.startswith((b"MATLAB 7.3", b"\x89HDF"))
            variables = (_hdf5 if is_hdf5 else reader)(path, stack)
        except ImportError as error:
            raise ValueError(f"Reading {path} needs another package: pip install h5py") from error
        except Exception as error:
            raise ValueError(f"{path} is damaged, or is not a {suffix} file: {error}") from error
        try:
            yield ArrayFile(path, variables)
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise ValueError(f"{path} is damaged: {error}") from error


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool]:
    formats = np.lib.format
    read = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read(file)  # type: ignore[operator,unused-ignore]
    return shape, dtype.kind in "biuf"


def _npy(path: Path, stack: ExitStack) -> dict[str, Variable]:
    shape, numeric = _header(stack.enter_context(path.open("rb")))
    array = np.load(path, mmap_mode="r", allow_pickle=False) if numeric and 0 not in shape else None
    return {"x": Variable(str(path), shape, numeric, lambda: array, on_disk=True)}


def _npz(path: Path, stack: ExitStack) -> dict[str, Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def variable(member: str) -> Variable:
        def read() -> np.ndarray:
            return np.lib.format.read_array(stack.enter_context(archive.open(member)), allow_pickle=False)

        with archive.open(member) as file:
            return Variable(f"{member[:-4]!r} in {path}", *_header(file), read)

    return {member[:-4]: variable(member) for member in archive.namelist() if member.endswith(".npy")}


def _mat(path: Path, stack: ExitStack) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat
    from scipy.sparse import issparse

    def variable(name: str, shape: tuple[int, ...], kind: str) -> Variable:
        numeric = kind.startswith(_MATLAB_NUMBERS)

        def read() -> Any:
            return loadmat(path, variable_names=[name])[name]

        # A sparse logical matrix is listed as logical.
        return Variable(
            f"{name!r} in {path}",
            shape,
            numeric,
            read,
            sparse=kind == "sparse" or (kind == "logical" and issparse(read())),
        )

    return {entry[0]: variable(*entry) for entry in whosmat(path)}


def _hdf5(path: Path, stack: ExitStack) -> dict[str, Variable]:
    import h5py

    # h5py's own walk skips links, and the second name of an array.
    variables, visited, pending = {}, 0, deque([("", [stack.enter_context(h5py.File(path, "r"))])])
    while pending and visited < MOST_NAMES:
        prefix, groups = pending.popleft()
        for child in groups[-1]:
            name, item, visited = prefix + child, _linked(groups[-1], child), visited + 1
            label = f"{name!r} in {path}"
            if isinstance(item, h5py.Dataset):
                variables[name] = _dataset(label, item)
            elif item is None:
                variables[name] = Variable(f"{label}, a link that leads nowhere,", (), False, list)
            elif "MATLAB_sparse" in item.attrs:
                variables[name] = _matlab_sparse(label, item)
            elif isinstance(item, h5py.Group) and item not in groups:
                pending.append((f"{name}/", [*groups, item]))
    return variables


def _linked(group: Any, name: str) -> Any:
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError):
        return None


def _dataset(label: str, item: Any) -> Variable:
    shape, numeric = item.shape or (), item.dtype.kind in "biuf"
    if "MATLAB_class" in item.attrs:  # MATLAB stores its arrays transposed.
        # An empty array is stored as its dimensions, and text as its codes.
        is_text = np.asarray(item.attrs["MATLAB_class"]).astype(str) == "char"
        shape = (0, 0) if item.attrs.get("MATLAB_empty") else shape[::-1]
        return Variable(label, shape, numeric and not is_text, lambda: item[...].T)
    return Variable(label, shape, numeric, lambda: item, on_disk=True)


def _matlab_sparse(label: str, group: Any) -> Variable:
    from scipy.sparse import csc_array

    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1

    def read() -> Any:
        # A matrix of zeros has only its column starts.
        parts = [group[name][...] for name in ("data", "ir", "jc")] if "data" in group else None
        return (
            csc_array(shape) if parts is None else csc_array((parts[0], *(one.astype(int) for one in parts[1:])), shape)
        )

    return Variable(label, shape, True, read, sparse=True)
