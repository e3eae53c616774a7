"""The arguments of `learn` that shape its surrogates."""

import math
from dataclasses import dataclass

from coupledrom.learning.coordinates import Coordinates
from coupledrom.models.contents import fingerprint
from coupledrom.reduction.norm import NormLike
from coupledrom.sampling import Samples
from coupledrom.sampling.transform import TransformLike

STEPS = (1000, 3000)


@dataclass(frozen=True, eq=False)
class Options:
    """They mean what they do in `learn`."""

    tol: float | None
    seed: int
    output_norm: NormLike | None
    output_transform: TransformLike | None
    network: str
    steps: int | None

    @property
    def key(self) -> str:
        """A checksum of those under which errors and surrogates can be compared."""
        return fingerprint((self.output_norm, repr(self.output_transform), self.network))

    def coordinates(self, samples: Samples) -> Coordinates:
        """Those that were asked for."""
        return Coordinates.given(samples, self.output_norm, self.output_transform)

    def steps_for(self, n: int, k: int) -> int:
        """The steps of the long training on n runs with k probes each."""
        usual = 70 * math.sqrt(n * (1 + min(k, 4)))
        # Past a few thousand runs the simulator has taken so long that longer training is worth its time.
        return self.steps or round(min(max(STEPS[0], usual), max(STEPS[1], n)))

    @staticmethod
    def require_variation(samples: Samples) -> None:
        """Refuse outputs that never change."""
        if not (samples.y != samples.y[0]).any():
            raise ValueError(f"The outputs are the same in all {len(samples):,} runs, so there is nothing to learn.")
