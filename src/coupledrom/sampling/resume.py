"""Taking finished runs from a store, once it is known to belong to this model, prior and seed."""

import shutil
from collections.abc import Callable

from torch import Tensor

from coupledrom.sampling.identity import open_store, require_same_model
from coupledrom.sampling.live import LiveDerivatives
from coupledrom.sampling.store import Store, StoreMismatch


def resume(source: LiveDerivatives, draws: tuple[int, str, bool], put: Callable[[Tensor, Tensor], None]) -> Tensor:
    """Pass the stored (rows, y) among the inputs of `source` to `put`, on the first rank. Returns which rows are done.

    `draws` are the seed, the sampling method, and whether the runs are aimed.
    """
    store, problem, x = source.store, source.problem, source.x
    done = x.new_zeros(len(x))
    if store is not None and source.group.rank == 0:
        open_store(store, problem, *draws)
        _require_same_draws(store, *draws[:2])
        if require_same_model(store, problem, source.repeat) is None:
            # Nothing but failures shows a fault of the set-up, which the user may have mended since.
            shutil.rmtree(store.path / "values", ignore_errors=True)
        for chunk in store.chunks("values"):
            if (wanted := chunk["rows"] < len(x)).any():
                put(chunk["rows"][wanted], problem.without_markers(chunk["y"][wanted].to(x)))
                done[chunk["rows"][wanted]] = 1
    return (done if store is None else source.group.sum(done)).cpu() > 0


def _require_same_draws(store: Store, seed: int, method: str) -> None:
    settings = store.manifest()[1]
    for name, value in (("seed", seed), ("method", method)):
        if settings[name] != value:
            raise StoreMismatch(f"The store at {store.path} was made with {name}={settings[name]!r}, not {value!r}.")
