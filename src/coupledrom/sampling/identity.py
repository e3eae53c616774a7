"""Whether a store's runs are those of the present simulator. Every resume asks here.

Checksums show what has been edited, but not whether that matters, and they cannot see into a server or a data file. So
some stored runs are always repeated. Where they differ, they are run once more, to measure the model's own noise.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from coupledrom._blocks import evenly_spaced
from coupledrom._warnings import warn
from coupledrom.models.contents import fingerprint
from coupledrom.models.failures import tolerating
from coupledrom.priors import PriorSignature
from coupledrom.sampling.consistency import label
from coupledrom.sampling.faults import succeeded
from coupledrom.sampling.outages import Outage
from coupledrom.sampling.problem import Problem, join_outputs
from coupledrom.sampling.store import Store, StoreMismatch

# The runs that are repeated: for a model that looks the same, for one that does not, and at most for a noisy one.
REPEATS = (1, 4, 12)
# Shares of an output's spread. A gap below the first is rounding, and one below the second may be a solver's jitter.
ROUNDING, JITTER = 1e-5, 1e-3
# A few repeats seldom show a solver's largest jitter, so this many times theirs is allowed.
JITTER_MARGIN = 30
# A noisy model is refused if its gaps have a chance below the first, and needs no more runs above the second.
CHANCES = (1e-3, 0.2)


_trusted: ContextVar[Path | None] = ContextVar("trusted", default=None)


@contextmanager
def trusting(path: Path | None) -> Iterator[None]:
    """Check no model against the store at `path`, which this very model has just written."""
    token = _trusted.set(path)
    try:
        yield
    finally:
        _trusted.reset(token)


def open_store(store: Store, problem: Problem, seed: int, method: str, aimed: bool = False) -> None:
    """Begin the store, or refuse it if it is for another prior. `aimed` runs are not spread as the prior is."""
    if not store.is_begun:
        draws = PriorSignature.of(problem.prior, seed, method).draws
        store.begin(draws, {"seed": seed, "method": method, "aimed": aimed} | _description(problem))
    store.require_prior(problem.prior)
    store.restore_packing(problem.packing)


def require_same_model(store: Store, problem: Problem, run: Callable[[Tensor], Tensor]) -> bool | None:
    """Refuse `problem` unless it gives the stored runs. `run` gives its outputs at a batch of inputs.

    Returns whether it has been edited, or None if no stored run has succeeded.
    """
    if store.path == _trusted.get():
        return False
    then, now = store.manifest()[1], _description(problem)
    if (runs := _some_runs(store, problem)) is None:
        # No result depends on the old model, which the user may have mended.
        store.amend(now)
        return None
    for side in ("input", "output"):
        old, new = then[f"{side}_names"], now[f"{side}_names"]
        if old and new and old != new:
            shown = (", ".join(names[:12]) for names in (old, new))
            raise StoreMismatch("The store at {} has the {}s {}, not {}.".format(store.path, side, *shown))
    # A store of version 1 has no checksums of files, so any of them may have been edited.
    files, is_unknown = then.get("files", now["files"]), "files" not in then and bool(now["files"])
    edits = [f"{name} has" for name in sorted(files | now["files"]) if files.get(name) != now["files"].get(name)]
    edits += ["The model's code or constants have"] * (then["model"] != now["model"])
    repeats = _Repeats(*runs, run)
    if finding := repeats.difference(bool(edits) or is_unknown, problem):
        raise StoreMismatch(f"The model has changed since the store at {store.path} was begun: {finding}.")
    if edits:
        warn(
            f"{edits[0]} changed since the store at {store.path} was begun. On the {len(repeats.rows)} stored runs "
            f"that were repeated, the outputs are the same{', as far as its noise shows' * repeats.is_noisy}. So the "
            "store is used, with its failed runs. If the change matters elsewhere, give another folder as the store."
        )
    if then.get("failure_marker") != problem.failure_marker:
        store.amend({"failure_marker": problem.failure_marker})
    return bool(edits)


def _description(problem: Problem) -> dict[str, Any]:
    names = {"input_names": problem.prior.names, "output_names": problem.output_names}
    files = {name: _checksum(path) for name, path in problem.simulator.source_files().items()}
    found: dict[str, Any] = {"model": fingerprint(problem.simulator.definition()), "files": files}
    found |= {} if problem.prior.parts is None else {"input_parts": problem.prior.parts.describe()}
    return found | {"failure_marker": problem.failure_marker} | {key: one and list(one) for key, one in names.items()}


def _some_runs(store: Store, problem: Problem) -> tuple[Tensor, Tensor] | None:
    """x and y of some stored runs that succeeded, from all over the store."""
    inputs, outputs, has_numbers, like = list[Tensor](), list[Tensor](), False, problem.prior.mean
    for chunk in itertools.chain(store.chunks("values"), store.chunks("runs")):
        has_numbers |= bool(succeeded(chunk["y"]).any())
        if (ran := succeeded(y := problem.without_markers(chunk["y"].to(like)))).any():
            inputs.append(chunk["x"].to(like)[ran][: REPEATS[-1]])
            outputs.append(y[ran][: REPEATS[-1]])
    if inputs:
        usual = succeeded(y := join_outputs(outputs))
        return torch.cat(inputs)[usual], y[usual]
    if has_numbers:
        raise ValueError(
            f"Every run in the store at {store.path} holds failure_marker={problem.failure_marker}. A number stands "
            "for any output, and a list for the whole row. If it is right, give another folder as the store."
        )
    return None


def _checksum(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except PermissionError:
        return None  # A licensed program may be run, but not read.


class _Repeats:
    """Runs the model again at some of the inputs `x`, where it gave `y`.

    Attributes:
        rows: Those that were compared.
        is_noisy: Whether the model's noise hid any gap.
    """

    def __init__(self, x: Tensor, y: Tensor, run: Callable[[Tensor], Tensor]) -> None:
        self._x, self._y, self._run, self.rows, self.is_noisy = x, y, run, list[int](), False
        # A short list is spread over the whole store too.
        spread = (evenly_spaced(torch.arange(len(x)), count).tolist() for count in (*REPEATS, 2 * REPEATS[-1]))
        self._waiting = list(dict.fromkeys(row for rows in spread for row in rows))
        self._first, self._second, self._tried = list[Tensor](), list[Tensor](), 0
        # Medians keep a few huge values from excusing a change in all the others.
        flat = y.flatten(1)
        sizes, deviations = flat.abs().median(0).values, (flat - flat.median(0).values).abs()
        typical = deviations.median(0).values
        self._spread = typical.where(typical > 0, deviations.mean(0)) if len(y) > 1 else 1e-2 * sizes
        self._digits = 1e-6 if (flat.float() == flat).all() else 1e-12
        # An output that is mere rounding beside the others, as on a fixed edge, differs between machines.
        self._least = 1e-14 * sizes.median() + 1e-300

    def difference(self, edited: bool, problem: Problem) -> str | None:
        """In words, how the model differs, or None if it does not."""
        for count in REPEATS[edited:]:
            if self._extend(count) != self._y.shape[1:]:
                if count == REPEATS[0]:
                    continue
                return f"its outputs had the shape {tuple(self._y.shape[1:])}, and now have another"
            stored, first = self._y[self.rows].flatten(1), join_outputs(self._first).flatten(1)
            gaps = (first - stored).nan_to_num().abs()
            if not (gaps > self._floor(stored) + ROUNDING * self._spread).any():
                return None
            if count == REPEATS[0]:
                continue
            # These are run one by one, so that what a batch does to its rows counts as noise too.
            self._second += [self._run(self._x[[row]]) for row in self.rows[len(self._second) :]]
            second = join_outputs([*self._first, *self._second])[len(first) :].flatten(1)
            chance, output = self._chance(stored, first, second, count == REPEATS[-1] or not self._waiting)
            if chance < CHANCES[0]:
                row = int(gaps[:, output].argmax())
                values = f"was {stored[row, output]:.7g} at a stored input, and is now {first[row, output]:.7g}"
                return f"{label(problem.output_names, output, 'output')} {values}"
            if chance == 1 or (chance > CHANCES[1] and not edited):
                break
        return None

    def _floor(self, stored: Tensor) -> Tensor:
        """The gaps from `stored` that its last digits explain."""
        return self._digits * stored.abs() + self._least

    def _extend(self, count: int) -> torch.Size:
        """Repeat runs until `count` have succeeded, and return the shape of their outputs."""
        with tolerating() as failures:
            while (rows := self._waiting[: count - len(self.rows)]) and (self.rows or self._tried < REPEATS[1]):
                y, self._waiting = self._run(self._x[rows]), self._waiting[len(rows) :]
                self.rows += [row for row, ran in zip(rows, succeeded(y), strict=True) if ran]
                self._first += list(y[succeeded(y)][:, None])
                self._tried += len(rows)
        if not self.rows:
            raise Outage(
                f"The model fails at {self._tried} stored inputs where it ran before, so the store cannot be checked."
                f"{failures.sentence} Mend that, and the same call goes on."
            )
        return max((shapes := [one.shape[1:] for one in self._first]), key=shapes.count)

    def _chance(self, stored: Tensor, first: Tensor, second: Tensor, is_last: bool) -> tuple[float, int]:
        """That of such gaps from `stored`, if the model were the same, and the output that is least likely."""
        from scipy.stats import binom, t

        first = first.where(first.isfinite(), stored)
        second = second.where(second.isfinite(), first)
        (n, m), gaps, noise = stored.shape, (first + second) / 2 - stored, (first - second).abs()
        floor = self._floor(stored)
        # The last digit of one output may flip by chance, so the jitter of any output excuses a small gap in all.
        jitter = float(((noise - floor) / self._spread).nan_to_num(posinf=0.0).max())
        allowed = floor + min(max(JITTER_MARGIN * jitter, ROUNDING), JITTER) * self._spread
        differs, is_exact = (gaps.abs() > allowed).any(0), (noise <= floor).all(0)
        if not differs.any():
            return 1.0, 0
        if (exact := differs & is_exact).any() and (is_last or is_exact.all()):
            return 0.0, int(exact.nonzero()[0])
        self.is_noisy = True
        # A shift shows in the mean gap. Any change makes the stored value the odd one of the three, which under any
        # noise it is at most one time in three. The last column is for all the outputs together.
        shifts = (gaps.mean(0).abs() * math.sqrt(n) / gaps.std(0)).nan_to_num() if n > 1 else 0 * gaps[0]
        scale = (gaps.abs() + noise).mean(0).clamp(min=1e-300)
        far, near = (torch.column_stack([one.abs(), (one / scale).norm(dim=1)]) for one in (gaps, noise))
        odd = binom.sf((far > 1.5 * near).sum(0).cpu().numpy() - 1, n, 1 / 3)
        each = torch.tensor(2 * t.sf(shifts.cpu().numpy(), max(n - 1, 1))).minimum(torch.tensor(odd[:-1]))
        each = each.where(differs.cpu(), 1.0)
        return min(m * float(each.min()), odd[-1], CHANCES[1] if exact.any() else 0.99), int(each.argmin())
