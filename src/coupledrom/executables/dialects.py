"""Turning the tables that solvers write into plain ones. Every line keeps its number, for messages."""

import math
import re

from coupledrom.executables.labelled import TOUCHING, is_balanced, without_brackets
from coupledrom.io.layout import is_comment
from coupledrom.io.numbers import is_label, is_number

_VARIABLES = re.compile(r"\s*variables\s*=(?!\s*\d)", re.IGNORECASE)
_BRACKET = re.compile(r"[()\[\]]")
# A quotation mark, or a letter that is no exponent.
_WORD, _NAN = re.compile(r'"|(?<![\d.])[^\W\d]|[^\W\deEdD]'), re.compile(r"\bnan\b(?!\()", re.IGNORECASE)
# OpenFOAM's lists, and the lines that R prints.
_COUNTED = re.compile(r"\d\(|^ *\d+ *\n *\(|^ *\[\d+,?\] +\S", re.MULTILINE)


def without_tecplot(lines: list[str], source: str) -> list[str]:
    """If this is a Tecplot table, its VARIABLES as the header of its rows."""
    start = next((index for index, line in enumerate(lines[:50]) if _VARIABLES.match(line)), None)
    first = next((index for index, line in enumerate(lines) if re.match(r"\s*[-+.\d*]", line)), None)
    if start is None or first is None or first < start:
        return lines
    head = " ".join(line for line in lines[start:first] if not is_comment(line)).partition("=")[2]
    bare = re.sub(r'"[^"]*"', lambda found: "_" * len(found[0]), head)
    zone = re.search(r"\b(zone|title|datasetauxdata)\b", bare, re.IGNORECASE)
    cut = zone.start() if zone else len(head)
    if re.search(r"=\s*(block|fe)|\b(e|elements)\s*=", bare[cut:], re.IGNORECASE):
        raise ValueError(f"{source} is a Tecplot zone of blocks or of elements, which has no row for each point.")
    names = [quoted or word for quoted, word in re.findall(r'"([^"]*)"|([^\s,"]+)', head[:cut])]
    rows = [line if is_comment(line) else line.replace(",", " ") for line in lines[first:]]
    count = sum(bool(line.strip()) and not is_comment(line) for line in rows)
    sizes = [int(one) for one in re.findall(r"\b[ijk]\s*=\s*(\d{1,9})", bare[cut:], re.IGNORECASE)]
    if sizes and count != (expected := math.prod(sizes)):
        raise ValueError(f"{source} has {count:,} lines of data, where its Tecplot zone has {expected:,}.")
    return [*[""] * (first - 1), " ".join(f'"{name}"' for name in names), *(" ".join(row.split()) for row in rows)]


def without_dakota(lines: list[str], gradients: bool) -> list[str]:
    """If these are Dakota's results with gradients, only those, or only the lines "value label" before them."""
    rows = [(line.strip().startswith("["), line.split()) for line in lines]
    first = next((index for index, (bracketed, _) in enumerate(rows) if bracketed), 0)
    values = [words for _, words in rows[:first] if words]
    if not values or not all(len(words) == 2 and is_number(words[0]) and is_label(words[1]) for words in values):
        return lines
    if not gradients:
        return lines[:first] if all(bracketed or not words for bracketed, words in rows[first:]) else lines
    labels = iter(words[1] for words in values)
    return [*[""] * first, *(line.strip() and f"{next(labels, '')} {without_brackets(line)}" for line in lines[first:])]


def plain_rows(lines: list[str], source: str) -> list[str]:
    """`lines`, with vectors taken out of their brackets, and numbers that touch set apart."""
    numeric = [not is_comment(line) and not _WORD.search(_NAN.sub("", line)) for line in lines]
    if any(is_row and _BRACKET.search(line) for line, is_row in zip(lines, numeric, strict=True)):
        rows = "\n".join(line for line, is_row in zip(lines, numeric, strict=True) if is_row)
        if not is_balanced(rows):
            raise ValueError(f"{source} does not close all its brackets.")
        if _COUNTED.search(rows):
            raise ValueError(f"{source} has a list that begins with a count.")
        lines = list(map(_unbracketed, lines))
    return [
        TOUCHING.sub(" ", line) if is_row and not re.search("[,;\t|]", line) else line
        for line, is_row in zip(lines, numeric, strict=True)
    ]


def _unbracketed(line: str) -> str:
    if not is_comment(line) and any(map(is_number, (row := without_brackets(line)).split())):
        return row
    # A header may have the names of a vector's entries in brackets too.
    return " ".join(re.sub(r"(?<!\S)\((\S+\s[^()]*)\)", r"\1", line).split())
