"""Jacobian products from one autograd tape. Rows are independent, so one backward pass serves them all."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd import forward_ad

from coupledrom._blocks import CACHE, block_size
from coupledrom._results import Counts
from coupledrom._warnings import ignoring
from coupledrom.models.base import Linearization
from coupledrom.models.calling import Caller
from coupledrom.models.meter import charge
from coupledrom.models.stacking import unbinding_stacks


@dataclass(frozen=True)
class Route:
    """One way to a product.

    Attributes:
        mode: "reverse", "double backward" or "forward".
        batched: Whether many directions go through one pass.
        copying: Whether the tape copies what it saves, which code that works in place needs.
    """

    mode: str
    batched: bool
    copying: bool = False

    def __str__(self) -> str:
        name = self.mode if self.mode == "double backward" else f"{self.mode} mode"
        notes = ["batched" if self.batched else "looped", *["copying saved tensors"] * self.copying]
        return f"{name} ({', '.join(notes)})"


@dataclass(frozen=True)
class Size:
    """The `entries` that a tape saves for one row, the mean `width` of the tensors that hold them, and max(d, m)."""

    entries: float
    width: float
    widest_end: int


class Tape(Linearization):
    """`function` recorded at `x`. Its `size` is measured on the way, unless it is given.

    Attributes:
        checked: Whether its routes are known to be right.
        reaches_input: Whether autograd sees the output depend on anything.
    """

    has_vjp = checked = True

    def __init__(self, function: Caller, x: Tensor, vjp: Route, jvp: Route | None, size: Size | None = None) -> None:
        self._function, self._vjp_route, self._jvp_route, self.has_jvp = function, vjp, jvp, jvp is not None
        self._transposed: tuple[Tensor, Tensor] | None = None
        self._watched = size is None or vjp.copying
        with self._recording() as saved:
            self._input = x.clone().requires_grad_()
            self._output = function(self._input)
        ends, self.reaches_input = (x[0].numel(), self._output[0].numel()), self._output.requires_grad
        entries = sum(saved) / len(x) + sum(ends)
        self.size = size or Size(entries, max(1.0, entries / (len(saved) + 2)), max(ends))
        # A double backward adds a second tape, and the gradients along it.
        nbytes = int(8 * len(x) * self.size.entries * (4 if self.has_jvp else 1.5))
        super().__init__(self._input.detach(), self._output.detach(), runs=len(x), nbytes=nbytes)

    def adopt(self, vjp: Route, jvp: Route | None) -> bool:
        """Take products by these routes from now on, if the tape was recorded as they need."""
        if vjp.copying != self._vjp_route.copying:
            return False
        self._vjp_route, self._jvp_route, self.has_jvp, self.checked = vjp, jvp, jvp is not None, True
        return True

    def _adjoints(self, v: Tensor) -> Tensor:
        doubled = self._jvp_route is not None and self._jvp_route.mode == "double backward"
        if doubled and self._transposed is None and v.shape[1] == 1:
            # A single probe is usually followed by a JVP, which can then start from this very product.
            return self._transpose(v.reshape(self._output.shape)).reshape(len(v), 1, -1)
        return self._backward(self._output, self._input, v, self._vjp_route)

    def _tangents(self, u: Tensor) -> Tensor:
        assert self._jvp_route is not None
        if self._jvp_route.mode == "forward":
            return torch.stack([self._forward(direction) for direction in u.unbind(1)], 1)
        if self._transposed is None:
            self.counts += charge(Counts(vjps=len(self.x)))
            self._transpose(torch.zeros_like(self._output))
        assert self._transposed is not None
        return self._backward(*self._transposed, u, self._jvp_route)

    def _transpose(self, w: Tensor) -> Tensor:
        """J^T w, on a tape of its own. It is linear in w, so the backward pass of that tape applies J."""
        with self._recording(), unbinding_stacks(self._output):
            weight = w.detach().clone().requires_grad_()
            (gradient,) = torch.autograd.grad(self._output, self._input, weight, create_graph=True)
        self._transposed = gradient, weight
        return gradient.detach().clone()

    def _backward(self, output: Tensor, leaf: Tensor, directions: Tensor, route: Route) -> Tensor:
        n, k, _ = directions.shape
        widest = max(output.numel(), leaf.numel())
        step = min(block_size(widest), block_size(n * self.size.width, CACHE))
        seeds = directions.transpose(0, 1).reshape(k, *output.shape)

        def pull(seed: Tensor) -> Tensor:
            return torch.autograd.grad(output, leaf, seed, retain_graph=True)[0]

        # An adjoint solve or a checkpoint calls the user's modules again, so they stay in eval mode. vmap warns when
        # it falls back to a loop, which is no slower than a loop here.
        with torch.inference_mode(False), self._function.eval_mode(), ignoring("There is a performance drop"):
            if route.batched and k > 1:
                parts = [torch.vmap(pull)(block) for block in seeds.tensor_split(-(-k // step))]
            else:
                parts = [pull(seed)[None] for seed in seeds]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).reshape(k, n, -1).transpose(0, 1)

    def _forward(self, direction: Tensor) -> Tensor:
        point = self._input.detach()
        with torch.inference_mode(False), torch.no_grad(), forward_ad.dual_level():
            dual = forward_ad.make_dual(point, direction.reshape(point.shape).clone())
            tangent = forward_ad.unpack_dual(self._function(dual)).tangent
        if tangent is None:
            raise RuntimeError("forward mode gave no tangent")
        return tangent.reshape(len(point), -1)

    @contextmanager
    def _recording(self) -> Iterator[list[int]]:
        sizes, copying = list[int](), self._vjp_route.copying

        def pack(tensor: Tensor) -> tuple[Tensor, int]:
            sizes.append(tensor.numel() if tensor.requires_grad else 0)
            kept = tensor.detach().clone() if copying else tensor.detach()
            return kept, kept._version

        def unpack(packed: tuple[Tensor, int]) -> Tensor:
            # With hooks in place, autograd no longer makes this check itself.
            if packed[0]._version != packed[1]:
                raise RuntimeError("a saved tensor was changed in place")
            return packed[0]

        hooks = torch.autograd.graph.saved_tensors_hooks(pack, unpack) if self._watched else nullcontext()
        with torch.inference_mode(False), torch.enable_grad(), self._function.eval_mode(), hooks:
            yield sizes
