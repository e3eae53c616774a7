"""A second device on a machine without one. The numbers stay on the CPU, and a tag on their storage says "cuda".

`pretending` yields the places in the package at which tensors of both devices met, which CUDA would refuse.
"""

import contextlib
import traceback
from unittest import mock

import torch
from torch._C import _functorch as functorch
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
# These take tensors of any two devices.
TRANSFERS = {"copy_", "set_", "is_same_size", "_has_compatible_shallow_copy_type", "fill_"}
# These take indices from the CPU.
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


def memory_of(tensor):
    with torch._C.DisableTorchFunction():
        while functorch.is_functorch_wrapped_tensor(tensor):
            tensor = functorch.get_unwrapped(tensor)
        return tensor.untyped_storage() if tensor.layout is torch.strided else tensor


def device_of(tensor):
    return getattr(memory_of(tensor), "pretended", CPU)


def placed(device, result):
    for tensor in tensors_in(result):
        memory_of(tensor).pretended = device
    return result


def tensors_in(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, torch.Tensor)]


def named_device(value):
    if isinstance(value, torch.Tensor):
        return device_of(value)
    return (CUDA if "cuda" in str(value) else CPU) if isinstance(value, str | torch.device) else None


class Transfer(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor, device):
        return placed(device, tensor.clone())

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.devices = device_of(inputs[0]), inputs[1]

    @staticmethod
    def backward(ctx, gradient):
        return Transfer.apply(gradient, ctx.devices[0]), None

    @staticmethod
    def jvp(ctx, tangent, _):
        return Transfer.apply(tangent, ctx.devices[1])


def moved(tensor, device):
    return tensor if device_of(tensor) == device else Transfer.apply(tensor, device)


class Placement(TorchFunctionMode):
    """Answers where a tensor is, and moves it."""

    def __init__(self, refuse):
        super().__init__()
        self.refuse = refuse

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = options or {}, getattr(function, "__name__", "")
        if getattr(function, "__self__", None) is torch.Tensor.device:
            return device_of(arguments[0])
        if name in ("numpy", "__array__") and device_of(arguments[0]) == CUDA:
            self.refuse(name)
        if name in ("cpu", "cuda"):
            return moved(arguments[0], named_device(name))
        if name == "to":
            targets = filter(None, map(named_device, [*arguments[1:], *options.values(), arguments[0]]))
            rest, options = tree_map_only((str, torch.device), lambda _: CPU, (arguments[1:], options))
            return moved(function(arguments[0], *rest, **options), next(targets))
        if name == "_parse_to":
            device, *others = function(*arguments, **options)
            return device and named_device(arguments[0] if arguments else device), *others
        if options.get("device") is not None:
            return moved(function(*arguments, **options | {"device": CPU}), named_device(options["device"]))
        if name == "new_tensor":
            return placed(device_of(arguments[0]), function(*arguments, **options))
        if name == "quantile":  # Its helpers are made in C++, out of our sight.
            home = device_of(arguments[0])
            return moved(
                function(*tree_map_only(torch.Tensor, lambda one: moved(one, CPU), arguments), **options), home
            )
        return function(*arguments, **options)


class Propagation(TorchDispatchMode):
    """Puts each result where its operands are, in backward passes too."""

    def __init__(self, refuse):
        super().__init__()
        self.refuse = refuse

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        with torch._C.DisableTorchFunction():
            result, name = function(*arguments, **options or {}), function.overloadpacket.__name__
            operands = tensors_in(arguments, options)
            if not operands and torch._C._current_graph_task_id() >= 0:
                return placed(CUDA, result)  # Backward passes make their constants in C++, out of our sight.
            if name in TRANSFERS or CUDA not in map(device_of, operands):
                return result
            home = device_of(operands[0]) if name in INDEXING or name.endswith("_") else CUDA
            operands = tensors_in(arguments[2:3]) if name in INDEXING else operands
            # A single number may come from the CPU.
            if home == CPU or any(one.ndim and device_of(one) == CPU for one in operands):
                self.refuse(name)
            return placed(home, result)


@contextlib.contextmanager
def pretending():
    refused = set()

    def refuse(name):
        ours = [frame for frame in traceback.extract_stack() if "coupledrom/" in frame.filename]
        refused.add(f"{name} at {ours[-1].filename.split('coupledrom/')[-1]}:{ours[-1].lineno}" if ours else name)

    def backward(*arguments, usual=BackwardCFunction.apply):
        with Placement(refuse):  # A mode is switched off inside the call that starts a backward pass.
            return usual(*arguments)

    with Placement(refuse), Propagation(refuse), mock.patch.object(BackwardCFunction, "apply", backward):
        yield refused
