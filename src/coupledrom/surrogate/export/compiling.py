"""C sources: filling them in, and building them with the machine's own compiler."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
NO_COMPILER = "no C compiler was found. Install gcc or clang, or name one in the variable CC"


def compiler() -> list[str] | None:
    """The command that CC names, or else the first of the usual ones that there is."""
    commands = [shlex.split(own)] if (own := os.environ.get("CC", "").strip()) else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def identifier_of(path: Path) -> str:
    """What the C names of the file at `path` begin with.

    >>> identifier_of(Path("run/beam v1.2.c"))
    'beam_v1_2'
    """
    if not re.fullmatch(r"[A-Za-z][\w .-]*", path.stem, re.ASCII):
        raise ValueError(
            f"The name {path.stem!r} goes into C code, so it must begin with a letter, and have only ASCII letters, "
            "digits, spaces and _ . -"
        )
    return re.sub(r"\W", "_", path.stem)


def filled(template: str, **values: Any) -> str:
    """One of our templates. In C, users' text must pass the filter `comment`, and in XML the filter `line`."""
    loader, escaping = PackageLoader("coupledrom.surrogate.export"), select_autoescape(["xml.jinja"])
    environment = Environment(
        loader=loader, autoescape=escaping, undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters |= {"line": one_line, "comment": _comment}
    return environment.get_template(f"{template}.jinja").render(values)


def one_line(text: object) -> str:
    """`text` with a space for each character that does not print."""
    return "".join(one if one.isprintable() else " " for one in str(text))


def _comment(text: object) -> str:
    """`text` with nothing that could end a C comment, begin one, or be a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", one_line(text))


@contextmanager
def built(sources: Mapping[str, str], command: list[str]) -> Iterator[tuple[ctypes.CDLL, Path]]:
    """A shared library of the `sources`, by their file names, and its path."""
    # Windows cannot delete a library that is loaded.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, "utf-8")
        library, files = Path(folder, f"library{LIBRARY_SUFFIX}"), [name for name in sources if name.endswith(".c")]
        arguments = [*command, "-std=c99", "-O3", "-shared", "-fPIC", "-o", library.name, *files, "-lm"]
        done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise ValueError(f"{command[0]} failed to compile the export, so it was not written: {done.stderr[:500]}")
        try:
            loaded = ctypes.CDLL(str(library))
        except OSError as error:
            raise ValueError(
                f"{command[0]} does not build for this machine ({error}). Name one that does in CC."
            ) from None
        yield loaded, library
