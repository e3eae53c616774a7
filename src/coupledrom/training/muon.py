"""Muon for weight matrices and Adam for the rest, as one optimiser.

Muon replaces a matrix's momentum by the nearest orthogonal matrix, so weak directions learn as fast as strong
ones. `torch.optim.Muon` takes matrices alone and works in bfloat16, which most CPUs only emulate.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

MOMENTUM = 0.95
ADAM_BETAS = (0.9, 0.99)
# Each Newton-Schulz step maps a singular value t to a t + b t^3 + c t^5. Together, these three take [0.01, 1] to
# within 0.3 of 1. Each is the minimax polynomial for the range that the one before leaves.
NEWTON_SCHULZ = ((8.0172, -22.941, 16.6113), (3.6119, -2.6521, 0.5123), (2.661, -1.9451, 0.4357))
# Matrices with both sides up to SMALL share a batch. Those with a side up to THIN, as an operator has, get their own.
SMALL, THIN = 64, 16
# A first gradient under this share of the largest parameter's is taken to be rounding.
ROUNDING = 1e-5


class Muon(torch.optim.Optimizer):
    """`lr` is on Adam's scale for both kinds of parameter. Only matrices decay.

    With `stacked`, a parameter with three axes is a stack of matrices, as in the built-in networks. Those in
    `foreign` are of a user's module, whose axes may mean anything, and so are left to Adam.
    """

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float,
        vector_lr: float,
        weight_decay: float,
        stacked: bool = False,
        foreign: Iterable[Tensor] = (),
    ) -> None:
        trained = [parameter for parameter in parameters if parameter.requires_grad]
        left = set(map(id, foreign))
        is_matrix = [one.ndim == 2 + stacked and min(one.shape[-2:]) > 1 and id(one) not in left for one in trained]
        matrices = [parameter for parameter, chosen in zip(trained, is_matrix, strict=True) if chosen]
        rest = [parameter for parameter, chosen in zip(trained, is_matrix, strict=True) if not chosen]
        groups = [
            {"params": matrices, "orthogonal": True, "lr": lr},
            {"params": rest, "orthogonal": False, "lr": vector_lr},
        ]
        super().__init__([group for group in groups if group["params"]], {"weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        if not self.state:
            self._drop_rounding()
        for group in self.param_groups:
            active = [parameter for parameter in group["params"] if parameter.grad is not None]
            if active:
                (self._orthogonal_step if group["orthogonal"] else self._adam_step)(active, group)
        return loss

    def _drop_rounding(self) -> None:
        """At the mean or the linear fit, where training starts, some gradients are rounding. They get no step."""
        gradients = [one.grad for group in self.param_groups for one in group["params"] if one.grad is not None]
        sizes = [float(gradient.norm()) for gradient in gradients]
        for gradient, size in zip(gradients, sizes, strict=True):
            if size < ROUNDING * max(sizes):
                gradient.zero_()

    def _orthogonal_step(self, parameters: list[Any], group: dict[str, Any]) -> None:
        momenta, gradients = self._moments(parameters, "momentum"), [parameter.grad for parameter in parameters]
        torch._foreach_lerp_(momenta, gradients, 1 - MOMENTUM)
        updates = _all_orthogonalised(torch._foreach_lerp(gradients, momenta, MOMENTUM))
        torch._foreach_mul_(parameters, 1 - group["lr"] * group["weight_decay"])
        for parameter, update in zip(parameters, updates, strict=True):
            parameter.add_(update, alpha=-group["lr"] * 0.2 * math.sqrt(max(parameter.shape[-2:])))

    def _adam_step(self, parameters: list[Any], group: dict[str, Any]) -> None:
        group["step"] = step = group.get("step", 0) + 1
        gradients = [_real(parameter.grad) for parameter in parameters]
        first, second = self._moments(parameters, "first"), self._moments(parameters, "second")
        torch._foreach_lerp_(first, gradients, 1 - ADAM_BETAS[0])
        torch._foreach_lerp_(second, torch._foreach_mul(gradients, gradients), 1 - ADAM_BETAS[1])
        size = group["lr"] * math.sqrt(1 - ADAM_BETAS[1] ** step) / (1 - ADAM_BETAS[0] ** step)
        roots = torch._foreach_add(torch._foreach_sqrt(second), 1e-9)
        torch._foreach_addcdiv_(list(map(_real, parameters)), first, roots, -size)

    def _moments(self, parameters: list[Tensor], name: str) -> list[Tensor]:
        for parameter in parameters:
            if name not in self.state[parameter]:
                self.state[parameter][name] = torch.zeros_like(_real(parameter))
        return [self.state[parameter][name] for parameter in parameters]


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _all_orthogonalised(stacks: Sequence[Tensor]) -> list[Tensor]:
    """Each matrix of each of the `stacks`, in as few batched products as are worth it."""
    batches, results = defaultdict[Any, list[int]](list), list(stacks)
    tall = [stack.shape[-2] > stack.shape[-1] for stack in stacks]
    wide = [(stack.mT if flip else stack) for stack, flip in zip(stacks, tall, strict=True)]
    for index, (rows, columns) in enumerate(one.shape[-2:] for one in wide):
        # On small matrices the calls cost more than the arithmetic, so they are padded with zeros to share them.
        batches[(rows, columns) if columns > SMALL else "thin" if rows <= THIN else "small"].append(index)
    for indices in batches.values():
        alike = [wide[index].reshape(-1, *wide[index].shape[-2:]) for index in indices]
        rows, columns = (max(one.shape[axis] for one in alike) for axis in (1, 2))
        padded = torch.cat([pad(one, (0, columns - one.shape[2], 0, rows - one.shape[1])) for one in alike])
        orthogonal = _orthogonalised(padded)
        for index, one, done in zip(indices, alike, orthogonal.split(list(map(len, alike))), strict=True):
            done = done[:, : one.shape[1], : one.shape[2]].reshape(wide[index].shape)
            results[index] = done.mT if tall[index] else done
    return results


def _orthogonalised(wide: Tensor) -> Tensor:
    x = wide / (torch.linalg.matrix_norm(wide, keepdim=True) + 1e-20)
    for a, b, c in NEWTON_SCHULZ:
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
