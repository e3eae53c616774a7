"""Text files as people save them: in Unicode or Windows-1252, and gzipped or not."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

SNIFFED_BYTES = 2**20
LARGEST_SETTINGS, LARGEST_TEXT, LONGEST_LINE = 2**24, 2**31, 2**26
# A file of numbers has too few letters to tell one code page from another, so any other must be named.
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def require_file(path: Path, largest: int | None = None) -> None:
    """Refuse a path that is no file, or a file of over `largest` bytes."""
    if not path.is_file():
        raise ValueError(f"There is no file at {path}.")
    if largest is not None and (size := path.stat().st_size) > largest:
        raise ValueError(f"{path} has {size:,} bytes, over the limit of {largest:,} for such a file.")


def detected_encoding(path: Path) -> str | None:
    """Python's name for that of a file, or None if it is not text."""
    import chardet

    with _open_bytes(path) as file:
        head = file.read(SNIFFED_BYTES).rstrip(b"\x1a\0")
    found = chardet.detect(head, max_bytes=SNIFFED_BYTES, include_encodings=ENCODINGS)["encoding"]
    return found and codecs.lookup(found).name


def encoding_of(path: Path, given: str | None = None) -> str:
    """The encoding that the user has `given`, or else the detected one."""
    if (name := given or detected_encoding(path)) is None:
        raise ValueError(f"{path} is not a text file. Unpack it, save it as .xlsx or in UTF-8, or set encoding.")
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding that Python knows.") from None


def encoding_hint(*names: object) -> str:
    """To end a message that `names` were not found, if a wrong encoding could be the cause."""
    return " If its letters are misread, set encoding." * (not "".join(map(str, names)).isascii())


def lines_of(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Those of a text file, without their ends."""
    with _open_bytes(path) as data, io.TextIOWrapper(data, encoding_of(path, encoding), "replace") as file:
        while line := file.readline(LONGEST_LINE + 1):
            if len(line) > LONGEST_LINE:
                raise ValueError(f"{path} has a line of over {LONGEST_LINE:,} characters, which is the limit.")
            yield line.rstrip("\n\x1a\0").lstrip("\ufeff")


def read_text(path: Path, encoding: str | None = None, largest: int = LARGEST_SETTINGS) -> str:
    """The whole of a text file of at most `largest` characters."""
    require_file(path, largest)
    text = io.StringIO()
    for line in lines_of(path, encoding):
        text.write(line + "\n")
        if text.tell() > largest + 1:
            raise ValueError(f"{path} unpacks to over {largest:,} bytes, the limit for such a file.")
    return text.getvalue()


@contextmanager
def _open_bytes(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            yield file
            return
        try:
            unpacked: Any = gzip.GzipFile(fileobj=file)
            yield unpacked
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is damaged: {error}.") from error
