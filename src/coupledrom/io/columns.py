"""Choosing columns by name, pattern or index, whatever their case and order in the file."""

import re
from collections import defaultdict
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from coupledrom._names import key
from coupledrom._text import encoding_hint

Selector = str | int
Selectors = Selector | Sequence[Selector]
_RANGE = re.compile(r"(\d+):(\d+)")


def is_pattern(selector: Selector) -> bool:
    """Whether `selector` has the wildcards * or ?."""
    return isinstance(selector, str) and ("*" in selector or "?" in selector)


def as_regex(selectors: Sequence[Selector]) -> re.Pattern[str]:
    """Matches the `key` of any name that one of the `selectors` matches. Brackets are plain, as in units."""
    parts = (re.escape(key(one)).replace(r"\*", ".*").replace(r"\?", ".") for one in selectors if isinstance(one, str))
    return re.compile("|".join(parts) or "(?!)")


class Columns:
    """The `width` columns of the table `source`, with their `names` if it has a header.

    Attributes:
        data: All but a first one without a name, in which pandas and R label the rows.
    """

    def __init__(self, names: Sequence[str] | None, width: int, source: str, is_indexed: bool = False) -> None:
        self.names, self.width, self._source = names, width, source
        self.data = list(range(is_indexed or bool(names and not names[0]), width))
        self._by_key = defaultdict(list)
        for index, name in enumerate(names or ()):
            self._by_key[key(name)].append(index)

    def label(self, index: int) -> str:
        """A column, for a message."""
        return repr(self.names[index]) if self.names and self.names[index] else str(index + 1)

    def named(self, name: str) -> int:
        """The one column called `name`. An exact match settles between names that differ only in case."""
        found = self._by_key.get(key(name), [])
        exact = [index for index in found if self.names and self.names[index] == name]
        if len(found) == 1 or len(exact) == 1:
            return (exact or found)[0]
        if found:
            raise ValueError(f"{self._source} has {len(found)} columns called {name!r}. Rename all but one.")
        raise self._missing(name)

    def select(self, selectors: Sequence[Selector]) -> list[int]:
        """The columns of `selectors`, in turn. A pattern's matches are in natural order: x2 before x10."""
        chosen = [index for selector in selectors for index in self._select(selector)]
        if outside := [index for index in chosen if not 0 <= index < self.width]:
            raise ValueError(f"{self._source} has the columns 0 to {self.width - 1}, and no column {outside[0]}.")
        return chosen

    def _select(self, selector: Selector) -> list[int]:
        if isinstance(selector, int):
            return [selector]
        if key(selector) in self._by_key:
            return [self.named(selector)]
        if selector.isdecimal():
            return [int(selector)]
        if span := _RANGE.fullmatch(selector):
            return list(range(int(span[1]), min(int(span[2]), self.width + 1)))
        # The name of a part stands for all its entries.
        pattern = (
            as_regex([selector]) if is_pattern(selector) else re.compile(rf"{re.escape(key(selector))}(\[\d+\]|=.+)")
        )
        matches = sorted((name for name in self._by_key if name and pattern.fullmatch(name)), key=_natural)
        if not matches:
            raise self._missing(selector)
        names = self.names or ()
        return [self.named(name) for match in matches for name in sorted(names[index] for index in self._by_key[match])]

    def _missing(self, selector: str) -> ValueError:
        remedy = encoding_hint(selector)
        if self.names is None:
            return ValueError(
                f"{self._source} has no header to find {selector!r} in. Add one, or give indices such as '0:3'.{remedy}"
            )
        shown = ", ".join(self.names[:12]) + (", ..." if self.width > 12 else "")
        return ValueError(f"{self._source} has no column {selector!r}. Its columns are: {shown}.{remedy}")


def _natural(name: str) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]{1,30})", name))]


def listed(selectors: Selectors) -> list[Selector]:
    """One selector or several, as a list."""
    given: Any = [selectors] if isinstance(selectors, str | Integral) else selectors
    return [int(one) if isinstance(one, Integral) else str(one) for one in given]
