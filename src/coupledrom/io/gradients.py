"""Which columns of a table hold the derivative of which output by which input."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from coupledrom._names import key
from coupledrom.io.columns import Columns, is_pattern, listed


def gradient_columns(
    columns: Columns, gradients: Any, inputs: Sequence[str], outputs: Sequence[str]
) -> list[list[int]]:
    """For each of the `outputs`, the column of its derivative by each of the `inputs`."""
    if gradients is None:
        return []
    d, m = len(inputs), len(outputs)
    if isinstance(gradients, Mapping):
        chosen = Columns(outputs, m, "The choice of outputs")
        given = {chosen.named(str(name)): listed(selectors) for name, selectors in gradients.items()}
        if missing := [name for place, name in enumerate(outputs) if place not in given]:
            raise ValueError(f"gradients has no entry for the output {missing[0]!r}.")
        by_output = [given[place] for place in range(m)]
    elif m == 1 or any("{output}" in str(selector) for selector in listed(gradients)):
        by_output = [listed(gradients)] * m
    elif not any(map(is_pattern, listed(gradients))) and len(flat := columns.select(listed(gradients))) == d * m:
        return [flat[start : start + d] for start in range(0, len(flat), d)]
    else:
        raise ValueError("With several outputs, give gradients for each by name, or as a template with {output}.")

    rows, names = [], columns.names or ()
    for output, selectors in zip(outputs, by_output, strict=True):
        filled = [one.replace("{output}", output) if isinstance(one, str) else one for one in selectors]
        if isinstance(filled[0], str) and "{input}" in filled[0]:
            filled = [filled[0].replace("{input}", name) for name in inputs]
        found = columns.select(filled)
        if len(found) != d:
            raise ValueError(f"The gradient of {output!r} has {len(found)} columns, for {d} inputs.")
        if (ordered := paired(found, inputs, names) if d > 1 and any(map(is_pattern, filled)) else found) is None:
            raise ValueError(
                f"It is unclear which input the gradient column {names[found[0]]!r} and its like belong to. List "
                "them in the order of the inputs, or use a template with {input}."
            )
        rows.append(ordered)
    return rows


def paired(found: list[int], inputs: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """The columns `found` in the order of the `inputs`: by the input's name at their end, or else by number."""
    places = {key(name): place for place, name in enumerate(inputs)}
    by_name, by_number = {}, {}
    for index in found:
        name = key(names[index])
        if (ending := next((name[start:] for start in range(len(name)) if name[start:] in places), None)) is not None:
            by_name[places[ending]] = index
        by_number[_last_number(name)] = index
    if len(by_name) == len(inputs):
        return [by_name[place] for place in range(len(inputs))]
    numbers = list(map(_last_number, inputs))
    if len(by_number) == len(inputs) and set(numbers) == set(by_number):
        return [by_number[number] for number in numbers]
    return None


def _last_number(name: str) -> int | None:
    numbers = re.findall(r"[0-9]+", name)
    return int(numbers[-1]) if numbers else None
