"""Stating an error without an audit, from the runs that the surrogate is built on.

Each run is predicted by a like model that was built without it, bases and kernels included. Leave-one-out errors in
closed form would keep the kernels that all the runs have shaped, and on a few runs those are several times too small.

But picked runs lie where a model is least sure, and runs that are left out leave gaps. So those misses are larger than
the ones that the prior will meet. A Gaussian process says how its variance differs between the two. Each miss is scaled
by that and put at free draws, which then stand in for an audit.
"""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from coupledrom._blocks import evenly_spaced
from coupledrom._results import Counts, Estimate
from coupledrom._warnings import collected
from coupledrom.learning.design import variances_given
from coupledrom.models.packing import Packing
from coupledrom.reduction.fitted import FittedModel
from coupledrom.reduction.uncertainty import student_quantile
from coupledrom.sampling import Samples
from coupledrom.sampling.transform import from_log_scale
from coupledrom.surrogate import FitReport, Surrogate
from coupledrom.surrogate.advice import blind_spot, state_report
from coupledrom.surrogate.auditing import FEWEST_RUNS, Pool, audited
from coupledrom.surrogate.failure_region import failure_caveat
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.training.assessment import HeldOutErrors

CAVEAT = (
    "No run was spared for an audit. Each was predicted before it was learnt, and a kernel model scaled the "
    "misses to the prior. That assumes that the simulator is as smooth between the runs as they suggest."
)
# The free draws that the misses are put at.
DRAWS = 1000
# The deviation of the log of the squared error that no number of runs removes, since the kernel may be wrong.
MODEL_DOUBT = 0.5
# Chance may make the deviation of the predictions this many times that of the runs.
WIDEST = 1.5


@dataclass(frozen=True, eq=False)
class Misses:
    """What was `predicted` for the runs at `x` by a surrogate that had not seen them.

    `errors`, (n, m), are on its own scale. `variances`, (n, 2), are those that two kernels expect there.
    """

    x: Tensor
    predicted: Tensor
    errors: Tensor
    variances: Tensor

    @staticmethod
    def of(surrogate: Surrogate, model: FittedModel, samples: Samples, held: Tensor) -> "Misses":
        """Those of a `surrogate` that has not seen the rows of the mask `held`. `model` has seen all the `samples`."""
        runs, surrogate = samples[held], surrogate.for_evaluation(samples.x.device)
        found = HeldOutErrors.of(surrogate, runs)
        # The stated errors count the interpolation to the points of a `Field` too.
        errors = found.errors if surrogate.physical_norm is None else found.own_errors
        variances = variances_given(model, samples.x[~held], runs.x).T
        return Misses(runs.x, surrogate.physical(runs.x.flatten(1)).view_as(runs.y), errors, variances)

    def __add__(self, other: "Misses") -> "Misses":
        return Misses(*(torch.cat([getattr(part, one.name) for part in (self, other)]) for one in fields(self)))


def state_error(
    surrogate: Surrogate, misses: Misses, model: FittedModel, known: Tensor, data: TrainingData, unseen: float
) -> None:
    """Give `surrogate`, which has learnt the runs at `known`, a report and error bars from `misses`.

    `unseen` is a relative error that it is known to have beside those.
    """
    x, n = data.pool[: surrogate.free_draws(DRAWS, 128)], len(misses.errors)
    variances, rows = variances_given(model, known, x).T, torch.arange(len(x)) % n
    # The fitted kernels may be far too sure, and the neutral one gives no credit for what has been learnt.
    errors = misses.errors[rows] * (variances / misses.variances[rows]).mean(1, keepdim=True).sqrt()
    own = surrogate.on_own_scale(x)
    errors = errors + unseen * (own - own.mean(0)).roll(1, 0)
    pool, y = Pool.at(surrogate, x), from_log_scale(own + errors, surrogate.log_outputs)
    # An output that no run moves, as on a fixed edge, must not vary by the rounding of the predictions.
    real = data.samples.y.flatten(1)
    y = torch.where((real != real[0]).any(0), y, real[0].to(y))

    def report_from(count: int) -> FitReport:
        rows, packing = torch.arange(count), Packing().of(surrogate.output_parts)
        with collected():
            return audited(surrogate, pool, rows, y.new_full((count,), count / len(x)), y[rows], packing, Counts())

    report = report_from(len(x))
    report_from(min(max(n, FEWEST_RUNS), len(x)))  # The error bars must not claim more scores than there are runs.
    # No miss is of this very fit, so it is looked at too. Predictions that spread too widely would also hide an error.
    scale, runs = surrogate.error_scale, data.samples[evenly_spaced(torch.arange(len(data.samples)), 128)]
    predicted = surrogate.on_error_scale(x)
    spread = math.sqrt(scale.norm.squared(predicted - predicted.mean(0)).mean() / data.stated_variance)
    seen = scale.norm.squared(scale.of(runs.y) - surrogate.on_error_scale(runs.x)).median() / data.stated_variance
    least = max(spread - WIDEST, 0.0 if data.has_goal else math.sqrt(seen))
    report = replace(report, error=max(report.error * max(1.0, spread / WIDEST), least))
    mean = Estimate.from_terms(surrogate.norm.squared(misses.errors) * (variances.mean(0) / misses.variances).mean(1))
    deviation = math.hypot(max(mean.stderr / max(mean.value, 1e-300), n**-0.5), MODEL_DOUBT)
    factor = math.exp(student_quantile(0.95, max(n - 1, 1)) * deviation / 2)
    failures = [failure_caveat(data.failed_share)] * (data.failure_region is not None)
    report = replace(
        report,
        error_stderr=report.error * deviation / 2,
        error_upper=factor * report.error,
        goal_error_upper=None if report.goal_error is None else factor * report.goal_error,
        method="cross-validation" if n == len(data.samples) else "validation",
        n=n,
        caveats=(CAVEAT, *blind_spot(len(data.samples)), *failures),
    )
    state_report(surrogate, report)
