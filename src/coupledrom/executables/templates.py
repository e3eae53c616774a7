"""Input files in which {{ name }} marks an input. All else in them stays as it is, byte for byte."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coupledrom._names import numbered, places_of
from coupledrom._warnings import warn
from coupledrom.io.text import LARGEST_SETTINGS, detect_encoding, require_file

# The whole input, an entry a line.
WHOLE = "x"
_MARK = re.compile(r"\{\{\s*([^{}\s][^{}\r\n]*?)\s*\}\}")


@dataclass(frozen=True)
class Template:
    """The `text` of a file or of an argument, the `encoding` to write it in, and its `source` for messages."""

    text: str
    source: str
    encoding: str = "utf-8"

    @staticmethod
    def read(path: Path) -> "Template":
        """The template in a file."""
        require_file(path, LARGEST_SETTINGS)
        data, encoding = path.read_bytes(), detect_encoding(path)
        # A codec that names its byte order keeps a byte-order mark as a character, and so writes it back.
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if data.startswith(codecs.BOM_LE) else "-be"
        encoding = encoding.removesuffix("-sig")
        return Template(data.decode(encoding, "surrogateescape"), str(path), encoding)

    @property
    def marks(self) -> list[str]:
        """The names that it uses."""
        return _MARK.findall(self.text)

    def filled(self, x: np.ndarray, places: dict[str, int | None]) -> str:
        """The text for the flat input `x`, with every digit of each number."""

        def value(match: re.Match[str]) -> str:
            place = places[match[1]]
            return "\n".join(map(repr, x.tolist())) if place is None else repr(float(x[place]))

        return _MARK.sub(value, self.text)


def places_in(templates: Sequence[Template], names: Sequence[str] | None, d: int) -> dict[str, int | None]:
    """The input that each mark stands for, or None for all of them. Without `names` they are x0, x1 and so on."""
    known, places = numbered(names, d, "x"), dict[str, int | None]()
    for template in templates:
        marks = [mark for mark in dict.fromkeys(template.marks) if mark != WHOLE or WHOLE in known]
        places |= {WHOLE: None} if WHOLE in template.marks and WHOLE not in marks else {}
        places |= zip(marks, places_of(marks, known, f"For a mark in {template.source}, the prior"), strict=True)
    if not places:
        raise ValueError(f"No template and no argument marks an input, as {{{{ {known[0]} }}}} does.")
    if None not in places.values() and (unused := sorted(set(range(d)) - set(places.values()))):
        warn(
            f"No template marks the input {known[unused[0]]!r}{' and others' * (len(unused) > 1)}, so it has no effect."
        )
    return places
