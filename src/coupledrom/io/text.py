"""Text as people save it: with or without a byte-order mark, in UTF-16, in a legacy code page, or gzipped."""

import codecs
import gzip
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

SNIFFED_BYTES = 2**20
LARGEST_SETTINGS, LARGEST_TEXT = 2**24, 2**31
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "cp437", "mac_roman", "cp1253", "cp932", "gbk")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path, largest: int | None = None) -> None:
    """Refuse a path that is no file, or a file of over `largest` bytes."""
    if not path.is_file():
        raise ValueError(f"There is no file at {path}.")
    if largest is not None and (size := path.stat().st_size) > largest:
        raise ValueError(f"{path} has {size:,} bytes, over the limit of {largest:,} for such a file.")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The content of a file, unpacked if it is gzipped."""
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            yield file
            return
        try:
            unpacked: Any = gzip.GzipFile(fileobj=file)
            yield unpacked
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is damaged: {error}.") from error


def detect_encoding(path: Path, score: Callable[[str], int] = lambda text: 0) -> str:
    """The encoding of a text file. Nothing marks a code page, so the one with the best `score` is taken."""
    with open_bytes(path) as file:
        head = file.read(SNIFFED_BYTES)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")) or b"\0" in head.rstrip(b"\0"):
        raise ValueError(f"{path} is not a text file. Unpack it, or save the workbook as .xlsx or CSV.")
    # Text in a code page is almost never valid UTF-8 by chance, so mostly valid text is taken as UTF-8.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head, final=len(head) < SNIFFED_BYTES)
    broken = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", "ignore")) - broken
    if broken > sound:
        return max(CODE_PAGES, key=lambda page: score(head[: 2**16].decode(page, "replace")))
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """The whole of a small text file."""
    require_file(path, LARGEST_SETTINGS)
    with open_bytes(path) as file:
        if len(data := file.read(LARGEST_SETTINGS + 1)) > LARGEST_SETTINGS:
            raise ValueError(f"{path} unpacks to over {LARGEST_SETTINGS:,} bytes, the limit for such a file.")
    text = data.decode(detect_encoding(path), "replace").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a\0")
