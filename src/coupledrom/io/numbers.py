"""Numbers as people, spreadsheets and Fortran write them."""

import math
import re
from collections.abc import Iterable

_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>\d+(?:[.,' ]\d+)*\.?|[.,]\d+)(?:[eEdDqQ](?P<power>[+-]?\d+)|(?P<bare>[+-]\d{3}))?",
    re.ASCII,
)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{re.escape(mark)}]\d{{3}})+") for mark in ".,' "}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"}
_SPOILT = re.compile(
    r"[*#]{2,}|#(DIV/0|VALUE|REF|NAME|NUM|NULL)[!?]|[+-]?(inf(inity)?|[sq]?nan[sq]?(\(\w*)?)"
    r"|(?!\d\d?\.\d\d?\.\d{2,4}$)[-+*]*\d*\.[\d#][-+*\d.ed]*(#?(inf|ind|[sq]nan)\d*)?",
    re.IGNORECASE,
)


def is_missing(cell: str) -> bool:
    """Whether `cell` says that there is no value."""
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return any(_value(cell, mark) is not None for mark in ".,")


def is_spoilt(cell: str) -> bool:
    """Whether `cell` was meant for a number: an overflow, an infinity, or digits that have run together."""
    return _SPOILT.fullmatch(cell.strip("()[]{}")) is not None


def is_label(cell: str) -> bool:
    """Whether `cell` is a word, and no attempt at a number."""
    return any(map(str.isalpha, cell)) and not (is_number(cell) or is_missing(cell) or is_spoilt(cell))


class NumberReader:
    """Reads the cells of one file, which keeps to one decimal mark.

    Args:
        mark: The decimal mark, if the user has named it. Otherwise the cells must show it.
        sample: The first cells.
        semicolons: Whether semicolons part the cells, which by convention makes a comma decimal.
    """

    def __init__(self, mark: str | None, sample: Iterable[str], semicolons: bool) -> None:
        if mark not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {mark!r}.")
        self._named, self._semicolons = mark is not None, semicolons
        votes = [marks[0] for cell in sample if len(marks := [m for m in ".," if _value(cell, m) is not None]) == 1]
        self.mark = mark or (max(".,", key=votes.count) if votes else None)

    def __call__(self, cell: str) -> float:
        """The value of `cell`. The error's text says what is wrong with it."""
        point, comma = _value(cell, "."), _value(cell, ",")
        if point is None and comma is None:
            raise ValueError("is empty" if not cell else f"holds {cell[:40]!r}, which is not a number")
        if self.mark is None and point != comma:
            if point is not None and comma is not None and "," in cell and not self._semicolons:
                raise ValueError(f"holds {cell!r}, which may be {point:g} or {comma:g}. Set decimal to '.' or ','")
            self.mark = "," if point is None or (comma is not None and "," in cell) else "."
        value, other = (comma, ".") if self.mark == "," else (point, ",")
        if value is None:
            raise ValueError(f"holds {cell!r}, but the decimal mark of the other cells is {self.mark!r}. Set decimal")
        if not self._named and cell.count(other) == 1 and self.mark not in cell:  # type: ignore[operator]
            raise ValueError(
                f"holds {cell!r}, where {other!r} may mark thousands or decimals. Set decimal to say which"
            )
        if not math.isfinite(value):
            raise ValueError(f"holds {cell!r}, which is too large for float64")
        return value


def _value(cell: str, mark: str) -> float | None:
    match = _NUMBER.fullmatch(cell.translate(_TYPOGRAPHY))
    if match is None or (match["bare"] and mark not in cell):
        return None
    whole, _, fraction = match["digits"].partition(mark)
    grouped = any(pattern.fullmatch(whole) for other, pattern in _GROUPED.items() if other != mark)
    if not (grouped or whole.isdigit() or not whole) or not (fraction.isdigit() or not fraction):
        return None
    return float(f"{match['sign']}{re.sub(r'[^0-9]', '', whole)}.{fraction}0e{match['power'] or match['bare'] or 0}")
