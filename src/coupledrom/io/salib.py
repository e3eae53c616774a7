"""SALib parameter files: a line an input, with its name, two numbers, and optionally a group and a distribution."""

import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from coupledrom._files import PathLike
from coupledrom._text import read_text
from coupledrom.io.layout import WHITESPACE, is_comment, is_summary, split
from coupledrom.io.numbers import NumberReader, is_number
from coupledrom.priors import Independent


def read_salib(path: PathLike, gaussianize: bool = False) -> Independent:
    """The prior in a SALib parameter file. For "norm", the two numbers are the mean and the deviation."""
    from scipy import stats

    families: dict[str, Callable[[float, float], Any]] = {
        "unif": lambda low, high: stats.uniform(low, high - low),
        "logunif": stats.loguniform,
        "norm": stats.norm,
        "lognorm": lambda mean, deviation: stats.lognorm(deviation, scale=math.exp(min(mean, 700))),
        "triang": lambda end, peak: stats.triang(peak, scale=end),
        "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    }
    names, marginals = list[str](), list[Any]()
    for number, name, numbers, _, family in _parameters(Path(path)):
        if family not in families:
            raise ValueError(
                f"{path}, row {number}, has the distribution {family!r}. Use one of {', '.join(families)}."
            )
        constant = {"unif": numbers[0] == numbers[1], "logunif": numbers[0] == numbers[1], "norm": numbers[1] == 0}.get(
            family
        )
        marginals.append(numbers[0] if constant else families[family](*numbers))
        if not constant and not 0 < marginals[-1].std() < math.inf:
            raise ValueError(
                f"{path}, row {number}: {numbers[0]:g} and {numbers[1]:g} do not describe a {family!r} input."
            )
        names.append(name)
    return Independent(marginals, gaussianize, names)


def read_salib_groups(path: PathLike) -> dict[str, list[int]] | None:
    """The groups of inputs in a SALib parameter file, or None if it has none."""
    groups, parameters = defaultdict(list), _parameters(Path(path))
    for index, (_, name, _, group, _) in enumerate(parameters):
        groups[name if group in ("", "NA") else group].append(index)
    return None if list(groups) == [parameter[1] for parameter in parameters] else dict(groups)


def _parameters(path: Path) -> list[tuple[int, str, list[float], str, str]]:
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).splitlines(), 1)
        if not line.lstrip().startswith("#")
    ]

    def numbers_in(cells: list[str]) -> int:
        return sum(map(is_number, cells[1:3]))

    delimiter = max(
        (";", "\t", ",", WHITESPACE), key=lambda mark: sum(numbers_in(split(line, mark)) for _, line in lines)
    )
    # To SALib only # starts a comment. A line with another such mark is one too, unless it has an input's two numbers.
    split_lines = [(number, split(line, delimiter), is_comment(line)) for number, line in lines]
    rows = [
        (number, cells) for number, cells, marked in split_lines if cells and (not marked or numbers_in(cells) == 2)
    ]
    # A title or a header may come first. A row with any number in its place is a parameter, sound or not.
    first = next((index for index, (_, cells) in enumerate(rows) if len(cells) > 2 and numbers_in(cells)), None)
    if first is None:
        raise ValueError(f"{path} has no line of the form 'name low high', so it is not a SALib parameter file.")
    first -= first > 0 and len(rows[first - 1][1]) == 2 and numbers_in(rows[first - 1][1]) == 1
    reader = NumberReader(None, (cell for _, cells in rows[first:] for cell in cells[1:3]), delimiter == ";")
    parameters = []
    for number, cells in rows[first:]:
        name, low, high, group, family, *extra = *cells, *[""] * (5 - len(cells))
        if (
            any(extra)
            or not name
            or (not family and group.casefold() in ("unif", "norm", "lognorm", "logunif", "triang"))
        ):
            raise ValueError(f"{path}, row {number}, must be: name, two numbers, a group or NA, and a distribution.")
        if '"' in name or (is_summary(cells) and number == rows[-1][0]):
            raise ValueError(
                f"{path}, row {number}, has the name {name!r}, which looks like no input. Remove or rename it."
            )
        values = []
        for column, cell in ((2, low), (3, high)):
            try:
                values.append(reader(cell))
            except ValueError as error:
                raise ValueError(f"{path}, row {number}, column {column}, {error}.") from None
        parameters.append((number, name, values, group, family.casefold() or "unif"))
    return parameters
