"""Text as people save it: with or without a byte-order mark, in UTF-16, or in a legacy code page."""

import codecs
from collections.abc import Callable
from pathlib import Path

SNIFFED_BYTES = 2**20
LARGEST_SETTINGS = 2**24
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


def detect_encoding(path: Path, score: Callable[[str], int] = lambda text: 0) -> str:
    """The encoding of a text file. Nothing marks a code page, so the one with the best `score` is taken."""
    with path.open("rb") as file:
        head = file.read(SNIFFED_BYTES)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")) or b"\0" in head.rstrip(b"\0"):
        raise ValueError(f"{path} is not a text file. Unpack it, or save the workbook as CSV.")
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
    return path.read_text(detect_encoding(path), "replace").replace("\ufeff", "").rstrip("\x1a\0")
