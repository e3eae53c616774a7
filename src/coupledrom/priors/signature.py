"""Is this the same prior? Two are the same if a seed gives the same draws from both.

That compares every marginal and the root of the covariance, and takes only a few numbers an input to store.
"""

from dataclasses import dataclass

from torch import Tensor

from coupledrom.priors.base import Prior

DRAWS = 2


@dataclass(frozen=True, eq=False)
class PriorSignature:
    """The first `draws` of a prior for `seed` and `method`, known to the share `resolution` of their spread."""

    draws: Tensor
    seed: int = 0
    method: str = "random"
    resolution: float = 1e-7

    @staticmethod
    def of(prior: Prior, seed: int = 0, method: str = "random") -> "PriorSignature":
        """That of `prior`."""
        return PriorSignature(prior.draws(DRAWS, seed, method), seed, method)

    def matches(self, prior: Prior) -> bool:
        """Whether `prior` gives the same draws, as far as different machines can."""
        if self.draws[0].numel() != prior.dim:
            return False
        found = prior.draws(len(self.draws), self.seed, self.method).flatten(1)
        gap = (found - self.draws.flatten(1).to(found)).abs()
        return bool((gap <= self.resolution * prior.std + 1e-14 * found.abs()).all())
