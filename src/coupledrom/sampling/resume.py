"""Taking finished runs from a store, once it is known to belong to this model, prior and seed."""

import shutil
from collections.abc import Callable

import torch
from torch import Tensor

from coupledrom._results import Counts
from coupledrom._warnings import warn
from coupledrom.models.contents import fingerprint
from coupledrom.models.failures import tolerating
from coupledrom.priors import PriorSignature
from coupledrom.sampling.group import Group
from coupledrom.sampling.problem import Problem
from coupledrom.sampling.store import Store, StoreMismatch

# Chunks to run again when the model's code or constants look different.
SUSPICIOUS_RERUNS = 4


def resume(
    store: Store,
    problem: Problem,
    x: Tensor,
    seed: int,
    method: str,
    group: Group,
    put: Callable[[Tensor, Tensor], None],
) -> tuple[Tensor, Counts]:
    """Pass the stored (rows, y) among the draws `x` to `put`, on the first rank.

    Returns:
        Which rows are done, and the work that checking them took.
    """
    done, counts = x.new_zeros(len(x)), Counts()
    if group.rank == 0:
        unchanged = open_store(store, problem, seed, method)
        _require_same_draws(store, seed, method)
        reruns = 1 if unchanged else SUSPICIOUS_RERUNS
        if not any(chunk["y"].flatten(1).isfinite().all(1).any() for chunk in store.chunks("values")):
            # Nothing but failures shows a fault of the set-up, which the user may have mended since.
            shutil.rmtree(store.path / "values", ignore_errors=True)
            unchanged = True
        for chunk in store.chunks("values"):
            if reruns and (ran := chunk["y"].flatten(1).isfinite().all(1)).any():
                # A run that failed, as by a time-out, may well succeed now.
                with tolerating():
                    require_same_outputs(store, problem.evaluate(chunk["x"].to(x))[ran], chunk["y"].to(x)[ran])
                reruns, counts = reruns - 1, counts + Counts(values=len(chunk["x"]))
            wanted = chunk["rows"] < len(x)
            if wanted.any():
                put(chunk["rows"][wanted], chunk["y"][wanted])
                done[chunk["rows"][wanted]] = 1
        if not unchanged:
            warn(
                f"The model's code or constants have changed since the store at {store.path} was begun. Its "
                f"outputs are the same on the {counts.values} stored runs that were repeated, so the store is "
                "used. If the change matters at other inputs, give another folder as the store."
            )
    return group.sum(done).cpu() > 0, counts


def open_store(store: Store, problem: Problem, seed: int, method: str) -> bool:
    """Begin or verify the store. Returns whether the model's fingerprint is the stored one."""
    prior, model = problem.prior, fingerprint(problem.simulator.definition())
    draws = PriorSignature.of(prior, seed, method).draws
    names = {"input_names": prior.names, "output_names": problem.output_names and list(problem.output_names)}
    store.begin(draws, {"seed": seed, "method": method, "model": model, **names})
    store.require_prior(prior)
    return bool(store.manifest()[1]["model"] == model)


def _require_same_draws(store: Store, seed: int, method: str) -> None:
    settings = store.manifest()[1]
    for name, value in (("seed", seed), ("method", method)):
        if settings[name] != value:
            raise StoreMismatch(f"The store at {store.path} was made with {name}={settings[name]!r}, not {value!r}.")


def require_same_outputs(store: Store, now: Tensor, stored: Tensor) -> None:
    """Refuse a model whose outputs are `now` other than those `stored`."""
    if now.shape == stored.shape:
        # The tolerance allows for float32 on another machine. It is relative to the outputs' spread and not to their
        # size, or a large offset would hide a change.
        finite = stored.nan_to_num(0.0, 0.0, 0.0)
        spread = (finite - finite.mean(0)).abs().max() if len(now) > 1 else 1e-3 * finite.abs().max()
        if torch.allclose(now, stored, rtol=1e-12, atol=1e-5 * float(spread), equal_nan=True):
            return
    raise StoreMismatch(f"The model has changed: it no longer gives the outputs stored at {store.path}.")
