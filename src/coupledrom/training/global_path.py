"""When the network between the bases joins an operator.

It starts with a scale of 0. Where the map is local, it would only learn by heart what the operator can learn for every
node at once. So it joins when the operator's errors have a global part: one that a quick kernel model can predict from
the reduced inputs.
"""

import torch

from coupledrom._arrays import ordinary_mode
from coupledrom._blocks import evenly_spaced
from coupledrom.kernels.mixture import FEWEST_ROWS, Mixture
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.families.dense import Gated
from coupledrom.training.field_batches import Fields

# The share of the squared error that must be predictable.
GLOBAL_SHARE = 1 / 3
# The shares of the steps at which that is looked at. Early in a short training, any operator's errors would pass.
LOOKS, FEWEST_STEPS = (0.25, 0.5), 250


@ordinary_mode()
def open_if_needed(surrogate: Surrogate, data: TrainingData) -> None:
    """Give the network the scale of what the operator leaves along V, if that is global."""
    samples, rows, was_training = data.samples, data.training_rows, surrogate.training
    rows = evenly_spaced(samples.first_occurrences[rows].unique(), surrogate.free_draws(400, 64))
    if surrogate.network_scale != 0 or len(rows) < FEWEST_ROWS:
        return
    errors = torch.cat(list(Fields(samples, data.reduction, rows).errors(surrogate.eval())))
    surrogate.train(was_training)
    # An error that all rows share is the optimiser's noise.
    errors = errors - errors.mean(0)
    if not (errors.isfinite().all() and errors.any()):
        return
    along = errors @ data.reduction.euclidean_V
    inputs = data.reduction.encode(samples.x[rows]) * surrogate.feature_scale.to(along.device) / Gated.input_size
    left = Mixture.fit(inputs, along, data.seed, quick=True).left_out_errors
    if along.square().sum() - left.square().sum() > GLOBAL_SHARE * errors.square().sum():
        surrogate.network_scale.fill_(float(along.square().mean().sqrt()))
