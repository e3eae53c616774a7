"""When the network between the bases joins an operator.

It starts with a scale of 0. Where the map is local, it would only learn by heart what the operator can learn for every
node at once. So it joins when the operator's errors show a global part: they lie in a few directions, and those are the
same on the validation rows as on the training rows.
"""

import torch
from torch.nn.functional import normalize

from coupledrom._arrays import ordinary_mode
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.families.assembly import FIELD_ROWS
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.training.field_batches import Fields

# The errors are global if this many directions, or an eighth of all, hold this share of their square.
DIRECTIONS, SHARE = 6, 0.5
# The shares of the steps at which that is looked at.
LOOKS = (0.25, 0.5)


@ordinary_mode()
def open_if_needed(surrogate: Surrogate, data: TrainingData) -> None:
    """Give the network the scale of what the operator leaves along V, if that is global."""
    if surrogate.network_scale != 0:
        return
    was_training, V = surrogate.training, data.reduction.euclidean_V
    seen, held = (
        torch.cat(list(Fields(data.samples, data.reduction, rows[:FIELD_ROWS]).errors(surrogate.eval())))
        for rows in (data.training_rows, data.validation_rows)
    )
    surrogate.train(was_training)
    if not seen.isfinite().all():
        return
    # An error that all rows share is the optimiser's noise. Each row counts alike, so that no outlier decides.
    units = [normalize(one - seen.median(0).values, eps=1e-300) for one in (seen, held)]
    axes = torch.linalg.svd(units[0] @ V, full_matrices=False).Vh[: min(DIRECTIONS, max(1, len(V) // 8))]
    share = (units[1] @ V @ axes.T).square().sum(1).mean()
    if share > SHARE:
        surrogate.network_scale.fill_(float((seen @ V).square().mean().sqrt()))
