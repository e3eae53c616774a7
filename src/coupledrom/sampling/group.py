"""The processes that share the work under torchrun."""

import os
from dataclasses import astuple, dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from coupledrom._results import Counts


@dataclass(frozen=True)
class Group:
    """This process's place among `size`. With the default, every operation is local."""

    rank: int = 0
    size: int = 1

    @staticmethod
    def join(distributed: bool | None) -> "Group":
        """The default process group, started here if torchrun launched us and nobody has started it."""
        if distributed is False or not dist.is_available():
            return Group()
        if not dist.is_initialized():
            if not distributed and not dist.is_torchelastic_launched():
                return Group()
            missing = [name for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR") if name not in os.environ]
            if missing:
                raise ValueError(f"distributed=True needs {', '.join(missing)}. Launch with torchrun.")
            dist.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo")
        return Group(dist.get_rank(), dist.get_world_size())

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
