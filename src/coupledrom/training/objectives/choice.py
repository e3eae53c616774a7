"""The objective that suits a surrogate."""

from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.corrected import CorrectedSurrogate
from coupledrom.surrogate.decoded import DecodedSurrogate
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.training.objectives.between_bases import BetweenBases
from coupledrom.training.objectives.contract import Objective
from coupledrom.training.objectives.corrected import CorrectedFields
from coupledrom.training.objectives.decoded import DecodedFields
from coupledrom.training.objectives.whole_fields import WholeFields


def objective_class(surrogate: Surrogate) -> type[Objective]:
    """The one that suits it."""
    if isinstance(surrogate, CorrectedSurrogate):
        return CorrectedFields
    if isinstance(surrogate, DecodedSurrogate):
        return DecodedFields
    return BetweenBases if surrogate.is_low_rank else WholeFields


def objective_of(surrogate: Surrogate, data: TrainingData) -> Objective:
    """That on `data`."""
    return objective_class(surrogate)(surrogate, data)
