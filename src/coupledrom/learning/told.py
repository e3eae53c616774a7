"""Checking the results that a `Learner` is told, against what it has asked for and what it knows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_rows, as_tensor
from coupledrom._names import labels_of, numbered
from coupledrom._parts import packed
from coupledrom._random import random_stream, standard_normal
from coupledrom._warnings import warn
from coupledrom.learning.asked import Asked
from coupledrom.learning.ledger import Ledger
from coupledrom.learning.runs import Batch, key_of
from coupledrom.meshes import Field
from coupledrom.sampling import Problem, by_part, stored
from coupledrom.sampling.faults import succeeded
from coupledrom.sampling.probes import Probes, dealt

UNCHANGED = "Nothing has been changed."
# Rounding may move a number by at most this share of its deviation.
MOST_ROUNDING = 0.02
# Of a Jacobian with more rows, this many random combinations are kept.
MOST_PROBES = 256


@dataclass(frozen=True, eq=False)
class Results:
    """Some runs as they were told. An id that is missing is None, and an input or a Jacobian is then NaN."""

    ids: list[int | None]
    x: Tensor
    y: Tensor
    jacobians: Tensor | None

    @staticmethod
    def of(ledger: Ledger, ids: Any, y: Any, jacobians: Any, x: Any) -> "Results":
        """Those of the arguments of `tell`. The names and the parts of the outputs go to the `ledger`'s problem."""
        problem, prior = ledger.problem, ledger.problem.prior
        if ids is None and x is None:
            raise ValueError("Give the ids of the runs, or for runs that were not asked for, their inputs as x.")
        if ids is not None and np.ndim(ids) == 0:
            ids, y, jacobians, x = [ids], *(None if one is None else _as_one_row(one) for one in (y, jacobians, x))
        inputs = None if x is None else as_rows(packed(x, prior.parts), prior.shape, "x", prior.names, finite=False)
        numbers = as_ids([None] * len(inputs) if ids is None and inputs is not None else ids)
        inputs = prior.mean.new_full((len(numbers), prior.dim), torch.nan) if inputs is None else inputs.to(prior.mean)
        outputs, columns = _outputs(problem, y, len(numbers))
        if not len(numbers) == len(inputs) == len(outputs):
            counts = f"{len(numbers)} ids" if ids is not None else f"{len(inputs)} rows of x"
            others = f" and x has {len(inputs)}" * (len(inputs) != len(numbers))
            raise ValueError(f"There are {counts}, but y has {len(outputs)} rows{others}. Give a row for each run.")
        outputs = _like_earlier(outputs.to(prior.mean), ledger)
        problem.require_mesh_fits(outputs)
        if jacobians is not None and succeeded(outputs).any():
            jacobians = by_part.flat_jacobians(jacobians, prior.parts) if prior.parts else jacobians
            jacobians = stored.in_order(jacobians, columns, (None, None))
            rows, dense = stored.as_jacobians(
                jacobians, None, inputs.view(-1, *prior.shape), outputs, torch.ones(len(inputs), dtype=torch.bool)
            )
            jacobians = dense.new_full((len(inputs), *dense.shape[1:]), torch.nan).index_put((rows,), dense)
        else:
            jacobians = None
        return Results(numbers, inputs, outputs, jacobians)

    def batches(self, ledger: Ledger, asked: Asked) -> list[Batch]:
        """A batch for each run that is news to the study. Any that contradicts it is refused."""
        known = {
            place_of(one.purpose, x): one.part(slice(row, row + 1))
            for one in (*ledger.batches, *ledger.repeats)
            for row, x in enumerate(one.x)
        }
        news, given, prior = dict[tuple[bool, bytes], Batch](), ledger.given, ledger.problem.prior
        earlier = torch.cat([prior.mean[None][:0], *(one.x for one in ledger.batches)])
        for row, (number, x, y) in enumerate(zip(self.ids, self.x, self.y, strict=True)):
            probes, name = self._probes(row), f"The run in row {row + 1}" if number is None else f"Run {number}"
            if number is None:
                if not x.isfinite().all():
                    raise ValueError(f"{name} has no id, so it needs all its inputs. {UNCHANGED}")
                # A run that is asked for twice is taken for the one that is still open.
                matches = (
                    [one for one, run in asked.items() if is_rounded(x, run.x.flatten(), prior.std).all()]
                    if _may_match(x, asked, prior.std)
                    else []
                )
                number = min(matches, key=lambda one: place_of(asked[one].purpose, asked[one].x) in known, default=None)
            if number is None:
                same = is_rounded(x, earlier.flatten(1), prior.std / 100).all(1)
                batch = Batch(
                    0,
                    "given",
                    given + len(news),
                    earlier[same][:1] if same.any() else x.view(1, *prior.shape),
                    y[None],
                    probes,
                )
            else:
                _require_asked(number, x, asked, ledger.problem)
                run = asked[number]
                batch = Batch(run.round, run.purpose, run.row, run.x[None], y[None], probes)
            if (old := known.get(place := place_of(batch.purpose, batch.x[0]))) is not None:
                _require_same_result(name, batch, old, ledger.problem)
                # The gradients of a run may come later than its outputs.
                if old.probes is not None or probes is None or old.round < 0:
                    continue
                batch = Batch(old.round, old.purpose, old.first, old.x, old.y, probes)
            known[place] = news[place] = batch
        _warn_if_outside([one for one in news.values() if one.purpose == "given"], ledger.problem)
        return list(news.values())

    def _probes(self, row: int) -> Probes | None:
        if self.jacobians is None or (jacobian := self.jacobians[row]).isnan().any():
            return None
        m = len(jacobian)
        signs = standard_normal(random_stream(0, "told", row), 1, m, like=jacobian).sign()
        directions = dealt(signs if m > MOST_PROBES else signs.abs(), min(m, MOST_PROBES))
        return Probes(torch.arange(1), directions, directions @ jacobian)


def place_of(purpose: str, x: Tensor) -> tuple[bool, bytes]:
    """What tells a run from all the others."""
    return purpose == "repeat", key_of(x)


def as_ids(ids: Any) -> list[int | None]:
    """Those of the user as whole numbers, with None for a blank."""
    found = list[int | None]()
    for one in np.atleast_1d(np.asarray(ids.cpu() if isinstance(ids, Tensor) else ids, dtype=object)).tolist():
        try:
            number = math.nan if one is None or str(one) in ("", "<NA>") else float(one)
        except (TypeError, ValueError):
            number = math.inf
        if isinstance(one, bool) or not (math.isnan(number) or number.is_integer()):
            raise ValueError(f"No run has the id {one!r}. Ids are the whole numbers that ask gave. {UNCHANGED}")
        found.append(None if math.isnan(number) else int(number))
    return found


def is_rounded(told: Tensor, exact: Tensor, deviations: Tensor) -> Tensor:
    """Whether each number that is `told` may be the `exact` one, after float32 or a spreadsheet has cut its digits."""
    gaps = (told - exact).abs()
    # A spreadsheet keeps a multiple of some power of ten, and moves the number by at most half of that.
    multiples = told / 10 ** (1.999 * gaps).clamp(min=1e-300).log10().ceil()
    is_round = ((multiples - multiples.round()).abs() < 1e-3) & (gaps <= MOST_ROUNDING * deviations)
    return is_round | (gaps <= 1e-7 * exact.abs())


def _may_match(x: Tensor, asked: Asked, deviations: Tensor) -> bool:
    """A quick look at one input, since a table of earlier runs may be long."""
    return any(
        abs(float(run.x.view(-1)[0] - x[0])) <= MOST_ROUNDING * deviations[0] + 1e-6 * abs(x[0])
        for run in asked.values()
    )


def _as_one_row(value: Any) -> Any:
    if hasattr(value, "iloc"):
        return value.to_frame().T if value.ndim == 1 else value
    return {name: [one] for name, one in value.items()} if isinstance(value, Mapping) else [value]


def _outputs(problem: Problem, y: Any, n: int) -> tuple[Tensor, tuple[list[int] | None, Sequence[str] | None]]:
    """`y` with a row a run, and which of its columns those are among which labels."""
    if y is None:
        raise ValueError("y is missing. Tell NaN for a run that failed, or skip it.")
    if isinstance(y, list | tuple) and (first := next((one for one in y if isinstance(one, Mapping)), None)):
        y = {
            name: [
                np.nan * np.asarray(value) if one is None and not isinstance(value, Field) else one and one.get(name)
                for one in y
            ]
            for name, value in first.items()
        }
    if problem.packing.takes(y):
        return problem.packing.batch(y, n), (None, None)
    if isinstance(y, list | tuple) and any(one is None for one in y):
        blank = torch.nan * next((as_tensor(one, "y", finite=False) for one in y if one is not None), torch.ones(1))
        y = [blank if one is None else as_tensor(one, "y", finite=False) for one in y]
    outputs, names, columns = stored.as_batch(y, "y", None, problem.output_names)
    if (
        problem.output_names is not None
        and outputs[0].numel() != len(problem.output_names)
        and not outputs.isnan().all()
    ):
        raise ValueError(
            f"y has {outputs[0].numel()} outputs a run, but the study has {len(problem.output_names)}. {UNCHANGED}"
        )
    problem.output_names = problem.output_names or (list(names) if names else None)
    return outputs, (columns, labels_of(y))


def _like_earlier(y: Tensor, ledger: Ledger) -> Tensor:
    shape = next((batch.y.shape[1:] for batch in ledger.batches if batch.ran.any()), y.shape[1:])
    if y.isnan().all():
        return y.new_full((len(y), *shape), torch.nan)
    if y.shape[1:] != shape and (y.ndim > 2 or y[0].numel() != shape.numel()):
        raise ValueError(
            f"A run's outputs have the shape {tuple(y.shape[1:])}, but earlier ones had {tuple(shape)}. {UNCHANGED}"
        )
    return y.reshape(-1, *shape)


def _require_asked(number: int, x: Tensor, asked: Asked, problem: Problem) -> None:
    if number not in asked:
        known = f"The study has handed out the ids up to {max(asked)}" if asked else "The study has asked for none yet"
        raise ValueError(
            f"No run has the id {number}. {known}. Tell a run that was not asked for with its inputs, "
            f"and without an id. {UNCHANGED}"
        )
    exact, prior = asked[number].x.flatten(), problem.prior
    if (differs := ~(is_rounded(x, exact, prior.std) | x.isnan())).any():
        index = int(differs.nonzero()[0])
        name = numbered(prior.names, prior.dim, "x")[index]
        raise ValueError(
            f"Run {number} was asked for with {name} = {exact[index]:.10g}, but is told with {x[index]:.10g}. If it "
            f"was made with other inputs, tell it without its id. {UNCHANGED}"
        )


def _require_same_result(name: str, new: Batch, old: Batch, problem: Problem) -> None:
    y = problem.without_markers(new.y)
    if not (new_ran := bool(succeeded(y)[0])) and not old.ran[0]:
        return
    pairs = [(y, old.y)] + ([(new.probes.gradients, old.probes.gradients)] if new.probes and old.probes else [])
    for what, (now, then) in zip(("outputs", "gradients"), pairs, strict=False):
        if now.shape != then.shape or not (is_rounded(now, then, then.abs()) | is_rounded(then, now, now.abs())).all():
            before = "as a failure" if not old.ran[0] else f"with other {what}" if new_ran else "with a result"
            raise ValueError(f"{name} has been told before, {before}. {UNCHANGED}")


def _warn_if_outside(batches: list[Batch], problem: Problem) -> None:
    low, high = problem.prior.plausible_range()
    slack = MOST_ROUNDING * problem.prior.std
    if count := sum(
        bool(((one.x.flatten() < low - slack) | (one.x.flatten() > high + slack)).any()) for one in batches
    ):
        warn(f"{count} of the runs without an id lie outside the prior. Check the order and the units of their inputs.")
