"""Which columns of a table hold the derivative of which output by which input."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from coupledrom.io.columns import Columns, is_pattern, key, listed


def gradient_columns(columns: Columns, gradients: Any, x: list[int], y: list[int]) -> list[list[int]]:
    """For each output, the column of its derivative by each input."""
    if gradients is None:
        return []
    names = columns.names or [str(index) for index in range(columns.width)]
    if isinstance(gradients, Mapping):
        outputs = Columns([names[index] for index in y], len(y), "The choice of outputs")
        given = {outputs.named(str(name)): listed(selectors) for name, selectors in gradients.items()}
        if missing := [names[index] for place, index in enumerate(y) if place not in given]:
            raise ValueError(f"gradients has no entry for the output {missing[0]!r}.")
        by_output = [given[place] for place in range(len(y))]
    elif len(y) == 1 or any("{output}" in str(selector) for selector in listed(gradients)):
        by_output = [listed(gradients)] * len(y)
    elif not any(map(is_pattern, listed(gradients))) and len(flat := columns.select(listed(gradients))) == len(x) * len(
        y
    ):
        return [flat[start : start + len(x)] for start in range(0, len(flat), len(x))]
    else:
        raise ValueError("With several outputs, give gradients for each by name, or as a template with {output}.")

    rows = []
    for output, selectors in zip(y, by_output, strict=True):
        filled = [one.replace("{output}", names[output]) if isinstance(one, str) else one for one in selectors]
        if isinstance(filled[0], str) and "{input}" in filled[0]:
            filled = [filled[0].replace("{input}", names[index]) for index in x]
        found = columns.select(filled)
        if len(found) != len(x):
            raise ValueError(f"The gradient of {names[output]!r} has {len(found)} columns, for {len(x)} inputs.")
        rows.append(_paired(found, x, names) if len(x) > 1 and any(map(is_pattern, filled)) else found)
    return rows


def _paired(found: list[int], x: list[int], names: Sequence[str]) -> list[int]:
    """The columns of a pattern, in the order of the inputs: by the input's name at their end, or else by number."""
    inputs = {key(names[index]): place for place, index in enumerate(x)}
    by_name, by_number = {}, {}
    for index in found:
        name = key(names[index])
        if (ending := next((name[start:] for start in range(len(name)) if name[start:] in inputs), None)) is not None:
            by_name[inputs[ending]] = index
        by_number[_last_number(name)] = index
    if len(by_name) == len(x):
        return [by_name[place] for place in range(len(x))]
    numbers = [_last_number(names[index]) for index in x]
    if len(by_number) == len(x) and set(numbers) == set(by_number):
        return [by_number[number] for number in numbers]
    raise ValueError(
        f"It is unclear which input the gradient column {names[found[0]]!r} and its like belong to. List them in "
        "the order of the inputs, or use a template with {input}."
    )


def _last_number(name: str) -> int | None:
    numbers = re.findall(r"[0-9]+", name)
    return int(numbers[-1]) if numbers else None
