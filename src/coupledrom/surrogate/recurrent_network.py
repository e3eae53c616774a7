"""Our recurrent network. A latent state h takes even steps, under the drive and the constants in u:

    h <- h + rate (A h + B u + W (tanh a * b)),    with a and b affine in h and u

An output between two steps comes from a part of a step, which sees the drive only up to then. The state is held in a
box, so no roll-out can blow up.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from coupledrom._blocks import block_size
from coupledrom.meshes.placed import Placed
from coupledrom.surrogate.decoder import MEMBERS, Decoder, Inputs, Points

RATE, STATE_LIMIT = 0.15, 10.0
# The fastest of the damped rotations that the state starts as, in radians a step. The slowest takes the whole horizon.
FASTEST = 0.6
# The gated units through which the output is read from the state.
READER = 8
# Times closer than this share of a step are the same.
SAME_TIME = 1e-3
# The steps of all the runs that are rolled out at once, and the fewest runs.
STEPS_AT_ONCE, FEWEST_RUNS = 2**15, 16


class RecurrentNetwork(Decoder):
    """Its buffers hold the bases of one step, and the scale of each entry of u.

    Args:
        drives: For each, its channels and their rank, the points at which a step samples it, and whether a step also
            sees the knots around it, as a drive that is held between knots needs.
        constants: Their number and their rank.
        outputs: The channels of each.
        sizes: Those of the output of one step, of the state, and of a and b.
        clock: The first time, the step, and the steps that it is trained on.
    """

    kind, is_pointwise = "recurrent", False
    constant_basis: Tensor
    output_basis: Tensor
    input_scale: Tensor
    rotation: Tensor

    def __init__(
        self,
        drives: Sequence[Sequence[int]],
        constants: Sequence[int],
        outputs: Sequence[int],
        sizes: Sequence[int],
        clock: Sequence[float],
    ) -> None:
        super().__init__()
        self.arguments = {"drives": drives, "constants": constants, "outputs": outputs, "sizes": sizes, "clock": clock}
        (rank, state, width), (self._first, self._step, steps) = sizes, clock
        inputs = sum(own * (1 + points + 2 * holds) for _, own, points, holds in drives) + constants[1] + 1
        for index, (channels, own, _, _) in enumerate(drives):
            self.register_buffer(f"drive_basis{index}", torch.zeros(channels, own))
        self.register_buffer("constant_basis", torch.zeros(*constants))
        self.register_buffer("output_basis", torch.zeros(rank, sum(outputs)))
        self.register_buffer("input_scale", torch.ones(inputs))
        turns = np.geomspace(min(2 / steps, FASTEST), FASTEST, state // 2)
        blocks = (torch.tensor([[-(1 + turn) / 2, 1], [-1, -(1 + turn) / 2]]) * turn for turn in turns.tolist())
        self.register_buffer("rotation", torch.block_diag(*blocks).float() + torch.eye(state))

        read = state + inputs
        self.gates, self.gate_bias = _uniform(read, 2 * width, read), _uniform(8, 2 * width, 1)
        self.linear = nn.Parameter(pad(_uniform(4 * inputs, state, inputs - 1).data, (state, 1)))
        self.bias, self.mixer, self.initial = _zeros(state, 1), _zeros(state, width), _zeros(state, inputs)
        self.reader, self.reader_bias = _uniform(read, 2 * READER, read), _uniform(8, 2 * READER, 1)
        self.head, self.head_bias = _zeros(rank, read + READER), _zeros(rank, 1)

    def forward(self, given: Inputs, points: Points) -> dict[int, Tensor]:
        times = {index: np.asarray(one)[:, 0] for index, one in points.items()}
        steps = math.ceil((max(one[-1] for one in times.values()) - self._first) / self._step - SAME_TIME)
        # An exported graph cannot loop over a batch of any size.
        if torch.compiler.is_compiling() or len(given.features) <= FEWEST_RUNS or self.training:
            return self.rolled_out(given, times, steps)[0]
        size = block_size(steps, STEPS_AT_ONCE, least=FEWEST_RUNS)
        blocks = [given.rows(slice(first, first + size)) for first in range(0, len(given.features), size)]
        found = [self.rolled_out(block, times, steps)[0] for block in blocks]
        return {index: torch.cat([one[index] for one in found], 1) for index in times}

    def inputs(self, given: Inputs, steps: np.ndarray, shares: np.ndarray) -> Tensor:
        """u for these `shares` of some `steps`, (entries, steps, n). Its last entry is the share that is left out."""
        like, entries = given.constants, []
        for index, (field, nodes) in enumerate(zip(given.fields, given.nodes, strict=True)):
            drive = (field @ self.get_buffer(f"drive_basis{index}").to(like)).permute(2, 1, 0)
            knots, (_, _, points, holds) = (nodes[:, 0] - self._first) / self._step, self.arguments["drives"][index]
            # Before its first knot, a drive rises from its centre.
            knots, drive = np.append(2 * knots[0] - knots[1], knots), pad(drive, (0, 0, 1, 0))
            times = [steps + shares * point / points for point in range(points, -1, -1)]
            after = np.searchsorted(knots, times[0] - SAME_TIME).clip(1, len(knots) - 1)
            values = [_interpolated(drive, knots, one) for one in times + [knots[after], knots[after - 1]] * holds]
            entries += [values[0], *(one - values[0] for one in values[1:])]
        constants = (like @ self.constant_basis.to(like)).T[:, None].expand(-1, len(steps), -1)
        left = like.new_tensor(1 - shares)[None, :, None].expand(1, -1, like.shape[0])
        return torch.cat([*entries, constants, left]) * self.input_scale.to(like)[:, None, None]

    def require_reach(self, sources: Sequence[Placed], trained: Placed, points: np.ndarray) -> None:
        if points[0, 0] < self._first - SAME_TIME * self._step:
            raise ValueError(f"The output begins at {points[0, 0]:g}, but the runs began at {self._first:g}.")
        for source in sources:
            (before, last), name = source.points[-2:, 0], f" {source.name!r}" * bool(source.name)
            # As in the runs, a drive may be held for one more of its own steps.
            if points[-1, 0] > max(last + (1 + SAME_TIME) * (last - before), trained.points[-1, 0]):
                raise ValueError(
                    f"The output goes on until {points[-1, 0]:g}, but the drive{name} ends at {last:g}. Give an "
                    "input_mesh that is as long."
                )

    def rolled_out(
        self, given: Inputs, times: dict[int, np.ndarray], steps: int, start: tuple[Tensor, Tensor] | None = None
    ) -> tuple[dict[int, Tensor], Tensor]:
        """The outputs at the `times`, and the state after the `steps`, (members, state, n).

        `start` has a state to go on from, and whether to begin anew after all.
        """
        like, state = given.constants, len(self.rotation)
        linear = RATE * self.linear + pad(self.rotation, (0, self.linear.shape[2] - state))
        weights = torch.cat([self.gates, linear], 1).to(like)
        bias, mixer = torch.cat([self.gate_bias, RATE * self.bias], 1).to(like), (RATE * self.mixer).to(like)
        # The first column is the start, which is no step.
        u = self.inputs(given, np.arange(-1, steps).clip(0), np.arange(-1, steps).clip(-1, 0) + 1.0)
        forcing = _affine(weights[..., state:], u[None, :, 1:], bias)
        first = self.initial.to(like) @ u[:, 0]
        first = first if start is None else first.where(start[1], start[0].to(like))
        states = (_Rollout.apply if self.training else _rollout)(first, forcing, weights[..., :state], mixer)
        bases, found = self.output_basis.to(like).split(list(self.arguments["outputs"]), 1), {}
        for index, own in times.items():
            places = (own - self._first) / self._step
            if np.abs(places - places.round()).max() <= SAME_TIME:
                whole = torch.as_tensor(places.round().astype(np.int64), device=like.device)
                seen = torch.cat([states, u.expand(MEMBERS, -1, -1, -1)], 1).index_select(2, whole)
            else:
                before = np.ceil(places - SAME_TIME - 1).clip(0).astype(np.int64)
                h = states.index_select(2, torch.as_tensor(before, device=like.device))
                part = self.inputs(given, before, places - before).expand(MEMBERS, -1, -1, -1)
                sums = _affine(weights, torch.cat([h, part], 1), bias)
                after = _step(sums.flatten(2), mixer).view_as(h)
                seen = torch.cat([h + (after - h) * like.new_tensor(places - before)[:, None], part], 1)
            gate, value = _affine(self.reader.to(like), seen, self.reader_bias.to(like)).chunk(2, 1)
            outputs = _affine(self.head.to(like), torch.cat([seen, gate.tanh() * value], 1), self.head_bias.to(like))
            found[index] = outputs.permute(0, 3, 2, 1) @ bases[index]
        return found, states[:, :, -1]


def _affine(weights: Tensor, columns: Tensor, bias: Tensor) -> Tensor:
    """Each member's map of `columns`, (members or 1, entries, steps, n)."""
    return torch.baddbmm(bias, weights, columns.flatten(2).expand(MEMBERS, -1, -1)).unflatten(2, columns.shape[2:])


def _step(sums: Tensor, mixer: Tensor) -> Tensor:
    """The next state, from a, b and the linear part, which are one above the other in `sums`."""
    state, width = mixer.shape[1:]
    gate, value, linear = sums.split([width, width, state], 1)
    return torch.baddbmm(linear, mixer, gate.tanh() * value).clamp(-STATE_LIMIT, STATE_LIMIT)


def _rollout(first: Tensor, forcing: Tensor, weights: Tensor, mixer: Tensor) -> Tensor:
    """All the states, (members, state, steps + 1, n)."""
    if torch.compiler.is_compiling():
        # A graph with each step written out would take minutes to export.
        from torch._higher_order_ops.scan import scan

        def advance(state: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
            return (after := _step(torch.baddbmm(own, weights, state), mixer)), after.clone()

        return torch.cat([first[None], scan(advance, first, forcing.permute(2, 0, 1, 3))[1]]).permute(1, 2, 0, 3)
    states = [first]
    for own in forcing.unbind(2):
        states.append(_step(torch.baddbmm(own, weights, states[-1]), mixer))
    return torch.stack(states, 2)


class _Rollout(torch.autograd.Function):
    """`_rollout` with its adjoint written out. That leaves three small products a step, and does the rest at once."""

    @staticmethod
    def forward(ctx: Any, first: Tensor, forcing: Tensor, weights: Tensor, mixer: Tensor) -> Tensor:
        ctx.save_for_backward(states := _rollout(first, forcing, weights.contiguous(), mixer), forcing, weights, mixer)
        return states

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        states, forcing, weights, mixer = ctx.saved_tensors
        before, (state, width) = states[:, :, :-1].flatten(2), mixer.shape[1:]
        gate, value, linear = torch.baddbmm(forcing.flatten(2), weights, before).split([width, width, state], 1)
        gate = gate.tanh()
        slopes = torch.cat([value * (1 - gate * gate), gate, torch.ones_like(linear)], 1).view_as(forcing).unbind(2)
        spread = torch.cat([mixer, mixer, torch.eye(state).to(mixer).expand(MEMBERS, -1, -1)], 2).mT
        inside, direct, back = states[:, :, 1:].abs() < STATE_LIMIT, gradient.unbind(2), weights.mT.contiguous()
        adjoint, by_step, is_free = direct[-1], [], bool(inside.all())
        for step in reversed(range(len(slopes))):
            by_step.append(torch.bmm(spread, adjoint if is_free else adjoint * inside[:, :, step]) * slopes[step])
            adjoint = torch.baddbmm(direct[step], back, by_step[-1])
        sums = torch.stack(by_step[::-1], 2)
        return adjoint, sums, sums.flatten(2) @ before.mT, sums[:, -state:].flatten(2) @ (gate * value).mT


def _interpolated(values: Tensor, knots: np.ndarray, times: np.ndarray) -> Tensor:
    """`values`, (channels, knots, n), at `times`. Past the ends they are held."""
    places = np.interp(times, knots, np.arange(len(knots)))
    # A time that is a knot must not reach for the next one, even by rounding.
    places = np.where(np.abs(places - places.round()) <= SAME_TIME, places.round(), places)
    ends = (torch.as_tensor(end(places).astype(np.int64), device=values.device) for end in (np.floor, np.ceil))
    left, right = (values.index_select(1, end) for end in ends)
    return left + (right - left) * values.new_tensor(places % 1)[:, None]


def _uniform(fan_in: int, *shape: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(MEMBERS, *shape).uniform_(-1, 1) * math.sqrt(3 / fan_in))


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(MEMBERS, *shape))
