"""Derivative products of samples, from a live model: reused from memory, read from the store, or run."""

from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any

import torch
from torch import Tensor

from coupledrom._blocks import BLOCK, block_size, split_rows, take_rows
from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.models import Linearization, Traits
from coupledrom.models.differences import relative_gap
from coupledrom.models.failures import tolerating
from coupledrom.sampling.chunks import chunks_within
from coupledrom.sampling.derivatives import Blocks, Derivatives, Directions
from coupledrom.sampling.group import Group
from coupledrom.sampling.problem import Problem
from coupledrom.sampling.runner import Job, Outcome, Runner, product
from coupledrom.sampling.store import Store, StoreMismatch, product_name

# A crash loses at most this many rows a worker.
SAFE_BATCH = 32
# A held tape is used for some of its rows if that wastes at most this many products for each run that it spares.
WASTE = 8


class LiveDerivatives(Derivatives):
    """Products from the model of `problem`, at the inputs `x` where it gave `y`.

    Attributes:
        edges: Rows on different sides of one of these never share a call of the model.
    """

    def __init__(
        self, problem: Problem, x: Tensor, group: Group, store: Store | None, executor: Executor | None
    ) -> None:
        super().__init__(len(x), torch.arange(0), x.new_empty(0, 0, 0))
        self.problem, self.x, self.store, self.runner = problem, x, store, Runner(executor)
        self.edges = [0]
        self._points: dict[int, tuple[Tensor, Linearization]] = {}
        self._held_bytes, self._room, self._checked_store = 0, self.budget, False
        self.group, self.y = group, x.new_empty(0)

    def __getstate__(self) -> dict[str, Any]:
        # Tapes and factorisations cannot be copied.
        return vars(self) | {"_points": {}, "_held_bytes": 0}

    @property
    def traits(self) -> Traits:
        return self.problem.traits

    @property
    def product_cost(self) -> float:
        return self.problem.simulator.product_cost

    def chunks(self, rows: Tensor, size: int) -> list[Tensor]:
        """`rows` in the groups that share a call of the model, of at most `size`."""
        return chunks_within(rows, self.edges, min(size, SAFE_BATCH) if self.store or self.runner.executor else size)

    def repeat(self, x: Tensor) -> Tensor:
        """The outputs at inputs that have been run before. They are counted, but not kept."""
        self.counts += Counts(values=len(x))
        return self.problem.without_markers(self.runner.values(self.problem.simulator, x, self.problem.batch))

    def writing(self) -> AbstractContextManager[None]:
        """Be the only job that writes to the store. The first process holds the lock for all."""
        return self.store.locked() if self.store and self.group.rank == 0 else nullcontext()

    def remember(self, rows: Tensor, point: Linearization) -> bool:
        """Keep a linearization for later products, and say whether there was room."""
        # Passes go over the rows in a cycle, so evicting an old entry would only evict the next one needed.
        if self._held_bytes + point.nbytes > self._room:
            return False
        self._points |= dict.fromkeys(rows.tolist(), (rows, point))
        self._held_bytes += point.nbytes
        return True

    def limit_tapes(self, room: int) -> None:
        self._room = room
        if self._held_bytes > room:
            held, self._points, self._held_bytes = self._points, {}, 0
            for rows, point in {id(entry): entry for entry in held.values()}.values():
                self.remember(rows, point)

    def hold(self, rows: Tensor) -> None:
        rows = self.local(rows)
        missing = rows[self._slots[rows] < 0]
        if len(missing) == 0:
            return
        first, shape = len(self._jacobians), (self.y[0].numel(), self.x[0].numel())
        jacobians, slots = self.x.new_empty(first + len(missing), *shape), self._slots.clone()
        jacobians[:first] = self._jacobians.reshape(first, *shape)
        slots[missing] = torch.arange(first, len(jacobians))
        for chunk, block in self._jacobians_of(missing):
            jacobians[slots[chunk]] = block
        self._jacobians, self._slots = jacobians, slots
        self._points, self._held_bytes = {}, 0

    def stream(self, kind: str, rows: Tensor, directions: Directions | None, k: int) -> Blocks:
        rows = self.local(rows)
        held = self._slots[rows] >= 0
        yield from self._from_held(kind, rows[held], directions)
        if not held.all():
            missing = rows[~held]
            yield from (self._jacobians_of(missing) if directions is None else self._run(kind, missing, directions, k))

    def _jacobians_of(self, rows: Tensor) -> Blocks:
        wanted = torch.zeros(len(self.x), dtype=torch.bool).index_fill_(0, rows, True)
        self._check_store(rows)
        for chunk in self.store.chunks("jacobians") if self.store else ():
            usable = torch.isin(chunk["rows"], wanted.nonzero())
            if usable.any():
                wanted[chunk["rows"][usable]] = False
                yield chunk["rows"][usable], chunk["jacobians"][usable].to(self.x)
        yield from self._run("jacobian", rows[wanted[rows]], None, min(self.y[0].numel(), self.x[0].numel()))

    def _run(self, kind: str, rows: Tensor, directions: Directions | None, k: int) -> Blocks:
        if len(rows) == 0:
            return
        self._check_store(rows)
        if runs := self.traits.runs_per_jacobian:
            warn(
                f"The model has no derivatives, so finite differences will take {runs:,} runs a sample, "
                f"{runs * len(rows):,} in all. coupledrom.learn does better with values alone."
            )
        entries = k * max(self.x[0].numel(), self.y[0].numel())
        size = block_size(entries, 4 * BLOCK)
        chunks = [part for chunk in self.chunks(rows, self.traits.batch) for part in split_rows(chunk, size)]
        # An executor gets as many chunks at once as there is room for the results of. They come back in order, so
        # that sums over them do not depend on which finished first.
        wave = max(2, self.budget // (16 * entries * max(map(len, chunks)))) if self.runner.executor else 1
        for first in range(0, len(chunks), wave):
            with self.writing(), tolerating() as failures:
                blocks = self._products([self._job(kind, chunk, directions) for chunk in chunks[first : first + wave]])
            for job, block in blocks.items():
                if not block.sum().isfinite():
                    broken = job.rows[~block.flatten(1).isfinite().all(1)].tolist()
                    raise ValueError(
                        f"The model's derivatives are not finite at the draws {broken[:10]}, though its values are. "
                        "Look for a root, log or division at zero, or leave the rows out with samples[rows]."
                        + failures.sentence
                    ) from failures.error
                yield job.rows, block

    def _job(self, kind: str, rows: Tensor, directions: Directions | None) -> Job:
        x, y = take_rows(self.x, rows), take_rows(self.y, rows)
        keeps_state = bool(directions) and not self.runner.executor
        return Job(rows, x, kind, directions(rows) if directions else None, y, keeps_state=keeps_state)

    def _products(self, jobs: list[Job]) -> dict[Job, Tensor]:
        """Those of `jobs`, in their order: from the store, from a linearization that is alive, or from the model."""
        blocks = dict[Job, Tensor]()

        def name_of(job: Job) -> str | None:
            return None if job.directions is None else product_name(job.kind, job.rows, job.directions)

        def keep(job: Job, outcome: Outcome) -> None:
            self.counts, blocks[job] = self.counts + outcome.counts, outcome.products
            if self.store is None or not outcome.products.sum().isfinite():
                return
            if name := name_of(job):
                self.store.write(name, products=outcome.products)
            else:
                self.store.add_chunk("jacobians", job.rows, jacobians=outcome.products)

        for job in jobs:
            if self.store and (name := name_of(job)) and (stored := self.store.read(name)):
                blocks[job] = stored["products"].to(self.x)
            elif reused := self._from_kept(job.rows, job.kind, job.directions):
                keep(job, reused)
        with closing(self.runner.run(self.problem.simulator, [job for job in jobs if job not in blocks])) as finished:
            for job, outcome in finished:
                if outcome.y is not None:
                    self._require_same_values(outcome.y, take_rows(self.y, job.rows))
                    keep(job, outcome)
                if outcome.point is not None:
                    self.remember(job.rows, outcome.point)
        return {job: blocks[job] for job in jobs}

    def _from_kept(self, rows: Tensor, kind: str, directions: Tensor | None) -> Outcome | None:
        """The products from a linearization that is still alive, if there is one that serves."""
        kept, point = self._points.get(int(rows[0]), (rows, None))
        if point is None or not torch.isin(rows, kept).all():
            return None
        if not self.problem.simulator.can_reuse(point):
            self._points, self._held_bytes = {}, 0
            return None
        k = min(self.y[0].numel(), self.x[0].numel()) if directions is None else directions.shape[1]
        if k * (len(kept) - len(rows)) > WASTE * len(rows):
            return None
        (ascending, order), whole = kept.sort(), torch.equal(kept, rows)
        places = order[torch.searchsorted(ascending, rows)]
        if not whole and directions is not None and len(directions) > 1:
            directions = directions.new_zeros(len(kept), *directions.shape[1:]).index_put_((places,), directions)
        before = point.counts
        try:
            result = product(point, kind, directions)
        except RuntimeError:
            return None  # The user has changed a tensor on the tape since. A fresh run will show whether that matters.
        return Outcome(point.counts - before, products=result if whole else result[places])

    def _require_same_values(self, now: Tensor, then: Tensor) -> None:
        gap = (now - then).flatten(1).norm(dim=1).median() if now.shape == then.shape else torch.inf
        if gap > 1e-6 * then.flatten(1).norm(dim=1).median():
            some = self.y[:256].flatten(1)
            spread = (some - some.nanmedian(0).values).norm(dim=1).nanmedian()
            if gap > 1e-2 * spread > 0:
                raise ValueError("The model has changed since the samples were drawn. Sample it again.")

    def _check_store(self, rows: Tensor) -> None:
        """Refuse stored products if the model's derivatives have changed while its values have not."""
        if self.store is None or self._checked_store:
            return
        stored = self.store.read("gradient.safetensors")
        x = self.x[rows[:1]] if stored is None else stored["x"].to(self.x)
        point = self.problem.linearize(x)
        weights = torch.linspace(1, 2, point.y.numel(), dtype=x.dtype, device=x.device)
        gradient = point.vjp(weights[None, None])
        self.counts += point.counts
        if stored is None:
            self.store.write("gradient.safetensors", x=x, gradient=gradient)
        elif relative_gap(gradient, stored["gradient"].to(x)) > 1e-4:
            raise StoreMismatch(f"The model's derivatives differ from those in {self.store.path}.")
        self._checked_store = True
