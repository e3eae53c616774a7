"""The diagnostic matrices from a few random products a sample.

For an orthonormal basis B and a random xi with E[xi xi^T] = I, the direction w = B xi has E[w w^T] = B B^T. So

    g = J^T V xi  has  E[g g^T] = H_X(V),        h = J U xi  has  E[h h^T] = H_Y(U),

and one product a sample estimates either matrix without bias. The noise of the directions averages out over the
samples, as that of the samples does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from coupledrom._blocks import evenly_spaced
from coupledrom._random import row_probes
from coupledrom.reduction.core import Core
from coupledrom.reduction.eigen import Eigen
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.products import FieldProbes
from coupledrom.sampling.derivatives import Blocks
from coupledrom.sampling.probes import dealt

# An eigenproblem gets at least this many products for each eigenvector.
PRODUCTS_A_VECTOR = 25
# Where products are cheap, a pass may spend this many runs' worth on each sample.
RUNS_A_PASS = 0.5
FREE_PASSES = 8


def probe_count(operator: JacobianOperator, rank: int) -> int:
    """The products a sample that one pass takes, to find `rank` eigenvectors."""
    affordable = RUNS_A_PASS / operator.product_cost if operator.product_cost else rank
    return min(rank, max(math.ceil(PRODUCTS_A_VECTOR * rank / len(operator.rows)), round(affordable)))


def random_frames(operator: JacobianOperator, purpose: str, rows: Tensor, count: int, size: int) -> Tensor:
    """For each of the rows, min(count, size) orthogonal directions p with E[sum of p p^T] = I, as (rows, k, size).

    Coordinate j goes to direction j mod k, with a random sign. The diagonal of the sum is then exact, so in a basis
    of eigenvectors a steep sample is never missed or exaggerated. Normal draws would do both.
    """
    return dealt(row_probes(operator.seed, purpose, rows, 1, size, like=operator.x)[:, 0].sign(), min(count, size))


def fresh_field_probes(operator: JacobianOperator) -> FieldProbes | None:
    """VJPs along random signs, for stored Jacobians, where they cost nothing."""
    room = FieldProbes.room(operator.d, operator.m)
    some = operator.with_derivatives_on(operator.rows[:room])
    k = min(operator.m, max(1, room // len(some.rows)))

    def signs(rows: Tensor) -> Tensor:
        return row_probes(operator.seed, "field", rows, k, operator.m, like=operator.x).sign()

    return FieldProbes.of([(rows, signs(rows), block) for rows, block in some.adjoints_by_row(signs, k)])


def kept_field_probes(operator: JacobianOperator, rows: Tensor) -> FieldProbes | None:
    """The VJPs that the samples keep for `rows`, as far as there is room."""
    room, parts = FieldProbes.room(operator.d, operator.m), []
    chosen = evenly_spaced(rows[torch.isin(rows, operator.probed_rows)], room)
    for part in operator.probes(chosen):
        # The sum of several probes of a run is a probe too.
        count = min(part.gradients.shape[1], room // len(chosen))
        sums = (
            torch.stack([t.sum(1) for t in one.tensor_split(count, 1)], 1) for one in (part.directions, part.gradients)
        )
        parts.append((part.rows, next(sums), next(sums)))
    return FieldProbes.of(parts)


@dataclass(frozen=True)
class _Pass:
    """The VJPs `blocks` along the `frames` in `basis`."""

    basis: Tensor
    frames: Callable[[Tensor], Tensor]
    blocks: list[tuple[Tensor, Tensor]]


class HeldProbes:
    """The random VJPs that one `reduce` has paid for on the rows of `operator`. It holds at most `room` entries."""

    def __init__(self, operator: JacobianOperator, room: int) -> None:
        self.operator, self.room, self._passes, self._most = operator, room, list[_Pass](), 0

    def fits(self, k: int, size: int, *, beside: bool = False) -> bool:
        """Whether a pass of k products of `size` entries can be held, in the place of the others or `beside` them."""
        return len(self.operator.rows) * k * size + beside * self._entries <= self.room

    def kept(self, blocks: Blocks, k: int, size: int) -> list[tuple[Tensor, Tensor]]:
        """Such a pass, in memory. Tapes give way to it: where room is short, they would spare few runs."""
        self._most = max(self._most, len(self.operator.rows) * k * size + self._entries)
        self.operator.limit_tapes(8 * (self.room - self._most))
        # Separate blocks would lie among the tapes that come and go, and pin their memory too.
        free, kept = self.operator.x.new_empty(len(self.operator.local_rows), k, size), []
        for rows, block in blocks:
            kept.append((rows, free[: len(rows)].copy_(block)))
            free = free[len(rows) :]
        return kept

    def holds(self, V: Tensor) -> bool:
        """Whether the last pass was along V."""
        return bool(self._passes) and torch.equal(self._passes[-1].basis, V)

    def adjoints(self, V: Tensor, k: int) -> Blocks:
        """k random VJPs along V, (rows, k, d). Those of the last call are not taken again."""
        if not self.holds(V):
            frames, blocks = self._take(V, k)
            if not self.fits(k, self.operator.d):
                return blocks
            # Earlier passes only serve training, so they go as soon as they would leave no room for one of JVPs.
            while self._passes and not self.fits(k, self.operator.d + self.operator.m, beside=True):
                del self._passes[0]
            self._passes.append(_Pass(V, frames, self.kept(blocks, min(k, V.shape[1]), self.operator.d)))
        return iter(self._passes[-1].blocks)

    def between(self, U: Tensor, V: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Every held VJP in the coordinates of the bases: the directions, (n, K, s), and the products, (n, K, r).

        One along an earlier basis also holds the response outside V, which is no larger than what truncation loses.
        """
        passes, parts = self._passes, []
        if not passes:
            frames, blocks = self._take(V, k)
            passes = [_Pass(V, frames, [(rows, block @ U) for rows, block in blocks])]
        for one in passes:
            along = one.frames(self.operator.rows) @ (one.basis.T @ V)
            reduced = ((rows, block @ U if self._passes else block) for rows, block in one.blocks)
            parts.append((along, self.operator.per_row(reduced, along.shape[1], U.shape[1])))
        directions, products = (torch.cat(part, 1) / math.sqrt(len(parts)) for part in zip(*parts, strict=True))
        return directions, products

    def whole(self) -> FieldProbes | None:
        """Some of the held VJPs as they were taken, with the latest first."""
        operator, parts = self.operator, []
        room = FieldProbes.room(operator.d, operator.m)
        for one in reversed(self._passes):
            rows, k = operator.rows[:room], min(self._count(one), max(1, room // len(operator.rows)))
            if room > 0:
                wanted = ((chunk, block[:, :k], torch.isin(chunk, rows)) for chunk, block in one.blocks)
                blocks = ((chunk[kept], block[kept]) for chunk, block, kept in wanted if kept.any())
                gradients = operator.with_derivatives_on(rows).per_row(blocks, k, operator.d)
                parts.append((rows, one.frames(rows)[:, :k] @ one.basis.T, gradients))
            room = max(0, room - k * len(rows))
        return FieldProbes.of(parts)

    @property
    def _entries(self) -> int:
        return sum(map(self._count, self._passes)) * len(self.operator.rows) * self.operator.d

    def _count(self, one: _Pass) -> int:
        return one.frames(self.operator.rows[:1]).shape[1]

    def _take(self, V: Tensor, k: int) -> tuple[Callable[[Tensor], Tensor], Blocks]:
        # Another pass over a row should ask it something new.
        purpose = f"adjoint {V.shape[1]} {len(self._passes)}"

        def frames(rows: Tensor) -> Tensor:
            return random_frames(self.operator, purpose, rows, k, V.shape[1])

        return frames, self.operator.adjoints_by_row(lambda rows: frames(rows) @ V.T, min(k, V.shape[1]))


class ProbedCore(Core):
    """Stands in for a core, at `count` random products a sample and pass. V may lie anywhere, or within `basis`."""

    def __init__(self, probes: HeldProbes, count: int, basis: Tensor | None = None) -> None:
        super().__init__(probes.operator, basis)
        self._probes, self._count = probes, count

    def adjoints(self, V: Tensor) -> Blocks:
        """Blocks, (rows, k, d), whose second moment is that of V^T J in the mean."""
        return self._probes.adjoints(V, self._count)

    def is_free(self, V: Tensor) -> bool:
        return self._probes.holds(V)

    def input_eigen(self, V: Tensor, rank: int, start: Tensor | None, passes: int) -> Eigen:
        free = self._probes.fits(self._count, self.operator.d)
        return super().input_eigen(V, rank, start, FREE_PASSES if free else 2 if start is None else 1)

    def output_eigen(self, U: Tensor, rank: int, start: Tensor | None, passes: int) -> Eigen:
        operator, k = self.operator, min(self._count, U.shape[1])
        blocks = operator.tangents_by_row(lambda rows: random_frames(operator, "tangent", rows, k, U.shape[1]) @ U.T, k)
        if not self._probes.fits(k, operator.m, beside=True):
            return operator.leading_eigen(lambda: blocks, operator.m, rank, start, 1)
        held = self._probes.kept(blocks, k, operator.m)
        return operator.leading_eigen(lambda: iter(held), operator.m, rank, start, FREE_PASSES)

    def input_residual_matrix(self, U: Tensor) -> Tensor:
        operator, Q = self.operator, self.basis
        assert Q is not None
        if U.shape[1] == operator.d:
            return Q.new_zeros(Q.shape[1], Q.shape[1])

        def outside_U(rows: Tensor) -> Tensor:
            draws = row_probes(operator.seed, "outside U", rows, self._count, operator.d, like=U)
            return draws - (draws @ U) @ U.T

        blocks = operator.tangents_by_row(outside_U, self._count)
        return operator.second_moment(((rows, block @ Q) for rows, block in blocks), Q.shape[1])
