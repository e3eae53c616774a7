"""The cheap model of a study with two fidelities. It has a study of its own, which grows for as long as that pays."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from coupledrom._arrays import as_positive
from coupledrom._files import DamagedFile, digest, read_container, scratch_folder, write_container
from coupledrom._warnings import collected, warn
from coupledrom.learning.journal import VERSION, Journal
from coupledrom.learning.planning import LEAST_BUDGET
from coupledrom.learning.study import Round, Study
from coupledrom.meshes.mesh import Meshes, pack_meshes
from coupledrom.priors import Prior
from coupledrom.reduction.result import signature_of
from coupledrom.sampling import Problem, Samples
from coupledrom.sampling.identity import trusting
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.file import unpack_holding
from coupledrom.surrogate.statements import require_same_order

# The first study of the cheap model gets the first share of the budget. If that buys fewer than the first number of
# runs, it may take up to the second share. It gets at most the second number, and later ones at most the third.
SHARES, RUNS = (0.05, 0.2), (40, 500, 4000)
# Without a budget, it is planned as if for this one.
USUAL_BUDGET = 60
# The factors by which it may grow after a round, once it leaves under this share of the dear runs' error. On a few
# runs, a useless model can gain less than that by luck.
GROWTH, PROVEN = (2, 4), 2 / 3
# Inputs within this many deviations of each other are the same but for rounding.
SAME_INPUT = 1e-2


@dataclass
class Progress:
    """That of the cheap study: the `runs` that it was allowed, those it has `spent`, and how it ended."""

    runs: float = 0.0
    spent: float = 0.0
    n: int = 0
    error: float = 1.0
    slope: float = 0.0


class LowFidelity:
    """The cheap `source` beside the `dear` one. A run of it costs `price` dear ones. `learn` makes a study of it.

    Attributes:
        surrogate: That of the cheap model on the dear one's meshes, once there is one.
    """

    def __init__(
        self, source: Problem | Samples, price: float | None, dear: Problem | Samples, learn: Callable[..., Study]
    ) -> None:
        if not isinstance(source, Problem | Samples):
            raise ValueError(f"low_fidelity must be a Problem or Samples, not a {type(source).__name__}.")
        if isinstance(source, Problem) and price is None:
            raise ValueError("Give low_fidelity_cost, the share of a dear run that one cheap run costs, such as 0.01.")
        self._price = as_positive(price, "low_fidelity_cost") if isinstance(source, Problem) else 0.0
        if self._price >= 1:
            raise ValueError(f"low_fidelity_cost is in dear runs, so it must be below 1, not {self._price:g}.")
        self._source, self._dear, self._learn, self.progress = source, dear, learn, Progress()
        self._meshes = {side: _other_mesh(source, dear, f"{side}_mesh") for side in ("input", "output")}
        own, wanted = source.prior, dear.prior
        if self._meshes["input"] is None and (own.dim != wanted.dim or own.parts != wanted.parts):
            forms = [f"the parts {one.parts}" if one.parts else f"inputs of shape {one.shape}" for one in (own, wanted)]
            raise ValueError(
                f"The cheap model takes {forms[0]}, and the dear one {forms[1]}. They must take the same, or both have "
                "an input_mesh."
            )
        self.surrogate: Surrogate | None = None
        self._journal: Journal | None = None
        self._has_run = False
        self._store: Path | None = None

    @property
    def key(self) -> str:
        """What a stored study of it must agree in. A live model is checked by its own store."""
        return digest({"runs": signature_of(self._source)}) if isinstance(self._source, Samples) else "live"

    @property
    def cost(self) -> float:
        """What it has cost so far, in dear runs."""
        return self._price * self.progress.spent

    def first_runs(self, budget: float) -> float:
        """Those of its first study, out of the whole `budget`."""
        if not self._price:
            return 0.0
        whole = budget if math.isfinite(budget) else USUAL_BUDGET
        if LEAST_BUDGET * self._price > whole / 3:
            raise ValueError(
                f"At low_fidelity_cost={self._price:g}, the fewest cheap runs would take over a third of the budget. "
                "Leave low_fidelity out, or raise the budget."
            )
        cost = max(SHARES[0] * whole, min(RUNS[0] * self._price, SHARES[1] * whole))
        return max(LEAST_BUDGET, min(math.floor(max(1, round(cost)) / self._price + 1e-9), RUNS[1]))

    def runs_within(self, budget: float | None) -> float:
        """Those of its study, if all of `budget` is for it."""
        if self._price and budget is None:
            raise ValueError(
                "Beside stored dear runs, give budget, the most that the cheap model may cost in dear runs."
            )
        return math.floor(as_positive(budget, "budget") / self._price + 1e-9) if self._price else 0.0

    def unseen_error(self, dear: Samples) -> float:
        """The relative error of its surrogate that the `dear` runs cannot show, since it has seen their inputs."""
        if not isinstance(self._source, Samples) or self._source.input_dim != dear.input_dim:
            return 0.0
        x, std = self._source.held.x.flatten(1).to(dear.x), dear.prior.std.clamp(min=1e-300)
        gaps = torch.cdist(dear.x.flatten(1) / std, x / std, p=math.inf).amin(1)
        return self.progress.error * math.sqrt((gaps < SAME_INPUT).double().mean())

    @property
    def prior(self) -> Prior:
        """That of the cheap model."""
        return self._source.prior

    def resume(self, journal: Journal, network: nn.Module | None) -> None:
        """Take up what `journal` has of it, and keep it there from now on."""
        self._journal, self._store = journal, journal.path_of("low").with_suffix("")
        with contextlib.suppress(DamagedFile):
            tensors, info = read_container(journal.path_of("low"), "study", VERSION)
            if info["key"] == self.key:
                self._take(unpack_holding(tensors, info["surrogate"], network), Progress(**info["progress"]))

    def next_runs(self, last: Round, errors: Mapping[str, float], cost: float, budget: float) -> float:
        """The runs of its study that give the least error in the end, going by the `last` round and the `cost` so far.

        `errors` are that round's `FitReport.fidelities`.
        """
        own, is_proven = self.progress, errors.get("both_error", 1.0) < PROVEN * errors.get("dear_error", 0.0)
        if not (self._price and is_proven and last.network == "corrected") or own.spent < 0.9 * own.runs:
            return own.runs
        # The error is put down to the cheap surrogate as far as that has one, and the rest to the few dear runs.
        cheap, dear = min(own.error, 0.9 * last.error) ** 2, cost - self.cost
        budget = budget if math.isfinite(budget) else 2 * cost

        def square(runs: float) -> float:
            from_dear = (last.error**2 - cheap) * (dear / (budget - self._price * runs)) ** (2 * last.slope)
            return float(from_dear + cheap * (own.runs / runs) ** (2 * own.slope))

        more = (math.floor(math.ceil(factor * self.cost) / self._price + 1e-9) for factor in GROWTH)
        allowed = [one for one in more if one <= RUNS[2] and self._price * one <= min(budget / 2, budget - dear - 2)]
        return min([own.runs, *allowed], key=square)

    def grow_to(self, runs: float, **options: Any) -> None:
        """Bring its study to so many `runs`. `options` are for `learn`."""
        if self.surrogate is not None and runs <= self.progress.runs:
            return
        if isinstance(self._source, Problem):
            self._store = self._store or scratch_folder(self)
            options |= {"budget": runs, "store": self._store}
        try:
            with collected(), trusting(self._store if self._has_run else None):
                study = self._learn(self._source, distributed=False, progress=False, **options)
        except ValueError as error:
            raise type(error)(f"For the cheap model: {getattr(error, 'finding', error)}") from error
        if study.stopped in ("interrupted", "outage"):
            raise (
                KeyboardInterrupt
                if study.stopped == "interrupted"
                else ValueError(f"For the cheap model: {study.message}")
            )
        for note in study.warnings:
            warn(f"For the cheap model: {note}")
        last, self._has_run = study.rounds[-1], True
        self._take(study.surrogate, Progress(runs, study.cost, last.n, last.error, last.slope))
        if self._journal is not None:
            tensors, packed = study.surrogate.pack()
            info = {"key": self.key, "surrogate": packed, "progress": asdict(self.progress)}
            write_container(self._journal.path_of("low"), "study", VERSION, tensors, info)

    def _take(self, surrogate: Surrogate, progress: Progress) -> None:
        dear = self._dear
        require_same_order(
            surrogate, getattr(dear, "input_names", dear.prior.names), dear.output_names, "the dear model"
        )
        self.surrogate = surrogate.to(dear.prior.mean.device).on(*self._meshes.values())
        self.progress = progress


def _other_mesh(cheap: Problem | Samples, dear: Problem | Samples, name: str) -> Meshes | None:
    """The mesh of that `name` of the `dear` model, if the `cheap` one has another."""
    meshes = [getattr(one, name) for one in (cheap, dear)]
    if None in meshes:
        return None
    own, wanted = (digest(pack_meshes({name: mesh})[0]) for mesh in meshes)
    return None if own == wanted else meshes[1]
