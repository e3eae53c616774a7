"""A simulator inside a torch function, such as a goal. Autograd reaches through it by the simulator's own adjoint."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

_active: ContextVar[bool] = ContextVar("nesting", default=False)


@contextmanager
def nesting() -> Iterator[None]:
    """Let this thread's calls of a `Model`, and of `Problem.evaluate`, be differentiated."""
    token = _active.set(True)
    try:
        yield
    finally:
        _active.reset(token)


def wants_gradient(x: Tensor) -> bool:
    """Whether a simulator that is called on `x` should go through `differentiable`."""
    return _active.get() and isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled()


def differentiable(linearize: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """The values of the `Linearization` that `linearize` gives at `x`, on autograd's tape."""
    return _Simulate.apply(x, linearize)


class _Simulate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, linearize: Callable[[Tensor], Any]) -> Tensor:
        ctx.point, ctx.shape = linearize(x.detach().double()), x.shape
        return ctx.point.y.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        return ctx.point.vjp(weights.reshape(len(weights), 1, -1)).reshape(ctx.shape), None
