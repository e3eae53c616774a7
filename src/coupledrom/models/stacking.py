"""A double backward through `torch.stack` that is linear in the number of parts.

The backward pass of a stack selects each part in turn. Differentiating that again builds, for each part, a tensor of
zeros as large as the whole stack. So the JVPs of a model that stacks its time steps would cost the square of their
number. One `unbind` gives the same parts, and its own backward pass is a single stack.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor

# A model stacks its results last, so the search goes over only so many operations before the output.
NEAREST = 64


@contextmanager
def unbinding_stacks(output: Tensor) -> Iterator[None]:
    """Within it, a backward pass from `output` takes stacks apart with `unbind`."""
    with ExitStack() as hooks:
        for node in _nearest_nodes(output):
            if node.name() == "StackBackward0":
                hooks.callback(node.register_hook(partial(_unbound, node)).remove)
        yield


def _nearest_nodes(output: Tensor) -> list[Any]:
    waiting, found = deque[Any]([output.grad_fn]), list[Any]()
    while waiting and len(found) < NEAREST:
        if (node := waiting.popleft()) is not None and node not in found:
            found.append(node)
            waiting.extend(earlier for earlier, _ in node.next_functions)
    return found


def _unbound(node: Any, parts: tuple[Tensor | None, ...], wholes: tuple[Tensor | None, ...]) -> Any:
    if (whole := wholes[0]) is None or any(part is not None and part.dtype != whole.dtype for part in parts):
        return None
    # Autograd shows a negative axis as its unsigned 64-bit twin.
    axis = node._saved_dim - 2**64 * (node._saved_dim >= 2**63)
    return tuple(None if part is None else same for part, same in zip(parts, whole.unbind(axis), strict=True))
