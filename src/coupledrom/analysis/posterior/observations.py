"""What was read at the sensors, once or several times. The shape of y says which, and never its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_indices, as_tensor
from coupledrom._names import by_name, is_mask, labels_of, named_indices
from coupledrom._warnings import warn
from coupledrom.analysis.arguments import Design, NoiseLike, SensorsLike, as_noise, as_sensors
from coupledrom.analysis.posterior.noise import Level, noise_priors


@dataclass(frozen=True)
class Observations:
    """The readings of t distinct outputs.

    Attributes:
        indices: Those outputs, (t,).
        values: The mean of each one's readings, weighted by their precision. It says all that they say of the input.
        noise: The deviation of that mean.
        scatter: For each output, the sum of its readings' squared distances from that mean, in units of their noise.
        repeats: How many readings each has.
        levels: If any noise is unknown, which outputs share one. Then `noise` is only the unit of the gaps.
    """

    indices: Tensor
    values: Tensor
    noise: Tensor
    scatter: Tensor
    repeats: Tensor
    levels: tuple[Level, ...] = ()

    @property
    def unknown(self) -> list[Level]:
        """The levels that have a prior."""
        return [level for level in self.levels if level.prior is not None]

    def factors_for(self, deviations: Tensor) -> Tensor:
        """Those on `noise`, (..., t), under which the `unknown` levels have these `deviations`, (..., k)."""
        factors = deviations.new_ones(*deviations.shape[:-1], len(self.noise))
        for level, deviation in zip(self.unknown, deviations.unbind(-1), strict=True):
            factors[..., level.sensors] = deviation[..., None] / level.unit
        return factors

    def in_units_of(self, deviations: Tensor) -> "Observations":
        """The same readings, where the `unknown` levels have these `deviations` as their units."""
        factors = self.factors_for(deviations)
        levels = tuple(level.scaled(float(factors[level.sensors[0]])) for level in self.levels)
        return replace(self, noise=self.noise * factors, scatter=self.scatter / factors**2, levels=levels)

    def misfit(self, outputs: Tensor) -> Tensor:
        """The gaps, (n, t), between flat `outputs` and the readings, in units of the noise."""
        return (outputs[:, self.indices] - self.values) / self.noise


def read_observations(
    y: ArrayLike,
    noise_std: NoiseLike | Any,
    sensors: SensorsLike | None,
    shape: tuple[int, ...],
    names: Sequence[str] | None,
    like: Tensor,
) -> Observations:
    """The arguments of `infer`, for outputs of `shape` with these `names`."""
    if priors := noise_priors(noise_std):
        return _with_unknown_noise(y, noise_std, priors, sensors, shape, names, like)
    m, labelled = math.prod(shape), labels_of(y) if names else None
    listed = _listed(labelled if sensors is None else sensors, m, names)
    given = as_tensor(by_name(y, names and [names[index] for index in listed.tolist()], "y"), "y", finite=False)
    columns = torch.arange(len(listed)) if labelled or not _is_whole(tuple(given.shape), listed, shape) else listed
    width = len(listed) if columns is not listed else m
    values = given.reshape(-1, width)[:, columns].to(like)
    if values.isinf().any() or values.isnan().all():
        raise ValueError("y must hold at least one observed value, and no infinite one. NaN marks a missing value.")
    if labels_of(noise_std) or len(values) == 1 or (each := as_tensor(noise_std, "noise_std")).ndim < given.ndim:
        noise = as_noise(noise_std, listed, m, names)
    else:
        noise = _noise_by_reading(each, given.shape).reshape(-1, width)[:, columns]
    return _pooled(listed, values, noise.to(like).expand_as(values))


def _with_unknown_noise(
    y: ArrayLike,
    noise_std: Any,
    priors: dict[str | None, Any],
    sensors: SensorsLike | None,
    shape: tuple[int, ...],
    names: Sequence[str] | None,
    like: Tensor,
) -> Observations:
    medians: dict[Any, Any] = {key: np.asarray(prior.median()).item() for key, prior in priors.items()}
    data = read_observations(y, medians.get(None) or dict(noise_std) | medians, sensors, shape, names, like)
    # The keys are matched to the outputs as deviations would be, with a number standing for each level.
    numbers: dict[Any, int] = {key: number for number, key in enumerate(priors, 2)}
    marks = numbers.get(None) or dict.fromkeys(noise_std, 1) | numbers
    level_of, levels = as_noise(marks, data.indices, math.prod(shape), names), []
    for key, number in (*numbers.items(), ("", 1)):
        if len(shared := (level_of == number).nonzero().flatten().to(like.device)):
            prior = priors[key] if number > 1 else None
            levels.append(Level.of(key, prior, shared, float(data.repeats[shared].sum()), like))
    return replace(data, levels=tuple(levels) * any(level.prior is not None for level in levels))


def _listed(sensors: Any, m: int, names: Sequence[str] | None) -> Tensor:
    """The output that each reading is of. One may be listed several times."""
    if sensors is None or is_mask(sensors) or (isinstance(sensors, Design) and not hasattr(sensors, "iloc")):
        return as_sensors(sensors, m, names)
    listed = np.asarray(sensors.cpu() if isinstance(sensors, Tensor) else named_indices(sensors, names, "sensors"))
    if listed.ndim != 1 or listed.dtype.kind not in "iu":
        return as_sensors(sensors, m, names)
    as_indices(np.unique(listed), m, "sensors")
    return torch.from_numpy(listed.astype(np.int64))


def _is_whole(given: tuple[int, ...], listed: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether the last axes of y hold all the outputs, and not the `listed` ones. Any before them hold repeats."""
    t, m = len(listed), math.prod(shape)
    if len(given) == 2 and given[1] == 1 and t > 1 and given[0] in (t, m) and given != shape:
        given = given[:1]  # A column, which cannot be the repeats of several sensors.
    last, is_field = (given or (1,))[-1], len(shape) > 1 and given[-len(shape) :] == shape
    in_order = t == m and torch.equal(listed, torch.arange(m))
    if last == t and not in_order:
        if is_field:
            warn(
                f"y has shape {given}, so it is taken as all the outputs. If it is {given[-2]} readings of the {t} "
                "sensors, pass y[:, None]. If not, pass y.flatten(), which has one meaning."
            )
        elif t == m:
            warn(
                f"y has {m} values, which are taken in the order of sensors. If they are in that of the outputs, leave "
                "sensors out. If not, sort both by output."
            )
    if is_field or last in (t, m):
        return is_field or last != t
    whole = "" if in_order and len(shape) < 2 else f", or all the outputs, of shape {shape}"
    raise ValueError(
        f"y has shape {given}. It must end in an axis of {t} values, one for each sensor{whole}. Repeated readings go "
        "on a first axis."
    )


def _noise_by_reading(noise: Tensor, shape: torch.Size) -> Tensor:
    if noise.ndim != len(shape) or any(size not in (1, own) for size, own in zip(noise.shape, shape, strict=True)):
        raise ValueError(f"noise_std has shape {tuple(noise.shape)}, which does not fit y, of shape {tuple(shape)}.")
    if (noise <= 0).any():
        raise ValueError("noise_std must be above zero.")
    return noise.expand(shape)


def _pooled(listed: Tensor, values: Tensor, noise: Tensor) -> Observations:
    """One value for each distinct output with a reading, from `values` and their `noise`, both (repeats, listed)."""
    seen = ~values.isnan()
    outputs, values, noise = listed.expand_as(seen)[seen.cpu()], values[seen], noise[seen]
    read = torch.tensor(list(dict.fromkeys(listed[seen.any(0).cpu()].tolist())))
    places = torch.zeros(int(read.max()) + 1, dtype=torch.int64).index_put_((read,), torch.arange(len(read)))
    places = places[outputs].to(values.device)

    def sums(terms: Tensor) -> Tensor:
        return terms.new_zeros(len(read)).index_add_(0, places, terms)

    precision = sums(noise**-2)
    means = sums(values * (noise**-2 / precision[places]))
    scatter = sums(((values - means[places]) / noise).square())
    return Observations(read, means, precision.rsqrt(), scatter, sums(torch.ones_like(values)))
