"""The result of `learn`."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from coupledrom._files import PathLike, to_json
from coupledrom._names import dataframe
from coupledrom._results import Counts, percent
from coupledrom.io.results import Stored, evidence_of, write_page
from coupledrom.reduction import Reduction
from coupledrom.sampling import Samples
from coupledrom.surrogate import Surrogate

# Whatever a few noisy audits suggest, the error is taken to fall by a power of the cost between these.
SLOPES = (0.1, 2.0)
# A first round, or a few stored runs, cannot show that the error has stopped falling. Their slope is at least this.
FIRST_SLOPE = 0.4


@dataclass(frozen=True)
class Round:
    """One round of a study.

    Attributes:
        cost: That of the study up to its end, in runs.
        error: The relative error of its surrogate, or with an output goal that of the goal.
        error_upper: The one-sided 95% limit on that.
        n: The runs that the surrogate was built from.
        probes: The VJPs that it took at each new run.
        r: The input rank.
        s: The output rank.
        network: The one that won, or "kernel".
        transforms: "gaussianize" and "log", as far as they were used.
        limit: What seemed to limit the error, and so got more of the next round: "values", "products", "ranks" or
            "training".
        slope: The power of the cost by which the error was falling.
    """

    cost: float
    error: float
    error_upper: float
    n: int
    probes: int
    r: int
    s: int
    network: str
    transforms: tuple[str, ...]
    limit: str
    slope: float

    def __str__(self) -> str:
        probes = f", {self.probes} VJP{'s' * (self.probes > 1)} a new run" * bool(self.probes)
        model = ", ".join([self.network, *self.transforms])
        errors = f"error {percent(self.error)}, at most {percent(self.error_upper)}"
        cost = f"Cost {self.cost:,.0f}" if self.cost else "Stored runs"
        return f"{cost}: {errors} ({self.n:,} runs{probes}, r={self.r}, s={self.s}, {model})"


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The best surrogate that `learn` found, and how it got there. Printing it gives a summary.

    Attributes:
        surrogate: Its `report` is that of its audit, or for stored runs that of rows it was built without.
        reduction: Its bases and their bounds.
        samples: All the runs, with the VJPs that were paid for. Those that were aimed are marked,
            and the analyses leave them out.
        cost: The simulator's work in runs, checks and audits included. 0 for stored runs.
        counts: The same, as values and products.
        met: Whether the 95% limit on the error is within `tol`. False if there was none.
        stopped: Why it ended: "tol", "budget", "stalled", "noise", "time", "interrupted", "outage", or "stored" for
            stored runs. That of a `Learner` is "waiting" until then.
        message: That, and what more would cost, in a few sentences.
        rounds: The error against the cost.
        tol: The one that was asked for, or None.
        warnings: Those that it gave.
    """

    surrogate: Surrogate
    reduction: Reduction
    samples: Samples
    cost: float
    counts: Counts
    met: bool
    stopped: str
    message: str
    rounds: tuple[Round, ...] = field(default=())
    tol: float | None = None
    warnings: tuple[str, ...] = ()
    # The audit's runs, or stored ones, and what was predicted for them before the surrogate took them in.
    held_out: tuple[Samples, Tensor] | None = None

    def __repr__(self) -> str:
        comparison = self.surrogate.report.comparison if self.surrogate.report else ""
        return "\n".join(filter(None, [*map(str, self.rounds), str(self.reduction), comparison, self.message]))

    def forecast(self, error: float) -> float:
        """Roughly the total cost at which `error` would be reached. For stored runs, the number of runs."""
        return cost_for(self.rounds, error)

    def _without_model(self) -> "Study":
        """The same, whose runs do not hold the simulator. It can be sent to another process."""
        assert self.held_out is not None
        held_out = self.held_out[0].without_model(), self.held_out[1]
        return replace(self, samples=self.samples.without_model(), held_out=held_out)

    def to_dataframe(self) -> Any:
        """The rounds as a pandas DataFrame."""
        return dataframe([asdict(one) for one in self.rounds])

    def write_report(self, path: PathLike) -> Path:
        """Write the report as one HTML file."""
        metrics = json.loads(to_json(metrics_for(self))) | {"warnings": list(self.warnings)}
        return write_page(Path(path), Path(path).stem, self.reduction, self.surrogate, evidence_for(self), metrics)


def metrics_for(study: Study) -> dict[str, Any]:
    """What the metrics file and the page say of it."""
    about = {name: getattr(study, name) for name in ("tol", "cost", "met", "stopped", "message")}
    return {
        "counts": {"The study": asdict(study.counts)} if study.cost else {},
        "study": about | {"rounds": [asdict(one) for one in study.rounds]},
    }


def evidence_for(study: Study) -> Stored:
    """The runs that its page shows."""
    assert study.held_out is not None
    return evidence_of(study.samples, *study.held_out, study.surrogate, study.reduction, None)


def cost_for(rounds: Sequence[Round], error: float) -> float:
    """The cost at which the error would be `error`, if it went on falling as it has."""
    last = rounds[-1]
    growth = math.log(max(last.error, 1e-300) / error) / min(max(last.slope, SLOPES[0]), SLOPES[1])
    return (last.cost or last.n) * math.exp(min(growth, 100))
