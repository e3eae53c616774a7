"""An ONNX graph as C, by emx-onnx-cgen.

That library writes a function for each node, and one that calls them all with every array on the stack. Here the calls
are sorted by the results that need them, and arrays share memory once they are no longer read.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec

import torch
from torch import Tensor, nn

from coupledrom.surrogate.export.graphs import traced

# Past these, writing and compiling the source would take many minutes.
MOST_NUMBERS, MOST_STEPS = 5_000_000, 2000
BYTES = {"double": 8, "int64_t": 8, "float": 4, "int32_t": 4, "bool": 1}
_ARRAY = re.compile(r"(\w+) (\w+)((?:\[\d+\])+)")
_NODE = re.compile(r"^EMX_NODE_FN void (\w+)(\(.*?\n\})\n", re.M | re.S)
# A product of matrices with tens to thousands of columns.
_PRODUCT = re.compile(
    r"(?P<indent> +)(?P<columns>for \(idx_t (?P<j>\w+) = 0; \w+ < (?P<count>\d{2,4}); \+\+\w+\)) \{\n"
    r" +(?P<kind>\w+) acc = [0.f]+;\n +(?P<rows>for \(idx_t k = .*\)) \{\n +acc \+= (?P<term>.*);\n +\}\n"
    r" +(?P<result>.*) = acc;\n +\}\n"
)
# The same sums with the loop over the columns inside, where compilers vectorise it.
_BY_ROWS = (
    r"\g<indent>\g<kind> acc[\g<count>] = {0};\n"
    r"\g<indent>\g<rows>\n\g<indent>    \g<columns> acc[\g<j>] += \g<term>;\n"
    r"\g<indent>\g<columns> \g<result> = acc[\g<j>];\n"
)
# C's fmax and fmin drop a NaN, which would turn a missing input into a plausible result. They are slow calls, too.
_EXTREME = re.compile(r"return f(max|min)f?\(a, b\);")
_KEEPING_NAN = {"max": "return a < b || isnan(b) ? b : a;", "min": "return a > b || isnan(b) ? b : a;"}


@dataclass(frozen=True)
class Program:
    """Code for some routines. Each takes `work`, and then pointers to the graph's inputs and to its own outputs.

    Attributes:
        definitions: The weights and the functions of the nodes, all static.
        routines: The calls that each is made of.
        work: For each C type, the length of the member of `work` that is named after it.
    """

    definitions: str
    routines: dict[str, list[str]]
    work: dict[str, int]

    @property
    def work_bytes(self) -> int:
        """The size of `work`, at most."""
        return sum(-(-BYTES[kind] * count // 8) * 8 for kind, count in self.work.items())


def require_translatable(model: nn.Module, steps: int, form: str) -> None:
    """Refuse at once what cannot become C. A recurrent `model` takes these `steps`."""
    if any(find_spec(name) is None for name in ("onnxscript", "emx_onnx_cgen")):
        raise ValueError(f"{form} needs more packages: pip install onnxscript 'emx-onnx-cgen>=1.4,<1.5'")
    if (count := sum(one.numel() for one in (*model.parameters(), *model.buffers()))) > MOST_NUMBERS:
        raise ValueError(
            f"The surrogate holds {count:,} numbers, and {form} takes up to {MOST_NUMBERS:,}. Export it to .onnx, or "
            "learn it with a lower r and s or on fewer nodes."
        )
    if steps > MOST_STEPS:
        raise ValueError(
            f"The surrogate takes {steps:,} steps, and {form} writes out up to {MOST_STEPS:,}. Export it to .onnx, or "
            "on its trained times to .fmu, which steps for as long as you like."
        )


def translated(
    model: nn.Module, inputs: Mapping[str, Tensor], outputs: Sequence[str], routines: Mapping[str, Sequence[str]]
) -> Program:
    """`model` for the shapes of these `inputs`. Each of the `routines` gives some of its `outputs`."""
    import onnx_ir
    from emx_onnx_cgen import CodegenError, ShapeInferenceError, UnsupportedOpError
    from emx_onnx_cgen.compiler import Compiler, CompilerOptions
    from onnxscript.optimizer import optimize_ir

    program = traced(model, tuple(inputs.values()), None)
    graph = torch.onnx.export(program, input_names=list(inputs), output_names=list(outputs), verbose=False)
    assert graph is not None
    # Whatever the inputs do not change is computed now.
    optimize_ir(graph.model, input_size_limit=MOST_NUMBERS, output_size_limit=MOST_NUMBERS)
    options = CompilerOptions(restrict_arrays=False, large_temp_threshold_bytes=0, large_weight_threshold=0)
    try:
        text = Compiler(options).compile(onnx_ir.to_proto(graph.model))
    except (CodegenError, ShapeInferenceError, UnsupportedOpError) as error:
        raise ValueError(f"The network cannot be written as C ({error}). Export it to .onnx or .pt2.") from error

    definitions, _, entry = re.sub(r"/\*.*?\*/\n", "", text, flags=re.S).partition("_Bool model_load(")
    arrays = {
        name: (kind, math.prod(map(int, re.findall(r"\d+", sides)))) for kind, name, sides in _ARRAY.findall(entry)
    }
    calls = [(name, given.split(", ")) for name, given in re.findall(r"^ +(node\w+)\((.*)\);", entry, re.M)]
    definitions = _EXTREME.sub(lambda found: _KEEPING_NAN[found[1]], definitions)
    definitions, first_of = _without_repeats(_PRODUCT.sub(_BY_ROWS, definitions))
    arrays = {name: one for name, one in arrays.items() if name not in inputs}
    work, found = defaultdict[str, int](int), {}
    for routine, wanted in routines.items():
        needed = [(first_of[name], given) for name, given in _needed(calls, arrays, wanted)]
        places = _places(needed, {name: one for name, one in arrays.items() if name not in wanted}, work)
        # Before C23, an array of arrays does not convert to a constant one without a cast.
        found[routine] = [
            f"{name}({', '.join(f'(void *)({places.get(one, one)})' for one in given)});" for name, given in needed
        ]
    return Program(definitions, found, dict(sorted(work.items(), key=lambda one: -BYTES[one[0]])))


Calls = list[tuple[str, list[str]]]


def _without_repeats(text: str) -> tuple[str, dict[str, str]]:
    """`text` with static weights and no function twice, and the name that stands for each node's."""
    first_of, seen = {}, dict[str, str]()

    def once(found: re.Match[str]) -> str:
        first_of[found[1]] = seen.setdefault(found[2], found[1])
        return found[0] * (first_of[found[1]] == found[1])

    text = re.sub(r"^extern const .*\n", "", _NODE.sub(once, text), flags=re.M)
    return re.sub(r"\n{3,}", "\n\n", re.sub(r"^const ", "static const ", text, flags=re.M)).strip(), first_of


def _needed(calls: Calls, arrays: Mapping[str, object], wanted: Sequence[str]) -> Calls:
    """Those of the `calls` that the `wanted` arrays rest on. An array is written by the first call that has it."""
    writers = {one: index for index, (_, given) in reversed(list(enumerate(calls))) for one in given if one in arrays}
    kept = {writers[one] for one in wanted}
    for index in reversed(range(len(calls))):
        kept |= {writers[one] for one in calls[index][1] if one in arrays} if index in kept else set()
    return [calls[index] for index in sorted(kept)]


def _places(calls: Calls, arrays: Mapping[str, tuple[str, int]], work: dict[str, int]) -> dict[str, str]:
    """Where each of the `arrays` lies: in the first gap that is large enough. `work` grows to hold them."""
    last = {one: index for index, (_, given) in enumerate(calls) for one in given}
    places, alive = dict[str, str](), dict[str, tuple[str, int, int]]()
    for index, (_, given) in enumerate(calls):
        for name in (one for one in given if one in arrays and one not in places):
            (kind, size), start = arrays[name], 0
            for _, low, high in sorted(one for one in alive.values() if one[0] == kind):
                start = high if start + size > low else start
            alive[name], work[kind] = (kind, start, start + size), max(work[kind], start + size, 1)
            places[name] = f"work->{kind}s + {start}"
        alive = {name: one for name, one in alive.items() if last[name] > index}
    return places
