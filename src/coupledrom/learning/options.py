"""The arguments of `learn` that shape its surrogates."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import nn

from coupledrom._arrays import as_choice, as_count, as_positive
from coupledrom._files import digest
from coupledrom._parts import level_count
from coupledrom._random import derived_seed
from coupledrom.learning.coordinates import Coordinates
from coupledrom.learning.fidelity import LowFidelity
from coupledrom.models.contents import fingerprint
from coupledrom.reduction import GoalLike
from coupledrom.reduction.driver import METHODS, checked_ranks
from coupledrom.reduction.norm import NormLike
from coupledrom.sampling import Problem, Samples
from coupledrom.sampling.transform import TransformLike
from coupledrom.surrogate import FieldNetwork, Surrogate
from coupledrom.surrogate.corrected import CorrectedSurrogate
from coupledrom.surrogate.families import named
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.families.own import require_shape
from coupledrom.surrogate.model import MovedSurrogate
from coupledrom.surrogate.statements import require_same_order
from coupledrom.training.trainings import Trainings


@dataclass(frozen=True, eq=False)
class Options:
    """They mean what they do in `learn`."""

    tol: float | None
    seed: int
    output_norm: NormLike | None = None
    output_transform: TransformLike | None = None
    network: str | nn.Module = "auto"
    steps: int | None = None
    r: int | None = None
    s: int | None = None
    method: str = "auto"
    output_goal: GoalLike | None = None
    start: Surrogate | None = None
    failure_marker: float | list[float] | None = None
    low_fidelity: LowFidelity | None = None

    def checked(self, source: Problem | Samples) -> "Options":
        """The same as plain values, once all is known to be right that can be without a run."""
        r, s, start, prior = self.r, self.s, self.start, source.prior
        as_choice(self.method, METHODS, "method")
        if start is not None:
            if not isinstance(start, Surrogate) or isinstance(start, MovedSurrogate):
                raise ValueError("start must be a surrogate or its file, and not one from on(...).")
            if self.low_fidelity is not None or isinstance(start, CorrectedSurrogate):
                raise ValueError("start does not go with two fidelities. To go on with those, use the study's store.")
            if math.prod(start.input_shape) != prior.dim:
                raise ValueError(f"start takes inputs of shape {start.input_shape}, but there are {prior.dim} inputs.")
            require_same_order(start, getattr(source, "input_names", prior.names), source.output_names, "the new runs")
            start = start.for_evaluation(prior.mean.device)
            if not any(family.continues(start) for family in self._allowed):
                raise ValueError("start is of another kind than network asks for. Leave network out.")
            if start.is_low_rank and not any(family.continues(start) for family in named("auto")):
                r, s = r or len(start.linear) - level_count(start.input_parts), s or len(start.intercept)
        is_reduced = isinstance(self.network, nn.Module) and not isinstance(self.network, FieldNetwork)
        if is_reduced and (r is None or (s is None and self.output_goal is None)):
            raise ValueError("Your own network maps (n, r) to (n, s), so give r and s too.")
        if is_reduced and r and s:
            require_shape(copy.deepcopy(self.network).float(), torch.zeros(r + level_count(prior.parts), s))  # type: ignore[union-attr]
        _, real = self._allowed, int((~prior.discrete).sum())
        return replace(
            self,
            tol=None if self.tol is None else as_positive(self.tol, "tol"),
            seed=as_count(self.seed, "seed", least=0),
            steps=None if self.steps is None else as_count(self.steps, "steps"),
            r=None if r is None else as_count(r, f"With {real} inputs, r", most=real),
            s=None if s is None else as_count(s, "s"),
            start=start,
            failure_marker=getattr(source, "failure_marker", None),
        )

    @property
    def key(self) -> str:
        """A checksum of those under which errors and surrogates can be compared."""
        # These are left out at their defaults, so that a study of release 0.2.0 keeps its rounds.
        later = self.r, self.s, None if self.method == "auto" else self.method, self.output_goal, self._start_digest
        later_part: list[Any] = [later] * any(one is not None for one in later)
        later_part += [[self.failure_marker]] * (self.failure_marker is not None)
        later_part += [] if self.low_fidelity is None else [{"low": self.low_fidelity.key}]
        network = self.network if isinstance(self.network, str) else repr(self.network)
        return fingerprint((self.output_norm, repr(self.output_transform), network, *later_part))

    @property
    def draw_seed(self) -> int:
        """That of the runs. They must not be those that `start` has seen."""
        return self.seed if self.start is None else derived_seed(self.seed, f"after {self._start_digest}")

    @property
    def own_network(self) -> nn.Module | None:
        """The user's own module, whose class a stored surrogate may need."""
        return getattr(self._allowed[-1], "module", None)

    def grow_cheap_study(self, runs: float, trainings: Trainings) -> None:
        """Bring that of the `low_fidelity` to so many `runs`. It gets the options that cannot depend on a mesh."""
        assert self.low_fidelity is not None
        given: dict[str, Any] = {"output_norm": self.output_norm, "output_transform": self.output_transform}
        given = {name: one for name, one in given.items() if isinstance(one, str)}
        given |= {"r": self.r, "s": self.s} if self.own_network is not None else {}
        left = trainings.seconds_left()
        given |= {
            "max_time": max(left / 2, 1e-3) if math.isfinite(left) else None,
            "trainer_options": trainings.hardware,
        }
        self.low_fidelity.grow_to(
            runs, seed=derived_seed(self.seed, "cheap"), network=self.network, steps=self.steps, **given
        )

    def require_outputs_fit(self, samples: Samples) -> None:
        """Refuse what does not suit the outputs, as soon as some are known."""
        if self.start is not None and len(self.start.basis) != samples.output_dim:
            raise ValueError(f"start has {len(self.start.basis)} outputs, but the runs have {samples.output_dim}.")
        if self.start is not None and self.start.output_parts != samples.output_parts:
            raise ValueError(
                f"start has the outputs {self.start.output_parts}, on other nodes or parts than these runs."
            )
        if self.network != "auto":
            self._allowed[0].require_fit(samples)
        given = Coordinates.given(samples, None, self.output_transform, self.output_goal)
        checked_ranks(self.r, self.s, given.operator(samples, self.seed))

    def families(self, data: TrainingData) -> list[Family]:
        """Those that compete on `data`."""
        if self.network != "auto":
            return self._allowed
        ranks = self.r is not None or self.s is not None
        suited = [one for one in self._allowed if one.suits(data) and (one.is_low_rank or not ranks)]
        return [one for one in self._allowed if one in suited or (self.start and one.continues(self.start))]

    @cached_property
    def _allowed(self) -> list[Family]:
        families, start = named(self.network), self.start
        if start is None or self.network != "auto" or any(family.continues(start) for family in families):
            return families
        return [*families, *named(copy.deepcopy(start.regressor).requires_grad_(True))]

    @cached_property
    def _start_digest(self) -> str | None:
        return None if self.start is None else digest(self.start.state_dict())
