"""Input files in which {{ name }} marks an input. All else in them stays as it is, byte for byte."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coupledrom._names import entries_of, key, numbered
from coupledrom._parts import Part, Parts
from coupledrom._text import LARGEST_SETTINGS, encoding_hint, encoding_of, require_file
from coupledrom._warnings import warn
from coupledrom.models.failures import Unavailable

# The whole input, an entry a line.
WHOLE = "x"
_MARK = re.compile(r"\{\{\s*([^{}\s][^{}\r\n]*?)\s*\}\}")
_FORMAT = re.compile(r"[<>]?\+?#?(?P<width>\d{0,3})(d|(\.\d\d?)?[efgEFG])")
# A format that moves an input by over this share of its spread gets a warning.
COARSE = 0.01


@dataclass(frozen=True)
class Mark:
    """The inputs `name` at some `places`, and the number `format` to write, if it has one.

    Attributes:
        part: The discrete part that it is, if any.
    """

    name: str
    places: tuple[int, ...]
    format: str = ""
    part: Part | None = None

    def filled(self, x: np.ndarray) -> str:
        """Its text for the flat input `x`, an entry a line."""
        values = x[list(self.places)]
        if self.part is not None and self.part.labels:
            return str(self.part.labels[int(values.argmax())])
        return "\n".join(map(self.written, values.tolist()))

    def written(self, value: float) -> str:
        """`value` as text. One that does not fit is a fault of the template, and so ends the job."""
        if not self.format:
            return repr(value if self.part is None else round(value))
        is_whole, width = self.format.endswith("d"), _FORMAT.fullmatch(self.format)["width"]  # type: ignore[index]
        if not is_whole or value.is_integer():
            text = format(int(value) if is_whole else value, self.format)
            if len(text) <= int(width or len(text)):
                return text
        raise Unavailable(
            f"The input {self.name!r} is {value!r}, which does not fit its format {self.format!r}. Give it another in "
            "the template. With a store, the same call then goes on."
        )


@dataclass(frozen=True)
class Template:
    """The `text` of a file or of an argument, the `encoding` to write it in, and its `source` for messages."""

    text: str
    source: str
    encoding: str = "utf-8"

    @staticmethod
    def read(path: Path, encoding: str | None) -> "Template":
        """The template in a file."""
        require_file(path, LARGEST_SETTINGS)
        data, encoding = path.read_bytes(), encoding_of(path, encoding)
        # A codec that names its byte order keeps a byte-order mark as a character, and so writes it back.
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if data.startswith(codecs.BOM_LE) else "-be"
        encoding = encoding.removesuffix("-sig")
        try:
            return Template(data.decode(encoding, "surrogateescape"), str(path), encoding)
        except UnicodeDecodeError:
            raise ValueError(f"{path} is not valid {encoding}. Save it again, or set encoding.") from None

    @property
    def marks(self) -> list[str]:
        """The names that it uses."""
        return _MARK.findall(self.text)

    def filled(self, x: np.ndarray, places: dict[str, Mark]) -> str:
        """The text for the flat input `x`. Without a format, a number has every digit."""
        return _MARK.sub(lambda match: places[match[1]].filled(x), self.text)


def places_in(
    templates: Sequence[Template], names: Sequence[str] | None, d: int, parts: Parts | None
) -> dict[str, Mark]:
    """What the text of each mark stands for. Without `names` the inputs are x0, x1 and so on."""
    known, places = numbered(names, d, "x"), dict[str, Mark]()
    keys, exact = set(map(key, known)), {name: [place] for place, name in enumerate(known)}
    discrete = {parts.slices[part.name].start: part for part in parts if part.is_discrete} if parts else {}
    exact = exact if WHOLE in known or parts else exact | {WHOLE: list(range(d))}
    for template in templates:
        for mark in template.marks:
            # A name may have a colon in it.
            name, form = (mark, "") if key(mark) in keys else _split(mark, template.source)
            try:
                found = exact.get(name) or entries_of(name, known, f"For a mark in {template.source}, the prior")
            except ValueError as error:
                raise ValueError(f"{error}{encoding_hint(name)}") from None
            part = discrete.get(found[0])
            places[mark] = Mark(name, tuple(found), form, part if part and part.size == len(found) else None)
            if form and part and part.labels:
                raise ValueError(f"The mark {mark!r} in {template.source} is a Choice, which takes no number format.")
    if not places:
        raise ValueError(f"No template and no argument marks an input, as {{{{ {known[0]} }}}} does.")
    if unused := sorted(set(range(d)).difference(*(mark.places for mark in places.values()))):
        warn(
            f"No template marks the input {known[unused[0]]!r}{' and others' * (len(unused) > 1)}, so it has no effect."
        )
    return places


def require_resolved(places: dict[str, Mark], x: np.ndarray) -> None:
    """Refuse a format in which a few draws `x`, (n, d), do not fit or vanish, and warn of a coarse one."""
    for mark in (one for one in places.values() if one.format):
        values = x[:, list(mark.places)]
        written = np.vectorize(lambda value: float(mark.written(float(value))))(values)  # noqa: B023
        spread, finding = np.ptp(values, axis=0), f"The format {mark.format!r} has too few digits for {mark.name!r}"
        if ((spread > 0) | (values[0] != 0))[~written.any(0)].any():
            raise Unavailable(f"{finding}, which it writes as zero.")
        if ((spread > 0) & (abs(written - values).max(0) > COARSE * spread)).any():
            warn(f"{finding}: the program sees it rounded by over {COARSE:.0%} of its spread.")


def _split(mark: str, source: str) -> tuple[str, str]:
    name, colon, form = mark.rpartition(":")
    if colon and not _FORMAT.fullmatch(form.strip()):
        raise ValueError(f"The mark {mark!r} in {source} is no input with a format such as 10.4f, 12.5E, .6g or 4d.")
    return (name.strip(), form.strip()) if colon else (mark, "")
