"""Inputs, outputs, and access to the derivatives between them."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from coupledrom._arrays import ArrayLike, IndicesLike, as_indices, as_names, as_rows, narrow_dtype, ordinary_mode
from coupledrom._blocks import block_size, split_rows
from coupledrom._files import PathLike
from coupledrom._names import dataframe, labels_of
from coupledrom._parts import Parts, packed, table_columns
from coupledrom._results import Counts
from coupledrom._warnings import collected, warn
from coupledrom.meshes.mesh import Meshes, as_mesh
from coupledrom.meshes.pairing import Side, may_share_a_grid
from coupledrom.models import Traits
from coupledrom.models.packing import Packing
from coupledrom.priors import Prior
from coupledrom.priors.fitting import fitted_prior
from coupledrom.sampling import by_part, stored
from coupledrom.sampling.consistency import gradients_fit_values, inputs_fit_prior
from coupledrom.sampling.derivatives import Blocks, Derivatives
from coupledrom.sampling.faults import succeeded
from coupledrom.sampling.findings import (
    grid_in,
    markers_in,
    noticed_groups,
    require_workable,
    warn_if_rounded,
    warn_of_failures,
)
from coupledrom.sampling.group import Group
from coupledrom.sampling.markers import as_marker, without_marker
from coupledrom.sampling.probes import Probes, joined
from coupledrom.sampling.problem import Problem, join_outputs
from coupledrom.sampling.repeats import as_groups, first_occurrences, linked
from coupledrom.sampling.store import Store
from coupledrom.sampling.streamed import (
    HELD_ENTRIES,
    Division,
    Source,
    Stream,
    lazy_sides,
)
from coupledrom.sampling.transform import to_log_scale


class Samples:
    """Runs of a simulator. `sample` makes them from a live model, and this constructor from stored runs.

    Args:
        x: The inputs, (n, *input shape). The columns of a DataFrame or a dict are matched to the names, or give them.
            They are named parts if the prior is a `Joint`, or if any holds arrays or text. A large memory-mapped
            array or HDF5 dataset is streamed, and so is a torch `Dataset` of pairs (input, output), which needs no y.
        y: The outputs, (n, *output shape), in the same way. A list of `Field` stands for an output on its own nodes.
        jacobians: (n, m, d), with respect to the physical x. A row without one is all NaN. Its axes follow the
            columns of x and y as they are given. For parts, a dict with (n, m, *shape) for each real one.
        prior: The distribution that x was drawn from. Without it a Gaussian is fitted, and the bounds are
            uncertified.
        jacobian_rows: The rows that `jacobians` is for, if it is shorter than x.
        input_names: A name for each input entry. By default, the prior's.
        output_names: A name for each output entry.
        aimed: A mask of the runs that were picked, as `learn` does where its surrogate is unsure. They are not spread
            as the prior is, so they serve training alone.
        input_mesh: Where the input lies, if it is a field. For parts, a dict by their names.
        output_mesh: Where the output lies.
        skip_failed: Leave out the runs with an output that is NaN or infinite, and list them in `failed`.
        groups: A label for each run, such as its design or its trajectory. A group stays on one side of every split.
            By default, groups are looked for among the inputs.
        failure_marker: As for `Problem`. The runs that hold it are left out too.

    Attributes:
        x: The inputs as one tensor, which is flat if they have parts. So is `y`.
        input_parts: The `Parts` of the inputs, or None. `output_parts` are those of the outputs.
        problem: The problem that was sampled, or None for stored runs.
        derivative_rows: The rows that have derivatives.
        failed: The draws at which the model failed, which are left out.
        groups: A number for each run's group, or None.
    """

    x: Tensor
    y: Tensor
    prior: Prior
    packing: Packing
    problem: Problem | None = None
    failed: tuple[int, ...] = ()
    failed_inputs: Tensor | None = None
    groups: Tensor | None = None
    # If the runs are streamed: all of them, and those in memory. Those in turn know the `rest`, and their own rows.
    streamed: Stream | None = None
    _held: "Samples | None" = None
    rest: Stream | None = None
    row_numbers: Tensor | None = None
    _contradictions: tuple[str, ...] = ()
    _log_outputs: Tensor | None = None
    _probes: tuple[Probes, ...] = ()

    @ordinary_mode()
    def __init__(
        self,
        x: ArrayLike | Dataset[Any],
        y: ArrayLike | None = None,
        jacobians: ArrayLike | None = None,
        prior: Prior | None = None,
        *,
        jacobian_rows: IndicesLike | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        aimed: Sequence[bool] | Tensor | None = None,
        input_mesh: Meshes | None = None,
        output_mesh: Meshes | None = None,
        skip_failed: bool = False,
        groups: Any = None,
        failure_marker: ArrayLike | None = None,
    ) -> None:
        if prior is not None and not isinstance(prior, Prior):
            raise ValueError(f"prior must be a coupledrom prior, not a {type(prior).__name__}.")
        if (source := Source.of(x, y)) is not None:
            options: dict[str, Any] = {"prior": prior, "input_names": input_names, "output_names": output_names}
            options |= {"input_mesh": input_mesh, "output_mesh": output_mesh}
            if source.count * source.entries > HELD_ENTRIES and jacobians is None and aimed is None:
                self._stream(Division.of(source, options, skip_failed, as_marker(failure_marker), groups), options)
                return
            x, y = source.read(torch.arange(source.count))
        stored.require_same_index(x, y)
        narrow = narrow_dtype(x)
        parts = by_part.parts_in(x, input_names, input_mesh) if prior is None else prior.parts
        self.packing = by_part.packing_for(y, output_names, parts is not None or isinstance(output_mesh, Mapping))
        if parts is not None:
            x, input_names, jacobians = packed(x, parts), None, by_part.flat_jacobians(jacobians, parts)
        if self.packing.takes(y):
            y, output_names = by_part.flat_outputs(y, self.packing), None
        inputs, input_names, columns = stored.as_batch(x, "x", input_names, None if prior is None else prior.names)
        outputs, output_names, output_columns = stored.as_batch(y, "y", output_names, None)
        if len(inputs) != len(outputs):
            raise ValueError(f"x has {len(inputs)} rows and y has {len(outputs)}. Give a row for each run.")
        picked = torch.zeros(len(inputs), dtype=torch.bool) if aimed is None else torch.as_tensor(aimed).cpu()
        if picked.shape != (len(inputs),) or picked.dtype != torch.bool:
            raise ValueError(f"aimed must be a Boolean for each of the {len(inputs)} runs.")
        if picked.all() and prior is None:
            raise ValueError("All the runs are aimed, as those of an audit are, so no prior can be fitted. Give it.")
        if prior is not None:
            inputs = as_rows(inputs, prior.shape, "To match the prior, x", finite=False).reshape(-1, *prior.shape)
        ran = stored.finished(inputs, outputs, output_names, skip_failed)
        if failure_marker is not None:
            ran = stored.finished(inputs, without_marker(outputs, as_marker(failure_marker)), output_names, True)
        jacobians = stored.in_order(jacobians, (output_columns, labels_of(y)), (columns, labels_of(x)))
        rows, dense = stored.as_jacobians(jacobians, jacobian_rows, inputs, outputs, ran)
        if not ran.all():
            self.failed_inputs = inputs[~ran & succeeded(inputs)]
            inputs, outputs, picked = inputs[ran], outputs[ran], picked[ran]
            self.failed = tuple((~ran).nonzero().flatten().tolist())
        warn_if_rounded(narrow, inputs.flatten(1), prior)
        if prior is None:
            prior = fitted_prior(inputs[~picked], parts)
        elif not picked.all() and not inputs_fit_prior(inputs.flatten(1)[~picked], prior, input_names or prior.names):
            self._contradictions += ("the inputs contradict the prior",)
        self._assign(inputs, outputs, prior, Derivatives(len(inputs), rows, dense), rows)
        self._name(input_names, output_names)
        self.place(input_mesh, output_mesh)
        self.aimed, self.derivative_rows = picked, rows[~picked[rows]].sort().values
        names = self.input_names, self.output_names
        rows, dense = by_part.at_one_level(inputs, prior, rows, dense)
        if not gradients_fit_values(inputs.flatten(1), outputs.flatten(1), rows, dense, *names):
            self._contradictions += ("the gradients contradict the values",)
        if self.failed:
            warn_of_failures(self)
        self.groups = noticed_groups(self) if groups is None else as_groups(groups, ran)
        for finding in filter(None, (grid_in(self), markers_in(self))):
            warn(finding)

    @staticmethod
    def load(store: PathLike, prior: Prior | None = None) -> "Samples":
        """The values in a sample store, with its dense Jacobians and a study's VJPs, but without the model."""
        folder = Store(store)
        settings = folder.manifest()[1]
        if prior is not None:
            folder.require_prior(prior)
        chunks = list(folder.chunks("values"))
        # The runs of a study are numbered on from the draws of `sample`.
        first, aimed = max((int(chunk["rows"].max()) + 1 for chunk in chunks), default=0), set[int]()
        if chunks and folder.is_aimed(draws := torch.cat([chunk["rows"] for chunk in chunks])):
            aimed.update(draws.tolist())
        for chunk in folder.chunks("runs"):
            rows, first = torch.arange(first, first + len(chunk["x"])), first + len(chunk["x"])
            aimed.update(rows.tolist() if chunk["aimed"] else ())
            chunks.append(chunk | {"rows": rows})
        if not chunks:
            raise ValueError(f"The store at {store} holds no finished run yet. Resume the sampling.")
        draws, x = (torch.cat([chunk[name] for chunk in chunks]) for name in ("rows", "x"))
        y = without_marker(join_outputs([chunk["y"] for chunk in chunks]), as_marker(settings.get("failure_marker")))
        ran = succeeded(y).tolist()
        position = dict(sorted((draw, index) for index, draw in enumerate(draws.tolist()) if ran[index]))
        row_of = {draw: row for row, draw in enumerate(position)}
        dense = {
            row_of[draw]: jacobian
            for chunk in folder.chunks("jacobians")
            for draw, jacobian in zip(chunk["rows"].tolist(), chunk["jacobians"], strict=True)
            if draw in row_of
        }
        x_kept, packing = x[list(position.values())], folder.restore_packing(Packing())
        if prior is None and (parts := Parts.rebuild(settings.get("input_parts"))):
            prior = fitted_prior(x_kept, parts)
        samples = Samples(
            x_kept,
            y[list(position.values())],
            torch.stack(list(dense.values())) if dense else None,
            prior,
            jacobian_rows=list(dense) or None,
            input_names=settings["input_names"],
            output_names=packing.parts.names if packing.parts else settings["output_names"],
            aimed=[draw in aimed for draw in position],
        )
        samples.packing = packing.of(packing.parts, samples.y)
        samples.keep_probes((Probes.of(chunk["rows"], chunk) for chunk in chunks), torch.tensor(list(position)))
        samples.failed = tuple(sorted(set(draws.tolist()) - set(position)))
        if samples.failed:
            samples.failed_inputs = x[torch.isin(draws, torch.tensor(samples.failed))]
            warn_of_failures(samples)
        return samples

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        sizes = f"n={len(self)}, d={self.input_dim}, m={self.output_dim}"
        return f"Samples({sizes}, with derivatives={len(self.derivative_rows)})"

    @ordinary_mode()
    def __getitem__(self, rows: slice | IndicesLike) -> "Samples":
        """The samples at a slice, a list of indices or a Boolean mask."""
        chosen = as_indices(range(len(self))[rows] if isinstance(rows, slice) else rows, len(self), "rows")
        if self.streamed is not None:
            return self._streamed_part(self.streamed.only(chosen), None if self.groups is None else self.groups[chosen])
        part = copy.copy(self)
        part.rest, part.row_numbers = None, None if self.row_numbers is None else self.row_numbers[chosen]
        part.x, part.y, part._draws = self.x[chosen], self.y[chosen], self._draws[chosen]
        part.aimed, part._probe_labels = self.aimed[chosen], self._probe_labels[chosen]
        part.groups = None if self.groups is None else self.groups[chosen]
        part.__dict__.pop("first_occurrences", None)
        part.derivative_rows = torch.isin(chosen, self.derivative_rows).nonzero().flatten()
        return part

    def to_dataframe(self) -> Any:
        """The inputs and the outputs as a pandas DataFrame, with a row for each run."""
        inputs = table_columns(self.x[:], self.input_names, "x", self.input_parts)
        columns = [*inputs.items(), *table_columns(self.y[:], self.output_names, "y").items()]
        return dataframe(dict(enumerate(one for _, one in columns))).set_axis([name for name, _ in columns], axis=1)

    @property
    def held(self) -> "Samples":
        """Those in memory: all, unless they are streamed."""
        return self if self._held is None else self._held

    @property
    def total(self) -> int:
        """Their number, with any `rest`."""
        return len(self) + len(self.rest or ())

    @property
    def output_range(self) -> Tensor:
        """The least and the largest value of each output, (2, m), with any `rest`."""
        return torch.stack(self.y.flatten(1).aminmax(dim=0)) if self.rest is None else self.rest.output_range

    def blocks(self) -> "Iterator[Samples]":
        """All of them, as few at a time as fit in memory."""
        if self.streamed is None:
            yield self
            return
        for x, y in self.streamed.blocks():
            block = copy.copy(self.held)
            block.x, block.y = x.reshape(-1, *self.x.shape[1:]), y.reshape(-1, *self.y.shape[1:])
            yield block

    @property
    def input_parts(self) -> Parts | None:
        return self.prior.parts

    @property
    def output_parts(self) -> Parts | None:
        return self.packing.parts

    @property
    def input_dim(self) -> int:
        """d."""
        return self.x[0].numel()

    @property
    def output_dim(self) -> int:
        """m."""
        return self.y[0].numel()

    @property
    def fields(self) -> tuple[Side, Side]:
        """The shape and the mesh of the input, and of the output."""
        given = Side(tuple(self.x.shape[1:]), self.input_mesh, self.input_parts)
        return given, Side(tuple(self.y.shape[1:]), self.output_mesh, self.output_parts)

    @property
    def may_share_a_grid(self) -> bool:
        """Whether the input and the output look like fields that an operator can map between."""
        return may_share_a_grid(*self.fields)

    @property
    def from_prior(self) -> "Samples":
        """Those that are not `aimed`."""
        if self.aimed.all():
            raise ValueError(
                "All these runs are aimed, as those of an audit are. Draw some from the prior with sample."
            )
        return self[~self.aimed] if self.aimed.any() else self

    @property
    def counts(self) -> Counts:
        """The simulator work spent on these samples so far. The one-off checks of the model are not in it."""
        return self.group.total(self.derivatives.counts)

    @property
    def group(self) -> Group:
        """The processes among which the rows are shared out."""
        return self.derivatives.group

    @property
    def traits(self) -> Traits:
        """What the source of the derivatives offers."""
        return self.derivatives.traits

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why these may not be draws from the prior with their true gradients, in a few words each."""
        failed = [f"{len(self.failed):,} runs failed and are left out"] * bool(self.failed)
        noisy = ["the model gives two answers for one input"] * bool(self.problem and self.problem.is_noisy)
        grouped = ["the runs come in groups"] * (self.groups is not None and len(self.groups.unique()) < len(self))
        return (*failed, *noisy, *grouped, *self._contradictions)

    @cached_property
    def first_occurrences(self) -> Tensor:
        """For each row, the first one with the same input. Only stored runs can repeat one."""
        return first_occurrences(self.x.flatten(1)) if self.problem is None else torch.arange(len(self))

    @property
    def first_in_group(self) -> Tensor:
        """For each row, the first one that must be on its side of a split."""
        return self.first_occurrences if self.groups is None else linked([self.first_occurrences, self.groups])

    def place(self, input_mesh: Meshes | None, output_mesh: Meshes | None) -> None:
        """Say where the fields lie."""
        self.input_mesh = as_mesh(input_mesh, "input", tuple(self.x.shape[1:]), self.input_parts)
        self.output_mesh = as_mesh(output_mesh, "output", tuple(self.y.shape[1:]), self.output_parts)

    def on_log_scale(self, mask: Tensor | None) -> "Samples":
        """A view in which the outputs of `mask`, and so their derivatives, are those of their logarithms."""
        if mask is None:
            return self
        view = copy.copy(self)
        view.y = to_log_scale(self.y.flatten(1), mask, self.output_names).reshape(self.y.shape)
        view._log_outputs = mask.to(self.y.device)
        return view

    def without_model(self) -> "Samples":
        """The values and the kept probes, which can be sent to another process even if the model cannot."""
        bare, none = copy.copy(self), self.derivative_rows[:0]
        bare.problem, bare.first_occurrences = None, self.first_occurrences
        bare._assign(self.x, self.y, self.prior, Derivatives(len(self), none, self.x.new_empty(0, 0, 0)), none)
        bare.aimed, bare._probe_labels = self.aimed, self._probe_labels
        return bare

    def with_runs(self, x: Tensor, y: Tensor) -> "Samples":
        """Other values in the place of these, under the same prior, names and meshes."""
        other, none = self.without_model(), torch.arange(0)
        other._assign(x, y, self.prior, Derivatives(len(x), none, x.new_empty(0, 0, 0)), none)
        other.first_occurrences, other.groups, other.rest, other._probes = torch.arange(len(x)), None, None, ()
        other.failed, other.failed_inputs = (), None
        return other

    def keep_probes(self, parts: Iterable[Probes | None], labels: Tensor) -> None:
        """Keep physical VJPs that are paid for. `labels` has the number by which they refer to each row."""
        self._probes, self._probe_labels = joined(parts), labels

    @property
    def probed_rows(self) -> Tensor:
        """The rows whose probes are kept."""
        labels = torch.cat([self._probe_labels[:0], *(part.rows for part in self._probes)])
        return torch.isin(self._probe_labels, labels).nonzero().flatten()

    def probes(self, rows: Tensor) -> Iterator[Probes]:
        """Those that are kept for `rows`, chunk by chunk, with directions for the outputs on their own scale."""
        labels, order = self._probe_labels[rows].sort()
        for part in self._probes:
            size = block_size(part.gradients.shape[1] * max(self.input_dim, self.output_dim))
            for places in split_rows(torch.isin(part.rows, labels).nonzero().flatten(), size):
                found = part.at(places)
                chunk, directions = rows[order[torch.searchsorted(labels, found.rows)]], found.directions
                if self._log_outputs is not None:
                    directions = directions / self._chain_rule(chunk)
                yield Probes(chunk, directions, found.gradients)

    def limit_memory(self, budget: int) -> None:
        """Hold at most `budget` bytes of tapes or factorisations from now on."""
        self.derivatives.limit_memory(budget)

    def require_derivatives(self, purpose: str) -> Tensor:
        """`derivative_rows`, once it is known that there are some."""
        if len(self.derivative_rows) == 0:
            raise ValueError(f"{purpose} needs derivatives, but the samples have none. Pass jacobians=.")
        return self.derivative_rows

    def local(self, rows: Tensor) -> Tensor:
        """Those of `rows` whose derivatives this process works on."""
        return rows[torch.isin(self._draws[rows], self.derivatives.local(self._draws[rows]))]

    def hold_jacobians(self, rows: Tensor) -> None:
        """Keep the dense Jacobians of `rows` in memory, so that no later product calls the model."""
        self.derivatives.hold(self._draws[rows])

    def stream(
        self, kind: str, rows: Tensor, directions: Callable[[Tensor], Tensor] | None = None, k: int = 0
    ) -> Blocks:
        """Yield (rows, physical products) chunk by chunk, for this process's share of `rows`.

        Args:
            kind: "jvp", giving (rows, k, m); "vjp", giving (rows, k, d); or "jacobian", giving (rows, m, d).
            rows: Distinct rows that have derivatives.
            directions: Maps a chunk of rows to its directions, (1 or rows, k, d or m).
            k: The number of directions.
        """
        row_of = torch.zeros(int(self._draws.max()) + 1, dtype=torch.int64)
        row_of[self._draws] = torch.arange(len(self))
        logged, chain_rule = self._log_outputs, self._chain_rule

        def of_draws(draws: Tensor) -> Tensor:
            assert directions is not None
            given = directions(row_of[draws])
            return given * chain_rule(row_of[draws]) if kind == "vjp" and logged is not None else given

        for draws, block in self.derivatives.stream(kind, self._draws[rows], directions and of_draws, k):
            chunk = row_of[draws]
            if kind != "vjp" and logged is not None:
                block = block * (chain_rule(chunk) if kind == "jvp" else chain_rule(chunk).mT)
            yield chunk, block

    def _stream(self, division: Division, options: dict[str, Any]) -> None:
        held, (stream, kept, picked, groups) = Samples.__new__(Samples), division
        held.row_numbers, options["groups"] = stream.rows[kept], None if groups is None else groups[kept]
        Samples.__init__(held, *stream.source.read(held.row_numbers), aimed=picked[kept], **options)
        if groups is None and held.groups is not None:
            raise ValueError("Streamed runs that come in groups need groups=, or a label of its own for each run.")
        if held.input_parts != stream.parts[0]:
            raise ValueError("The levels of the discrete inputs cannot be told from some of the runs. Give the prior.")
        held.rest, held.failed = division.rest, stream.left_out
        vars(self).update(vars(held), _held=held, streamed=stream, rest=None, groups=groups, aimed=kept & False)
        self.x, self.y = lazy_sides(stream, (held.x.shape[1:], held.y.shape[1:]))
        if self.failed:
            warn_of_failures(self)

    def _streamed_part(self, stream: Stream, groups: Tensor | None) -> "Samples":
        x, y = lazy_sides(stream, (self.x.shape[1:], self.y.shape[1:]))
        # The whole has given these warnings already.
        with collected():
            part = Samples(x, y, prior=self.prior, output_names=self.output_names, groups=groups)
        for one in (part, part.held):
            one.packing, one.input_names, one._contradictions = self.packing, self.input_names, self._contradictions
            one.place(self.input_mesh, self.output_mesh)
        return part

    def _chain_rule(self, rows: Tensor) -> Tensor:
        """The derivative of each output on its own scale by the physical one, (rows, 1, m)."""
        assert self._log_outputs is not None
        return torch.where(self._log_outputs, -self.y[rows].flatten(1), 0.0).exp()[:, None]

    def _assign(self, x: Tensor, y: Tensor, prior: Prior, derivatives: Derivatives, rows: Tensor) -> None:
        self.x, self.y, self.prior, self.derivatives = x, y, prior, derivatives
        self.derivative_rows, self._draws = rows.sort().values, torch.arange(len(x))
        self.aimed, self._probe_labels = torch.zeros(len(x), dtype=torch.bool), self._draws

    def _name(self, input_names: Sequence[str] | None, output_names: Sequence[str] | None) -> None:
        self.input_names = as_names(input_names, self.input_dim, "input_names") or self.prior.names
        output_names = output_names if self.output_parts is None else self.output_parts.names
        self.output_names = as_names(output_names, self.output_dim, "output_names")


def require_samples(samples: object, caller: str) -> None:
    """Refuse anything but `Samples` that can be computed with."""
    if not isinstance(samples, Samples):
        raise ValueError(f"{caller} takes Samples, not a {type(samples).__name__}. Call sample(problem) first.")
    require_workable(samples.held)


def live_samples(problem: Problem, x: Tensor, y: Tensor, derivatives: Derivatives, with_derivatives: int) -> Samples:
    """The samples of a live model, of which the first `with_derivatives` may be differentiated."""
    samples = Samples.__new__(Samples)
    samples._assign(x, y, problem.prior, derivatives, torch.arange(with_derivatives))
    samples.packing = problem.packing.of(problem.output_parts, y)
    samples._name(None, problem.output_names)
    samples.place(problem.input_mesh, None if y.isnan().all() else problem.output_mesh)
    samples.problem = problem
    return samples
