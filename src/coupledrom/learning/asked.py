"""The runs that a `Learner` has handed out, by their ids."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coupledrom._files import DamagedFile, read_container, write_container
from coupledrom._names import dataframe, key
from coupledrom._parts import table_columns
from coupledrom.learning.journal import VERSION, Journal
from coupledrom.learning.runs import Wave
from coupledrom.priors import Prior


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs to make.

    Attributes:
        ids: A number for each, (n,), by which its result is told.
        x: Their inputs, (n, *input shape). Under a `Joint` they are a dict, with labels for a `Choice`.
    """

    ids: np.ndarray
    x: Any
    _columns: dict[str, Any]

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Runs(ids={self.ids.tolist()})"

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the column "id", and one for each input."""
        return dataframe(self._columns)


def id_column(prior: Prior) -> str:
    """The name of the column of ids, which no input has."""
    return "run id" if "id" in map(key, prior.names or ()) else "id"


@dataclass(eq=False)
class Run:
    """One that has been asked for: the `row` of the order for `purpose` in `round`."""

    round: int
    purpose: str
    row: int
    x: Tensor
    is_skipped: bool = False


class Asked(dict[int, Run]):
    """All those of the study in `journal`."""

    def __init__(self, journal: Journal, prior: Prior) -> None:
        super().__init__()
        self._path, self._prior = journal.path_of("asked"), prior
        if self._path.exists():
            try:
                tensors, info = read_container(self._path, "study", VERSION)
            except DamagedFile as error:
                raise ValueError(
                    f"{error} If you have no copy, delete it and ask again. The results that were told are safe. Tell "
                    "any others with their inputs and without ids, since the ids may then differ."
                ) from None
            for (number, *place, is_skipped), x in zip(info["runs"], tensors["x"].to(prior.mean), strict=True):
                self[number] = Run(*place, x, is_skipped)  # type: ignore[call-arg]

    def add(self, wave: Wave, after: int) -> None:
        """Give the runs of `wave` ids, which come `after` that one too."""
        for number, (order, row) in enumerate(wave.places, max(after, *self, 0) + 1):
            self[number] = Run(order.round, order.purpose, row, order.x[row])
        self.save()

    def save(self) -> None:
        """Write them."""
        runs = [[number, run.round, run.purpose, run.row, run.is_skipped] for number, run in self.items()]
        write_container(
            self._path, "study", VERSION, {"x": torch.stack([run.x for run in self.values()])}, {"runs": runs}
        )

    def runs(self, ids: Iterable[int]) -> Runs:
        """Some of them, as the user gets them."""
        numbers, prior = np.array(list(ids), dtype=np.int64), self._prior
        x = torch.stack([self[number].x for number in numbers.tolist()])
        columns = {id_column(prior): numbers} | table_columns(x, prior.names, "x", prior.parts)
        return Runs(numbers, x if prior.parts is None else prior.parts.unpack(x), columns)
