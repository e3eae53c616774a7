"""A recurrent surrogate over one window of time, so that a host can step it for as long as it likes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from coupledrom.surrogate.decoder import MEMBERS, Inputs
from coupledrom.surrogate.recurrent_network import SAME_TIME

# Outputs that were trained between the steps are given this many times a step, and interpolated in between.
BETWEEN_STEPS = 8


class Window(nn.Module):
    """The shortest span that holds a whole number of steps, and of the trained spacings of each drive.

    Attributes:
        first: The time at which the runs began. They ended at `last`.
        spacing: That of the readings of the drives.
        readings: Their number, after the one at the start.
        outputs: The number of times with outputs, after the one at the start.
        state: The size of the state of all the members.
    """

    def __init__(self, surrogate: Any) -> None:
        super().__init__()
        self.surrogate, path = surrogate, surrogate.operator
        self.first, step, _ = path.network.arguments["clock"]
        self.last = float(max(one.points.max() for one in path.targets))
        spacings = [float(np.median(np.diff(one.points[:, 0]))) for one in path.sources]
        self.spacing, self.state = min(spacings, default=step), MEMBERS * len(path.network.rotation)
        self._strides = [round(one / self.spacing) for one in spacings]
        self.readings = math.lcm(max(1, round(step / self.spacing)), *self._strides)
        self._steps = round(self.readings * self.spacing / step)
        places = (np.concatenate([one.points[:, 0] for one in path.targets]) - self.first) / step
        self.outputs = self._steps * (1 if np.abs(places - places.round()).max() <= SAME_TIME else BETWEEN_STEPS)
        self._centre = surrogate.outline().centre
        self._is_constant = torch.zeros_like(self._centre, dtype=torch.bool).index_fill(0, path.others, True)
        self._channels = [one.layout.channels for one in path.sources]
        limits = map(surrogate.channel_limits, path.sources)
        self._low, self._high = torch.cat([self._centre.new_empty(2, 0), *limits], 1).unbind()

    def forward(self, x: Tensor, drives: Tensor, state: Tensor, is_first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The state at the end, the outputs, (1 + outputs, channels), and whether any input is outside the prior.

        Args:
            x: A flat input, (1, d), of which only the constants count.
            drives: (1 + readings, 1 + channels). The last column is unused, but C has no empty arrays.
            state: That at the start, (state,), unless this `is_first` of the windows.
            is_first: 1 or 0, (1,).
        """
        model, path, rows = self.surrogate, self.surrogate.operator, x.where(self._is_constant, self._centre)
        times = np.linspace(0, self.readings * self.spacing, 1 + self.outputs) + self.first
        start = state.view(MEMBERS, -1, 1), is_first > 0
        decoded, after = path.network.rolled_out(
            self._given(rows, drives, is_first > 0), dict.fromkeys(range(len(path.targets)), times), self._steps, start
        )
        outputs = torch.cat(list(model.from_decoded(path.guarded(decoded), x.dtype).values()), 2)[0]
        within = (drives[:, :-1] >= self._low) & (drives[:, :-1] <= self._high) if self._channels else is_first >= 0
        return after.flatten().double(), outputs, model.outside_prior(rows) | ~within.all()

    def whole(self, x: Tensor, drives: Tensor) -> Tensor:
        """The outputs at the end of each window of these `drives`, by the surrogate's usual roll-out."""
        path, windows = self.surrogate.operator, (len(drives) - 1) // self.readings
        times = self.first + np.arange(1, windows + 1)[:, None] * self.readings * self.spacing
        given = self._given(x.where(self._is_constant, self._centre), drives, torch.tensor([True]))
        decoded = path(given, dict.fromkeys(range(len(path.targets)), times))
        return torch.cat(list(self.surrogate.from_decoded(decoded, x.dtype).values()), 2)[0]

    def _given(self, rows: Tensor, drives: Tensor, is_first: Tensor) -> Inputs:
        model, path, fields, nodes = self.surrogate, self.surrogate.operator, [], []
        given, times = model.inputs_of(model.entries(rows, model.basis.dtype)), np.arange(len(drives)) * self.spacing
        own = zip(path.sources, path.source_centres, self._strides, drives.split([*self._channels, 1], 1), strict=False)
        for source, centre, stride, values in own:
            values = centre.subtract_from(values[::stride]).to(given.constants)
            if source.points[0, 0] > self.first + self.spacing / 2:
                # The runs had no value of this drive at their start.
                values = torch.cat([values[:1] * ~is_first, values[1:]])
            fields.append(values[None])
            nodes.append(self.first + times[::stride, None])
        return given._replace(fields=fields, nodes=nodes)
