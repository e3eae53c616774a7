"""What a study keeps in a sample store, so that it can go on after any interruption.

runs/*.safetensors   x, y, and any directions and gradients, named by their round and purpose
repeats/*            the same for inputs that were run again
study/state          the finished rounds, the log, and the plan of the one under way
study/cost.log       a line of values, JVPs and VJPs for each call of the simulator, written before the call
study/asked          the runs that a `Learner` has handed out
study/low            the surrogate of a cheap model, and as a folder its own store
study/round-N/       the surrogate and the reduction of round N, and the runs that it picked
"""

import contextlib
import shutil
from collections.abc import Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from coupledrom._files import DamagedFile, PathLike, digest, read_container, write_container
from coupledrom._results import Counts
from coupledrom.learning.runs import AIMED, Batch
from coupledrom.sampling import Problem
from coupledrom.sampling.identity import open_store
from coupledrom.sampling.probes import Probes
from coupledrom.sampling.store import Store

VERSION = 3
REPEATS = "repeats"


class Journal:
    """The `store` of a study. It is begun if it is new, and refused if it is for another prior."""

    def __init__(self, store: Store, problem: Problem, seed: int) -> None:
        self.store, self._like, self._packing = store, problem.prior.mean, problem.packing
        open_store(store, problem, seed, "random")
        self._folder = self.store.path / "study"
        self._folder.mkdir(exist_ok=True)

    @staticmethod
    def has_study(path: PathLike | None) -> bool:
        """Whether a study has been begun in the store at `path`."""
        return path is not None and (Path(path) / "study").exists()

    def batches(self, with_samples: bool) -> list[Batch]:
        """The study's runs, and if asked those that `sample` left in the store, as a round before the first."""
        values = list(self.store.chunks("values")) if with_samples else []
        aimed = bool(values) and self.store.is_aimed(torch.cat([chunk["rows"] for chunk in values]))
        chunks = [(-1, "aimed" if aimed else "plain", 0, chunk) for chunk in values]
        for folder in ("runs", REPEATS):
            for path in sorted((self.store.path / folder).glob("[!.]*.safetensors")):
                if (chunk := self.store.read(f"{folder}/{path.name}")) is not None:
                    round, purpose, first, _ = path.name.split("-")
                    chunks.append((int(round), purpose, int(first), chunk))
        batches = []
        for *place, chunk in chunks:
            tensors = {name: tensor.to(self._like) for name, tensor in chunk.items()}
            probes = Probes.of(torch.arange(len(chunk["x"])), tensors)
            batches.append(Batch(*place, tensors["x"], tensors["y"], probes))  # type: ignore[arg-type,call-arg]
        return batches

    def add(self, batch: Batch) -> None:
        """Keep runs that have just finished."""
        folder = REPEATS if batch.purpose == "repeat" else "runs"
        name = f"{folder}/{batch.round:04d}-{batch.purpose}-{batch.first:09d}-{digest({'x': batch.x})[:12]}.safetensors"
        probes = {key: getattr(batch.probes, key) for key in ("directions", "gradients") if batch.probes}
        aimed = batch.x.new_tensor(batch.purpose in AIMED)
        self.store.keep_packing(self._packing, batch.y)
        self.store.write(name, aimed=aimed, x=batch.x, y=batch.y, **probes)

    def drop_runs(self) -> None:
        """Forget the study's runs. Their cost still counts."""
        for folder in (self.store.path / "runs", self.store.path / REPEATS, *self._folder.glob("round-*")):
            shutil.rmtree(folder, ignore_errors=True)

    def keep(self, round: int, name: str, tensors: dict[str, Tensor]) -> None:
        """Write `tensors` as one of the files of a `round`."""
        write_container(self.path_of(name, round), "study", VERSION, tensors, {})

    def kept(self, round: int, name: str) -> dict[str, Tensor] | None:
        """What `keep` wrote, or None if it is missing or damaged."""
        with contextlib.suppress(DamagedFile):
            tensors = read_container(self.path_of(name, round), "study", VERSION)[0]
            return {key: tensor.to(self._like.device) for key, tensor in tensors.items()}
        return None

    def counts(self) -> Counts:
        """All the simulator work that was begun."""
        path = self._folder / "cost.log"
        lines = [line.split() for line in path.read_text("ascii", "replace").splitlines()] if path.exists() else []
        # A line that a crash cut short lacks its closing mark, and its call was never made.
        return sum((Counts(*map(int, words[:3])) for words in lines if words[3:] == [";"]), Counts())

    def note(self, work: Counts) -> None:
        """Add to those counts, or take back what was not done."""
        with (self._folder / "cost.log").open("a") as file:
            file.write("\n" + " ".join(map(str, astuple(work))) + " ;")

    def state(self) -> dict[str, Any] | None:
        """What `save` last wrote, or None if it is missing or damaged."""
        with contextlib.suppress(DamagedFile):
            return read_container(self.path_of("state"), "study", VERSION)[1]
        return None

    def save(self, state: Mapping[str, Any], kept_rounds: set[int] | None = None) -> None:
        """Write the state, and then drop the files of all but any `kept_rounds`."""
        write_container(self.path_of("state"), "study", VERSION, {}, state)
        for folder in self._folder.glob("round-*"):
            if kept_rounds is not None and int(folder.name.removeprefix("round-")) not in kept_rounds:
                shutil.rmtree(folder, ignore_errors=True)

    def path_of(self, name: str, round: int | None = None) -> Path:
        """That of one of the study's files."""
        return self._folder / ("" if round is None else f"round-{round}") / f"{name}.safetensors"
