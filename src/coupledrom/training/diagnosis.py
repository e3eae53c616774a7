"""What would lower a surrogate's error most, as arguments that the user can pass."""

import torch

from coupledrom.sampling.consistency import label
from coupledrom.surrogate import Shares
from coupledrom.surrogate.families.data import TrainingData

# Validation errors this far above training errors mean that the network has run out of data.
OVERFITTING = 1.5
# A cause with less than this share of the squared error is not worth acting on.
MINOR_SHARE = 0.2


def diagnose(
    data: TrainingData, shares: Shares, error: float, overfitting: float, steps: int
) -> tuple[str, dict[str, int]]:
    """A sentence on what limits the error, and the arguments that it names.

    Args:
        data: The samples and their reduction.
        shares: What the squared error is due to.
        error: The relative validation error.
        overfitting: The validation error inside V over the training error inside V.
        steps: The optimiser's steps so far.
    """
    reduction, n = data.reduction, data.samples.total
    r, s, d, m = reduction.r, reduction.s, reduction.largest_r, len(reduction.V)
    inputs, outputs, fit, whole = shares.inputs, shares.outputs, shares.fit, "its square"
    if reduction.output_goal is not None:
        inside = max(inputs + fit, 1e-300)
        inputs, outputs, fit, whole = inputs / inside, 0.0, fit / inside, "the goal's squared error"
    if reduction.input_goal is not None:
        # Of what lies outside V, a higher s can recover only the response to the goal.
        response = data.poincare * float(reduction.output_spectrum[s:].sum()) / reduction.bounds.variance
        inputs, outputs = 0.0, min(outputs, response / max(error**2, 1e-300))
        if max(outputs, fit) < MINOR_SHARE:
            return "Most of it comes from inputs outside the goal, which are left out on purpose, so you are done.", {}

    free_r = r < d and reduction.input_goal is None
    if outputs >= max(inputs, fit) and s < m:
        # Further outputs are often driven by further inputs, and gain nothing without them.
        ranks = {"r": min(max(r, 2 * s), 2 * r, d) if free_r else r, "s": min(2 * s, m)}
        return _new_ranks(data, f"About {outputs:.0%} of {whole} lies outside the output basis, so raise s", ranks)
    if inputs >= fit and free_r:
        reason = f"About {inputs:.0%} of {whole} comes from inputs left out, so raise r"
        return _new_ranks(data, reason, {"r": min(2 * r, d), "s": s})
    if free_r and not reduction.bounds.available:
        reason = f"It comes from the fit or from inputs left out, so add data, to n={2 * n}, and raise r"
        sentence, remedy = _new_ranks(data, reason, {"r": min(2 * r, d), "s": s})
        return sentence, remedy | {"n": 2 * n}
    return data_or_steps(f"About {fit:.0%} of {whole} comes from the fit, so add", n, overfitting, steps)


def data_or_steps(reason: str, n: int, overfitting: float, steps: int) -> tuple[str, dict[str, int]]:
    """The same where the fit to n samples is the limit. `reason` begins the sentence."""
    if overfitting > OVERFITTING:
        return f"{reason} data: sample n={3 * n}.", {"n": 3 * n}
    return f"{reason} training steps: fit with steps={max(3 * steps, 300)}.", {"steps": max(3 * steps, 300)}


def suggest_transforms(data: TrainingData) -> tuple[str, ...]:
    """A sentence for each transform, of the outputs or of the inputs, that is likely to help."""
    samples, reduction, suggestions = data.samples, data.reduction, []
    low, high = samples.y.flatten(1).aminmax(dim=0)
    spanning = (low > 0) & (high > 100 * low)
    if reduction.log_outputs is not None:
        spanning &= ~reduction.log_outputs.to(spanning.device)
    if spanning.any():
        index, names = int(torch.where(spanning, high / low, 0.0).argmax()), samples.output_names
        setting = "'log'" if (low > 0).all() else f"{{{names[index] if names else index!r}: 'log'}}"
        suggestions.append(
            f"The {label(names, index, 'output')} is positive and spans {float((high / low)[index].log10()):.0f} "
            f"decades, so try output_transform={setting}, which also keeps it positive."
        )
    if not samples.prior.normal and reduction.encoder.knots is None:
        standard = (data.pool.flatten(1) - samples.prior.mean.flatten()) / samples.prior.std
        skewness = (standard**3).mean(0).abs().nan_to_num() * ~samples.prior.discrete
        # The sample skewness of even a symmetric input has a deviation of about sqrt(15 / n).
        if skewness.max() > 1 + 5 * (15 / len(standard)) ** 0.5:
            name = label(samples.input_names, int(skewness.argmax()), "input")
            suggestions.append(f"The prior of {name} is skewed, so try gaussianize=True in the prior.")
    return tuple(suggestions)


def _new_ranks(data: TrainingData, reason: str, ranks: dict[str, int]) -> tuple[str, dict[str, int]]:
    """Both ranks are named, since `tol` would lower the other one to make up for the first. A goal's is not."""
    reduction = data.reduction
    fixed = {"r": reduction.input_goal, "s": reduction.output_goal}
    remedy = {name: rank for name, rank in ranks.items() if fixed[name] is None}
    arguments = " and ".join(f"{name}={rank}" for name, rank in remedy.items())
    return f"{reason}: reduce with {arguments}{'' if reduction.tol is None else ', in place of tol'}.", remedy
