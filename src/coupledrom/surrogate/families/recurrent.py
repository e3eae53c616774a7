"""The family of the network that steps through time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from coupledrom.meshes.causality import RUNS
from coupledrom.meshes.placed import Placed
from coupledrom.meshes.timeline import FEWEST_TIMES, Timeline
from coupledrom.sampling import Samples
from coupledrom.surrogate.decoder import Decoder
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.families.decoding import Decoding, Examples
from coupledrom.surrogate.families.step_bases import StepBases
from coupledrom.surrogate.recurrent_network import SAME_TIME, RecurrentNetwork

# The state has twice the entries of one step's output, between these limits. a and b have three times as many.
STATES = (8, 16)
# Past this many steps, a step takes in several knots of the drive, up to the second figure.
MOST_STEPS, MOST_KNOTS = 400, 8
TRAINING_STEPS = 2000


@dataclass(frozen=True)
class Recurrent(Decoding):
    """That of the `RecurrentNetwork`."""

    name, regressors = "recurrent", (RecurrentNetwork,)

    vector_rate: float = 0.01

    def suits(self, data: TrainingData) -> bool:
        if data.has_goal or (timeline := self._timeline(data)) is None:
            return False
        return timeline.is_likely and self.has_whole_logarithms(data, timeline.outputs)

    def require_fit(self, samples: Samples) -> None:
        _required(_timeline_of(samples), samples)

    def steps(self, data: TrainingData) -> int:
        return TRAINING_STEPS

    def placed(self, data: TrainingData) -> tuple[Sequence[Placed], Sequence[Placed]]:
        timeline = _required(self._timeline(data), data.samples)
        return timeline.drives, timeline.outputs

    def decoder(self, data: TrainingData, examples: Examples) -> tuple[Decoder, dict[str, float]]:
        given, sources = examples.given, examples.sources
        bases, (first, step, steps) = StepBases.of(data, examples), _clock(sources, examples.targets)
        drives = [
            [*basis.shape, *_sampling(one, first, step)] for one, basis in zip(sources, bases.drives, strict=True)
        ]
        state = min(max(STATES[0], 2 * len(bases.outputs)), STATES[1])
        channels, sizes = [one.layout.channels for one in examples.targets], [len(bases.outputs), state, 3 * state]
        network = RecurrentNetwork(drives, [*bases.constants.shape], channels, sizes, [first, step, steps])
        network.to(given.constants)
        tensors = {f"drive_basis{index}": basis for index, basis in enumerate(bases.drives)}
        network.load_state_dict(tensors | {"constant_basis": bases.constants, "output_basis": bases.outputs}, False)
        u, done = network.inputs(given, np.arange(steps), np.ones(steps)), 0
        for _, rank, points, holds in drives:
            # The changes of a drive are made as large as the drive, unless they are rounding.
            sizes_of = u[done : (end := done + rank * (1 + points + 2 * holds))].square().mean((1, 2)).view(-1, rank)
            factors = torch.where(sizes_of > 1e-10 * sizes_of[0], sizes_of[0] / sizes_of, 0.0).sqrt()
            network.input_scale[done:end], done = factors.flatten(), end
        return network, bases.bounds

    def _timeline(self, data: TrainingData) -> Timeline | None:
        if self.name not in data.tuning:
            data.tuning[self.name] = _timeline_of(data.samples[data.training_rows[-RUNS:]])
        return data.tuning[self.name]


def _timeline_of(samples: Samples) -> Timeline | None:
    return Timeline.of(*samples.fields, samples.x.flatten(1), samples.y.flatten(1))


def _required(timeline: Timeline | None, samples: Samples) -> Timeline:
    if timeline is None:
        raise ValueError(
            f"The recurrent network needs an output over at least {FEWEST_TIMES} times that are the same in every run, "
            f"but the output has {samples.output_parts or f'shape {tuple(samples.y.shape[1:])}'}."
        )
    return timeline


def _clock(drives: Sequence[Placed], outputs: Sequence[Placed]) -> tuple[float, float, int]:
    """The first time, the step and the number of steps. A step is about the finest spacing, and divides the knots'."""
    knots, times = ([float(np.median(np.diff(one.points[:, 0]))) for one in side] for side in (drives, outputs))
    first, last = min(one.points[0, 0] for one in (*drives, *outputs)), max(one.points[-1, 0] for one in outputs)
    unit = min(knots or times)
    step, shortest = unit / max(1, round(unit / min(times))), (last - first) / MOST_STEPS
    if step < shortest:
        step = unit / math.floor(unit / shortest) if unit >= shortest else unit * math.ceil(shortest / unit)
    return float(first), step, math.ceil((last - first) / step - SAME_TIME)


def _sampling(drive: Placed, first: float, step: float) -> tuple[int, int]:
    """The points at which a step samples `drive`, and whether it also sees the knots around it."""
    places = (drive.points[:, 0] - first) / step
    spacing = float(np.median(np.diff(places)))
    points = max(1, round(1 / spacing))
    # Knots between the points would be missed, so then there are twice as many.
    is_met = np.abs(places * points - (places * points).round()).max() <= SAME_TIME * points
    return min(points * (1 if is_met else 2), MOST_KNOTS), int(spacing > 1 + SAME_TIME)
