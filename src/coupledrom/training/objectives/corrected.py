"""How a corrected cheap model is judged. It is solved for, and never trained."""

from coupledrom._blocks import evenly_spaced
from coupledrom.sampling.transform import to_log_scale
from coupledrom.training.objectives.whole_fields import WholeFields


class CorrectedFields(WholeFields):
    """That of a `CorrectedSurrogate`."""

    def mean_squares(self, validation: bool = True) -> tuple[float, float]:
        data, surrogate = self.data, self.surrogate
        runs = data.samples[data.validation_rows if validation else evenly_spaced(data.training_rows, 128)]
        errors = to_log_scale(runs.y.flatten(1), surrogate.log_outputs) - surrogate.on_own_scale(runs.x)
        return float(surrogate.norm.squared(errors).mean()), 0.0
