"""Objects that a config names as "file.py:name" or "module:name"."""

import hashlib
import inspect
import sys
from importlib import import_module, util
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn


def is_reference(text: Any) -> bool:
    """Whether `text` names an object in a Python file."""
    return isinstance(text, str) and ".py:" in text


def find(reference: str) -> Any:
    """The object that `reference` names."""
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise ValueError(f"{reference!r} must have the form file.py:name or module:name.")
    try:
        module = _load_file(Path(source)) if source.endswith(".py") else import_module(source)
    except (ImportError, SyntaxError, NameError) as error:
        raise ValueError(f"{source} could not be imported: {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        raise ValueError(f"{source} defines no {name!r}.")
    return getattr(module, name)


def made(found: Any, arguments: dict[str, Any] | None, label: str) -> Any:
    """`found`, or what it returns if it is a factory: a class, given arguments, or a function that needs none."""
    needs_none = inspect.isfunction(found) and all(
        parameter.default is not parameter.empty for parameter in inspect.signature(found).parameters.values()
    )
    if arguments is None and not needs_none and not inspect.isclass(found):
        return found
    try:
        inspect.signature(found).bind(**arguments or {})
    except TypeError as error:
        raise ValueError(f"{label} cannot be called with the arguments {arguments or {}}: {error}.") from None
    return found(**arguments or {})


def make_network(reference: str, r: int | None, s: int | None) -> nn.Module:
    """The module that `reference` names, or that it makes from the ranks."""
    found = find(reference)
    is_factory = callable(found) and not isinstance(found, nn.Module)
    if is_factory and None in (r, s):
        raise ValueError(f"{reference} makes a network from the ranks, so give learn.r and learn.s.")
    network = found(r, s) if is_factory else found
    if not isinstance(network, nn.Module):
        raise ValueError(f"{reference} must be a torch module, or a function of (r, s) that makes one.")
    return network


def _load_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise ValueError(f"There is no file at {path}. A path in a config is taken from the config's own folder.")
    # Named by its content, so that it shadows no package and a worker process arrives at the same name.
    source = path.read_bytes()
    name = f"coupledrom_user_{hashlib.sha256(source + str(path.resolve()).encode()).hexdigest()[:16]}"
    if name not in sys.modules:
        spec = util.spec_from_file_location(name, path)
        assert spec is not None
        if (folder := str(path.resolve().parent)) not in sys.path:
            sys.path.append(folder)  # For the file's own neighbours.
        sys.modules[name] = module = util.module_from_spec(spec)
        try:
            # Cached bytecode is stamped to the second, and would hide a quick edit.
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
