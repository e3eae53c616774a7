"""Writes docs/api.md from the docstrings. A test fails when the page is out of date."""

import inspect
import re
from pathlib import Path

import coupledrom as cr

PAGE = Path(__file__).parents[1] / "docs/api.md"
ALIASES = {
    "GoalLike": "indices, names, a Boolean mask, weights by name, a matrix whose columns span the goal, or a `Goal`.",
    "SensorsLike": "output indices or names, a Boolean mask, or a `Placement`.",
    "NoiseLike": "one deviation, one for each sensor, or one for each output, in order or by name.",
}
# Users receive or catch these, and do not build them, so their constructors are not shown.
RECEIVED = re.findall(
    r"\w+",
    """Bounds Counts DerivativeError Estimate FactoredJacobian FailureMode FailureProbability FitReport Gain Goal Model
    ModelReport OutputNorm Parts Placement Posterior Prior Reduction Round Runs Shares SobolBounds SobolIndices
    Stability Statistics StoreMismatch Study Surrogate""",
)
# The other methods of these classes serve the package itself, or Lightning.
METHODS = {
    "Prior": ("sample", "whiten", "unwhiten", "gaussianized"),
    "Joint": ("sample",),
    "Parts": ("pack", "unpack"),
    "Bounds": ("available", "relative"),
    "Problem": ("evaluate", "linearize"),
    "Samples": ("load", "counts", "to_dataframe"),
    "Mesh": ("grid", "read", "write", "mass_matrix", "matern_prior"),
    **dict.fromkeys(("FieldNetwork", "CommandModel", "JaxModel", "Field"), ()),
    "Reduction": ("r", "s", "width", "encode", "project", "modes", "reduced_jacobians", "save", "load"),
    "Surrogate": (
        "forward",
        "predict_dataframe",
        "jacobian",
        "relative_error",
        "error_bar",
        "calibrate",
        "radius",
        "outside_prior",
        "at",
        "on",
        "save",
        "export",
    ),
    "FactoredJacobian": ("dense",),
    "SurrogateData": (),
    "SurrogateModule": ("load_from_checkpoint",),
    **dict.fromkeys(("Estimate", "Independent", "Goal", "OutputNorm", "Shares", "FitReport"), ()),
}
# So do these, of classes whose other methods are shown.
HIDDEN = {"Model": ("with_parts", "packing", "connect_by_running", "workers", "input_dtype")}


def signature(item):
    try:
        parameters = [p for p in inspect.signature(item).parameters.values() if p.name not in ("self", "cls")]
    except (TypeError, ValueError):
        return ""
    parameters = [parameter for parameter in parameters if not parameter.name.startswith("_")]
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def markdown(docstring):
    text = re.sub(r"\n {8}(?=\S)", " ", docstring)
    text = re.sub(r"^(Args|Attributes|Returns):$", r"\1:\n", text, flags=re.MULTILINE)
    text = re.sub(r"^ {4}(\*{0,2}\w+):", r"- `\1`:", text, flags=re.MULTILINE)
    return re.sub(r"^>>>.*", lambda example: f"```pycon\n{example[0]}\n```", text, flags=re.MULTILINE | re.DOTALL)


def entry(name, item, built=True):
    lines = [f"### `{name}{signature(item) if built else ''}`", markdown(inspect.getdoc(item))]
    if inspect.isclass(item):
        own = [key for key, value in vars(item).items() if key[0] != "_" and getattr(value, "__doc__", None)]
        own = [key for key in own if callable(getattr(item, key)) or isinstance(vars(item)[key], property)]
        own = [key for key in own if key not in HIDDEN.get(item.__name__, ())]
        for key in METHODS.get(item.__name__, own):
            member = getattr(item, key)
            lines += [f"#### `{item.__name__}.{key}{signature(member)}`", markdown(inspect.getdoc(member))]
    return "\n\n".join(lines)


def page():
    parts = ["# API reference", "Made from the docstrings by `scripts/write_api.py`. `cr` is `coupledrom`."]
    homes = {}
    for name in cr.__all__:
        if name not in ALIASES and not inspect.ismodule(item := getattr(cr, name)):
            homes.setdefault(item.__module__.split(".")[1], []).append(name)
    titles = {
        "learning": "Learning",
        "priors": "Priors",
        "meshes": "Meshes",
        "models": "Models",
        "sampling": "Samples",
        "io": "Files",
    }
    titles |= {"reduction": "Reduction", "training": "Training", "surrogate": "Surrogate", "analysis": "Analyses"}
    homes["analysis"] += homes.pop("estimation")
    homes["_results"] += homes.pop("_warnings")
    for home, title in (titles | {"_results": "Shared types"}).items():
        parts += [
            f"## {title}",
            *(entry(f"cr.{name}", getattr(cr, name), name not in RECEIVED) for name in homes[home]),
        ]
    for title, space in (("Reference problems", "problems"), ("Figures", "reporting")):
        module = getattr(cr, space)
        parts += [f"## {title}", *(entry(f"cr.{space}.{name}", getattr(module, name)) for name in module.__all__)]
    parts += ["## Types of arguments", "\n".join(f"- `cr.{name}`: {text}" for name, text in ALIASES.items())]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
