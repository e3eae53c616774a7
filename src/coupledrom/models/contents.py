"""What a user's callable holds: the modules in it, the memory it takes, and a fingerprint of it."""

import hashlib
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn, strided

from coupledrom._files import digest

MOST_OBJECTS = 100_000
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def reachable(root: Any) -> Iterator[Any]:
    """`root` and the objects that it refers to, in a fixed order. Installed libraries are not entered."""
    seen, pending = dict[int, Any](), [root]
    while pending and len(seen) < MOST_OBJECTS:
        item = pending.pop()
        if not isinstance(item, int | float | complex | str | bytes | None):
            if id(item) in seen:
                continue
            seen[id(item)] = item
        yield item
        pending.extend(_references(item))


def modules_in(root: Any) -> list[nn.Module]:
    """The torch modules that `root` is, holds or closes over."""
    return [item for item in reachable(root) if isinstance(item, nn.Module)]


def holds_tensor(root: Any) -> bool:
    """Whether `root` is or holds a tensor."""
    return any(isinstance(item, Tensor) for item in reachable(root))


def uses_jax(root: Any) -> bool:
    """Whether `root` is or refers to something of JAX."""
    homes = (
        getattr(one, "__name__", "") if isinstance(one, ModuleType) else type(one).__module__ for one in reachable(root)
    )
    return any(home.split(".")[0] in ("jax", "jaxlib", "diffrax", "equinox") for home in homes)


def bytes_in(root: Any) -> int:
    """Roughly the memory of the arrays and sparse factorisations in `root`."""
    total = 0
    for item in reachable(root):
        if isinstance(item, np.ndarray) or (isinstance(item, Tensor) and item.layout == strided):
            total += item.nbytes
        elif type(item).__name__ == "SuperLU":
            total += 16 * item.nnz
    return total


def fingerprint(root: Any) -> str:
    """A checksum of the code, numbers and arrays in `root`. Comments and line numbers do not enter it."""
    checksum = hashlib.sha256()
    for item in reachable(root):
        if isinstance(item, CodeType):
            checksum.update(item.co_code + repr(item.co_names).encode())
        elif isinstance(item, Tensor) and item.layout == strided:
            checksum.update(digest({"": item}).encode())
        elif isinstance(item, np.ndarray | np.generic) and item.dtype != object:
            checksum.update(item.tobytes())
        elif isinstance(item, int | float | complex | str | bytes | None):
            checksum.update(repr(item).encode())
    return checksum.hexdigest()


def _references(item: Any) -> list[Any]:
    if isinstance(item, FunctionType):
        closed = [cell.cell_contents for cell in item.__closure__ or () if cell != type(cell)()]
        if item.__code__.co_filename.startswith(_LIBRARIES):
            return closed
        codes = [code for code in reachable(item.__code__) if isinstance(code, CodeType)]
        names = [name for code in codes for name in code.co_names if name in item.__globals__]
        used = [item.__globals__[name] for name in names]
        return [item.__code__, item.__defaults__, item.__kwdefaults__, *closed, *used]
    if isinstance(item, CodeType):
        return list(item.co_consts)
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, Mapping):
        return list(item.values())
    if isinstance(item, list | tuple):
        return list(item)
    if isinstance(item, type):
        methods = vars(item).values()
        return [method for method in methods if isinstance(method, FunctionType | staticmethod | classmethod)]
    if isinstance(item, ModuleType | Tensor) or not hasattr(item, "__dict__"):
        return []
    if type(item).__module__.startswith(("logging", "threading", "concurrent", "_pytest")):
        return []
    return [type(item), *(value for name, value in vars(item).items() if name != "training")]
