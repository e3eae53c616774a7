"""The sets of inputs that Sobol' indices are for."""

import torch
from torch import Tensor

from coupledrom._arrays import as_indices
from coupledrom.analysis.arguments import GroupsLike, as_groups
from coupledrom.priors import Joint, Prior


def sets_of(groups: GroupsLike | None, prior: Prior, names: tuple[str, ...] | None) -> "Groups":
    """The `groups`, or the parts of the `prior`, once each is known to be independent of the other inputs."""
    require_independent(prior)
    if not isinstance(prior, Joint):
        return Groups(groups, prior.dim, names)
    if groups is None:
        # Correlated scalars form one group, unless that is only the chance correlation of stored runs.
        together = {name: parts for parts in prior.dependent * (not prior.is_fitted) for name in parts}
        groups = {" + ".join(parts): parts for parts in (together.get(name, [name]) for name in prior.parts.slices)}
    sets = Groups(groups, prior.dim, names)
    for parts in prior.dependent:
        entries = as_indices(parts, prior.dim, "groups", prior.names)
        if any(0 < sets.mask(index)[entries].sum() < len(entries) for index in range(sets.count)):
            raise ValueError(
                f"Sobol' indices need independent groups, so the entries of {' and '.join(map(repr, parts))} must all "
                "be in one. Give groups, and for stored runs the prior that they were drawn from."
            )
    return sets


def require_independent(prior: Prior) -> None:
    """Refuse correlated inputs, unless they are parts, which may form groups."""
    if isinstance(prior, Joint):
        return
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
