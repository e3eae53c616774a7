"""The processes that share the work under torchrun."""

import atexit
import os
from dataclasses import astuple, dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from coupledrom._results import Counts

# The seconds that a rank waits for the others. A slow run, or a training in the first process, can take hours.
TIMEOUT_VARIABLE, TIMEOUT = "COUPLEDROM_RANK_TIMEOUT", 7 * 24 * 3600.0


@dataclass(frozen=True)
class Group:
    """This process's place among `size`. With the default, every operation is local."""

    rank: int = 0
    size: int = 1

    @staticmethod
    def join(distributed: bool | None, timeout: float | None = None) -> "Group":
        """The default process group, started here if torchrun launched us and nobody has started it."""
        if distributed is False or not dist.is_available():
            return Group()
        if not dist.is_initialized():
            if not distributed and not dist.is_torchelastic_launched():
                return Group()
            missing = [name for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR") if name not in os.environ]
            if missing:
                raise ValueError(f"distributed=True needs {', '.join(missing)}. Launch with torchrun.")
            if torch.cuda.is_available():
                torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
            backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
            dist.init_process_group(backend, timeout=timedelta(seconds=_seconds(timeout)))
            if backend == "gloo":  # NCCL may wait for the other ranks as it ends, which would hide this one's failure.
                atexit.register(_leave)
        return Group(dist.get_rank(), dist.get_world_size())

    @property
    def local_size(self) -> int:
        """The processes on this machine."""
        return int(os.environ.get("LOCAL_WORLD_SIZE", self.size)) if self.size > 1 else 1

    @property
    def local_rank(self) -> int:
        """This one's place among those."""
        return int(os.environ.get("LOCAL_RANK", self.rank % self.local_size)) if self.size > 1 else 0

    def require_own_device(self, device: torch.device) -> None:
        """Refuse a prior on another rank's GPU, where "cuda" puts it before the ranks have joined."""
        if self.size > 1 and device.type == "cuda" and device.index != torch.cuda.current_device():
            raise ValueError(
                f"Rank {self.rank} has GPU {torch.cuda.current_device()}, but the prior is on {device}. Call "
                "torch.cuda.set_device(int(os.environ['LOCAL_RANK'])) before making the prior and the model."
            )

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over the processes. It may overwrite its argument."""
        if self.size > 1:
            tensor = tensor.contiguous()
            dist.all_reduce(tensor)
        return tensor

    def agree(self, tensor: Tensor) -> Tensor:
        """The first process's `tensor`, since unlike processors round an eigenproblem differently."""
        if self.size > 1:
            tensor = tensor.contiguous()
            dist.broadcast(tensor, 0)
        return tensor

    def gather(self, item: object) -> list:
        """Every process's small `item`."""
        items = [item] * self.size
        if self.size > 1:
            dist.all_gather_object(items, item)
        return items

    def broadcast(self, item: Any) -> Any:
        """The first process's `item`."""
        items = [item]
        if self.size > 1:
            dist.broadcast_object_list(items, 0)
        return items[0]

    def total(self, counts: Counts) -> Counts:
        """The work of all the processes."""
        return Counts(*self.sum(torch.tensor(astuple(counts))).tolist())


def _leave() -> None:
    # A thread of gloo that frees its last tensor while Python shuts down aborts a job that has succeeded.
    if dist.is_initialized():
        dist.destroy_process_group()


def _seconds(timeout: float | None) -> float:
    setting = os.environ.get(TIMEOUT_VARIABLE, TIMEOUT) if timeout is None else timeout
    try:
        if 0 < (seconds := float(setting)) < 1e9:
            return seconds
    except ValueError:
        pass
    raise ValueError(f"The time-out of the ranks must be a number of seconds below 1e9, not {setting!r}.")
