"""Results in which each value has its label beside it: lines such as "lift = 1.5", and JSON.

A value is parsed only when it is asked for, and then all of it must be numbers.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from coupledrom.io.layout import is_comment
from coupledrom.io.numbers import NumberReader, is_label, is_missing, is_number, is_spoilt

Labelled: TypeAlias = dict[str, Callable[[], np.ndarray]]
# Fixed-width numbers touch where the second has a sign.
TOUCHING = re.compile(r"(?<=[\d.])(?=[+-]\d*\.\d)")
# A comment, or words in brackets, at the end of a line.
_REMARK = re.compile(r"\s(?:[#!]|//).*|\s[(\[](?!nan|inf)[^\W\d][^()\[\]]*[)\]][\s,;]*$", re.IGNORECASE)
# A word that is no exponent, or a unit such as 1/s, % or [-].
_UNIT = re.compile(r"(?![eEdD][+-]?\d+$)[\[(]?(?:1/)?(?:[^\W\d]|[%°])\S*|\[-\]|\(-\)|/")
_TOKEN = re.compile(r"\S+")
# A line that begins as numbers do, and is no rule of dashes.
_ROW = re.compile(r"\s*(?!--)[-+*.\d()\[\]][^=:]*")
_TIME = re.compile(r"(?:(?<=\dT)|(?<![\w.]))\d\d?(?::\d\d)+")


def assignments(lines: list[str], source: str) -> tuple[Labelled, bool]:
    """The last value of each name that is assigned, and whether there is nothing else in the `lines`."""
    # A name is kept apart by what stands before it on its line, since "wing: lift" is not "tail: lift".
    found, is_all = defaultdict[str, dict[str, tuple[int, str]]](dict), True
    for number, line in enumerate(lines, 1):
        if line.strip() and not is_comment(line):
            pairs, before = list(_pairs(line)) if "=" in line or ":" in line else [], ""
            is_all &= bool(pairs)
            if pairs:
                pairs[-1] = pairs[-1][0], _continued(pairs[-1][1], lines, number)
            for name, value in pairs:
                # A name that has never had a value is a heading.
                if value.strip() or name in found or line.rstrip().endswith("="):
                    found[name][before] = number, value
                before += re.sub(r"[-+\d.\s]", "", name)
    # Where every value is a word, the colons are those of a table's labels, such as paths.
    is_all &= any(not is_label(word) for one in found.values() for _, text in one.values() for word in text.split()[:1])
    return {name: partial(_assigned, name, [*places.values()], lines, source) for name, places in found.items()}, is_all


def from_json(text: str, source: str) -> Labelled | np.ndarray:
    """An array, or the entries of an object. Those of an inner one are called "outer.inner"."""
    try:
        document = json.loads(text, object_pairs_hook=tuple, parse_int=float)
        if not isinstance(document, tuple):
            return _json_array(document, source)
        entries = list(_leaves(document, ""))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{source} is not valid JSON: {error}.") from None
    found: Labelled = {name: partial(_json_array, value, f"{name!r} in {source}") for name, value in entries}
    if len(found) < len(entries):
        raise ValueError(f"{source} has a key twice.")
    return found


def is_balanced(text: str) -> bool:
    """Whether it closes as many brackets as it opens."""
    return all(text.count(left) == text.count(right) for left, right in ("()", "[]", "{}"))


def without_brackets(text: str) -> str:
    """The numbers in `text` with spaces between them. A comma is a decimal one only in a vector such as (1,5 2,5)."""
    # The brackets of nan(ind) are no vector's. It stays one entry, which is no number.
    text = re.sub(r"(?i)(?<=nan)\((\w*)\)", r"<\1>", text)
    # Each separator first becomes a null character.
    text = re.sub(r";|,(?=[\s(\[{]|$)|(?<=[)\]}]),", "\0", text)
    text = re.sub(r"[(\[{]\s*[^()\[\]{}\s\0]*\s*[)\]}]", lambda found: found[0].replace(",", "\0"), text)
    # An empty place between two separators must not vanish.
    return " ".join(re.sub(r"[()\[\]{}\0]", " ", re.sub(r"([(\[{\0])\s*\0", r"\1 ? ", text)).split())


def _is_unit(word: str) -> bool:
    return _UNIT.fullmatch(word) is not None and not is_spoilt(word.rstrip(",;"))


def _pairs(line: str) -> Iterator[tuple[str, str]]:
    """The names on a line and the text of their values."""
    # The colons of a time of day assign nothing, so they are hidden from the split.
    line = _TIME.sub(lambda time: time[0].replace(":", "\0"), re.sub(r"(?<=[,;])(?=[^\W\d])", " ", line))
    name, *parts = (part.replace("\0", ":") for part in re.split(r"[=:]", line))
    # A log's lines may begin with the time.
    name = re.sub(r"^[-\d\sT/\[]*\d:\d\d[\d:.,Z\]]*", "", name)
    for part in parts[:-1]:
        # The next name follows the last number or separator, and perhaps a unit.
        tokens = list(_TOKEN.finditer(part))
        ends = [one for one in tokens if one[0][-1] in ",;|" or not _is_unit(one[0])]
        cut = max((one.end() for one in ends), default=0)
        if cut and part[cut - 1] not in ",;|" and len(rest := [one for one in tokens if one.start() > cut]) > 1:
            cut = rest[0].end()
        # Without a next name, the colon is a part of the value.
        yield " ".join(name.split()), part[:cut] if (following := part[cut:].strip()) else f"{part}:"
        name = following
    if parts:
        yield " ".join(name.split()), parts[-1]


def _continued(value: str, lines: list[str], number: int) -> str:
    """`value`, which is on line `number`. Unless it is one number, the rows of numbers below it are a part of it."""
    parts = [value]
    if sum(not _is_unit(word) for word in _REMARK.sub("", value).split()) != 1 or not is_balanced(value):
        while number < len(lines) and _ROW.fullmatch(lines[number]):
            parts.append(lines[number])
            number += 1
    return " ".join(parts)


def _assigned(name: str, places: list[tuple[int, str]], lines: list[str], source: str) -> np.ndarray:
    values = []
    for number, text in places:
        try:
            values.append(_numbers(text))
        except ValueError as error:
            raise ValueError(f"{source}, line {number}, {lines[number - 1].strip()[:80]!r}, {error}.") from None
        if not np.array_equal(values[0], values[-1], equal_nan=True):
            raise ValueError(f"{source} has two kinds of {name!r}, on the lines {places[0][0]} and {number}.")
    return values[0]


def _numbers(text: str) -> np.ndarray:
    """Numbers, which a unit or a remark may follow."""
    words = _REMARK.sub("", text).strip().rstrip(",;|").split()
    while len(words) > 1 and _is_unit(words[-1]):
        words.pop()
    if not words or not is_balanced(text := " ".join(words)):
        raise ValueError("is cut short")
    if re.match(r"\d+\(", text):
        raise ValueError("is a list that begins with its length")
    cells = TOUCHING.sub(" ", without_brackets(text)).split()
    if any("," in cell and not is_number(cell) for cell in cells):
        cells = re.split("[ ,]", " ".join(cells))
    if not cells or not all(cells):
        raise ValueError("lacks a number")
    reader = NumberReader(None, cells, semicolons=False)
    return np.array([np.nan if is_missing(cell) else reader(cell) for cell in cells]).squeeze()


def _leaves(pairs: tuple[tuple[str, Any], ...], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in pairs:
        yield from _leaves(value, f"{prefix}{name}.") if isinstance(value, tuple) else [(prefix + name, value)]


def _json_array(value: Any, what: str) -> np.ndarray:
    def checked(one: Any) -> Any:
        if isinstance(one, list) and one:
            return list(map(checked, one))
        if one is None or (isinstance(one, float) and not np.isinf(one)):
            return np.nan if one is None else one
        raise ValueError(
            f"{what} holds {'an object' if isinstance(one, tuple) else repr(one)[:40]}, which is not a number."
        )

    numbers = checked(value)
    try:
        return np.array(numbers)
    except ValueError:
        raise ValueError(f"{what} has rows of different lengths.") from None
