"""The sets of inputs that Sobol' indices are for."""

import torch
from torch import Tensor

from coupledrom.analysis.arguments import GroupsLike, as_groups
from coupledrom.priors import Prior


def require_independent(prior: Prior) -> None:
    """Refuse correlated inputs."""
    if not prior.independent and not prior.certified:
        raise ValueError(
            "Sobol' indices need independent inputs. No prior was given, and the Gaussian that was fitted to the runs "
            "has their chance correlations. Pass the prior that they were drawn from."
        )
    if not prior.independent:
        raise ValueError(
            "Sobol' indices need independent inputs, and this prior's are correlated: the variance does not split "
            "among them. Give an independent prior, or make the model's inputs the whitened coordinates."
        )


class Groups:
    """Sets of inputs, with their `names`. Without `groups`, each input is a set."""

    def __init__(self, groups: GroupsLike | None, d: int, input_names: tuple[str, ...] | None) -> None:
        self.members: list[Tensor] | None
        self.members, names = (None, input_names) if groups is None else as_groups(groups, d, input_names)
        self._d, self.count = d, d if self.members is None else len(self.members)
        self.names = names or tuple(map(str, range(self.count)))

    def sum(self, by_input: Tensor) -> Tensor:
        """The sum over each set, along the last axis."""
        if self.members is None:
            return by_input
        return torch.stack([by_input[..., group].sum(-1) for group in self.members], -1)

    def mask(self, index: int) -> Tensor:
        """The inputs of one set."""
        mask = torch.zeros(self._d, dtype=torch.bool)
        mask[index if self.members is None else self.members[index]] = True
        return mask
