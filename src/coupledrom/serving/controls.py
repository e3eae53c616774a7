"""The sliders and menus of the page, and the input that a setting of them stands for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from coupledrom._names import split_unit
from coupledrom.reporting.domain import View
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.description import Variable, variables_of

# An array of up to this many entries with no mesh gets a slider for each.
FEW_ENTRIES = 12
# A slider has at least about so many steps, and that of a mode goes this many deviations each way.
STEPS, MODE_REACH = 100, 3.0
PINNED = "pinned"


@dataclass(frozen=True)
class Control:
    """A "slider", a "menu" among `labels`, or the number of a "draw". `key` names it in a URL.

    Attributes:
        group: The title of the field that it belongs to, if any.
        entries: Those of the flat input that it sets.
        mode: For the slider of a mode, that mode's values there.
    """

    key: str
    name: str
    kind: str = "slider"
    unit: str = ""
    start: float | str = 0
    low: float = 0
    high: float = 0
    step: float = 1
    is_whole: bool = False
    labels: tuple[str, ...] = ()
    group: str | None = None
    entries: slice = field(default_factory=lambda: slice(0))
    mode: Tensor | None = None

    def value_of(self, text: str) -> float:
        """That of a `text` from a URL. For a menu it is the index."""
        if self.labels:
            if text not in self.labels:
                raise ValueError(f"{self.name} must be one of {', '.join(self.labels)}.")
            return self.labels.index(text)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or (self.is_whole and value % 1):
            raise ValueError(f"{self.name} must be a {'whole ' * self.is_whole}number.")
        if self.kind == "draw" and not 0 <= value <= self.high:
            raise ValueError(f"{self.group} has the draws 1 to {self.high}, and 0 for its mean.")
        return value


class Controls:
    """Those of a surrogate.

    Attributes:
        fields: The inputs that are set by a draw and by modes, under their titles.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self.outline, self.fields, found = surrogate.outline(), dict[str, View](), list[Control]()
        views = {view.title: view for view in View.of(surrogate, "input")}
        variables = variables_of(surrogate, "input")
        if surrogate.input_parts is None and _is_field(whole := views[""]):
            variables = [Variable("x", "x", "", 0, len(whole.entries), whole.shape, (), False)]
        for one in variables:
            view = views.get(one.key if surrogate.input_parts else "")
            if one.shape and view is not None and _is_field(view):
                self.fields[title := one.key if surrogate.input_parts else "input"] = view
                found += self._of_field(one, title)
            else:
                found += self._of_entries(one)
        self.by_key = dict[str, Control]()
        # Single inputs come first, since a field takes much room.
        for control in sorted(found, key=lambda one: one.group is not None):
            key = control.key
            while key == PINNED or key in self.by_key:
                key += "_"
            self.by_key[key] = replace(control, key=key)

    def input_at(self, setting: Mapping[str, str]) -> Tensor:
        """The flat input. A control that is not in the `setting` is at its start."""
        if unknown := [key for key in setting if key not in self.by_key]:
            raise ValueError(f"This surrogate has no input {unknown[0]!r}.")
        x = self.outline.centre.clone()
        for key, control in self.by_key.items():
            value, place = control.value_of(setting.get(key, str(control.start))), control.entries
            if control.labels:
                x[place] = (torch.arange(len(control.labels)) == value).to(x)
            elif control.mode is not None:
                x[place] += value * control.mode
            elif control.kind == "slider":
                x[place] = value
            elif value:
                x[place] = self.outline.draws[int(value) - 1, place]
        return x

    def _of_field(self, one: Variable, title: str) -> list[Control]:
        common = Control("", "", group=title, entries=one.place)
        draw = replace(
            common, key=f"{one.name}.draw", name="draw", kind="draw", high=len(self.outline.draws), is_whole=True
        )
        slider = replace(common, low=-MODE_REACH, high=MODE_REACH, step=0.05)
        modes = enumerate((mode[one.place] for mode in self.outline.modes if mode[one.place].any()), 1)
        return [
            draw,
            *(replace(slider, key=f"{one.name}.mode{k}", name=f"pattern {k}", mode=mode) for k, mode in modes),
        ]

    def _of_entries(self, one: Variable) -> list[Control]:
        centre, found = self.outline.centre[one.place], []
        if labels := tuple(map(str, one.labels)):
            name, unit = split_unit(one.key)
            return [Control(name, name, "menu", unit, labels[int(centre.argmax())], labels=labels, entries=one.place)]
        for index, (middle, (low, high)) in enumerate(
            zip(centre.tolist(), self.outline.ranges.T[one.place].tolist(), strict=True)
        ):
            digits = 0 if one.is_integer else -math.floor(math.log10(((high - low) or abs(middle) or 1) / STEPS))
            # The ends are rounded inwards, but for the rounding that the range itself has had.
            step, name = 10.0**-digits, f"{one.name}[{index}]" if one.size > 1 else one.name
            ends = math.ceil(low / step - 0.01) * step, math.floor(high / step + 0.01) * step
            start, low, high = (round(value, digits) for value in (middle, *ends)) if high > low else (middle,) * 3
            place = slice(one.start + index, one.start + index + 1)
            found.append(Control(name, name, "slider", one.unit, start, low, high, step, one.is_integer, entries=place))
        return found


def _is_field(view: View) -> bool:
    return view.mesh is not None or not (len(view.entries) <= FEW_ENTRIES or view.domain("input").is_separate)
