"""The problem, the prior and the stored runs that a config describes."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from coupledrom import problems
from coupledrom._arrays import as_count, as_positive, as_tensor, ordinary_mode, require_memory
from coupledrom.cli import user_code
from coupledrom.cli.config import Config, PriorConfig, Selectors
from coupledrom.executables import CommandModel
from coupledrom.io.arrays import is_array_file, open_arrays
from coupledrom.io.columns import Columns, listed
from coupledrom.io.opening import open_table
from coupledrom.io.runs import load_runs
from coupledrom.io.salib import read_salib
from coupledrom.io.table import TextOptions
from coupledrom.meshes import Mesh
from coupledrom.models import UMBridgeModel
from coupledrom.models.absent import AbsentModel
from coupledrom.priors import Choice, Gaussian, Joint, Prior, Uniform
from coupledrom.sampling import Problem, Samples

BUILT_IN = ("diffusion", "burgers", "darcy")
# The arguments of a command that may name a function.
READERS = ("output", "gradient")
_NUMBERS = ("mean", "cov", "std", "low", "high")


def build_problem(config: Config, needs_model: bool = True, prior: Prior | None = None) -> Problem:
    """The live simulator of `config`. `prior` serves if that has none."""
    model, arguments = config.problem.model, config.problem.args
    found: Any
    if model is None and config.problem.command is None and not needs_model:
        found = AbsentModel()
    elif (model is None) == (config.problem.command is None):
        raise ValueError(
            "Give one of problem.model and problem.command for a live simulator, or data.file for stored runs."
        )
    elif model is None:
        readers = {
            name: user_code.find(one)
            for name in READERS
            if user_code.is_reference(one := (arguments or {}).get(name, ""))
        }
        found = user_code.made(
            CommandModel, {"command": config.problem.command, **(arguments or {}), **readers}, "problem.command"
        )
    elif model.startswith(("http://", "https://")):
        found = user_code.made(UMBridgeModel, {"url": model, **(arguments or {})}, "A UM-Bridge model")
    elif model in BUILT_IN or ":" in model:
        # A module made here starts from random weights.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(config.seed)
            found = getattr(problems, model) if model in BUILT_IN else user_code.find(model)
            found = user_code.made(found, arguments, model)
    else:
        raise ValueError(f"problem.model must be {', '.join(BUILT_IN)}, file.py:name or a URL, not {model!r}.")
    meshes, names, marker = _meshes(config), config.problem.output_names, config.problem.failure_marker
    if isinstance(found, Problem):
        meshes = {name: mesh or getattr(found, name) for name, mesh in meshes.items()}
    prior = build_prior(config.prior, meshes["input_mesh"]) or (None if isinstance(found, Problem) else prior)
    if isinstance(found, Problem):
        prior, names = prior or _adjusted(found.prior, config.prior), names or found.output_names
        marker = found.failure_marker if marker is None else marker
        found = found.simulator
    if prior is None:
        raise ValueError(
            "The model needs a prior: give prior.mean and prior.std, prior.low and prior.high, or prior.file."
        )
    dropped = select(config.problem.drop_outputs, names, len(names) if names else 2**20, "outputs")
    return Problem(found, prior, names, drop_outputs=dropped, failure_marker=marker, **meshes)


def read_stored(config: Config) -> Samples:
    """The stored runs of `config`."""
    if config.problem.model is not None or config.problem.command is not None:
        raise ValueError("Give problem.model or data.file, but not both.")
    meshes = _meshes(config)
    data = {name: value for name, value in asdict(config.data).items() if name not in meshes}
    numbers = [getattr(config.prior, name) for name in _NUMBERS if getattr(config.prior, name) is not None]
    if (
        numbers
        and all(isinstance(value, int | float) for value in numbers)
        and not (config.prior.shape or config.prior.names)
    ):
        # Single numbers stand for every input, and only the file says how many there are.
        runs = load_runs(**data, prior=None)
        prior = build_prior(replace(config.prior, shape=list(runs.x.shape[1:]) or 1), meshes["input_mesh"])
    else:
        prior = build_prior(config.prior, meshes["input_mesh"])
        runs = load_runs(**data, prior=prior, by_part=any(isinstance(one, dict) for one in meshes.values()))
    return runs.under(prior, **meshes)


def read_mesh(setting: dict[str, str] | str | None) -> Any:
    """The mesh in a file, on the points in a table, or named as "file.py:name". Or a dict of such."""
    if not isinstance(setting, str):
        return setting and {name: read_mesh(one) for name, one in setting.items()}
    if user_code.is_reference(setting):
        found = read_numbers(setting)
        return found if isinstance(found, Mesh | dict) else Mesh(found)
    is_table = Path(setting).suffix.lower() in (
        ".csv",
        ".tsv",
        ".txt",
        ".gz",
        ".xlsx",
        ".parquet",
        ".npy",
        ".npz",
        ".mat",
    )
    return Mesh(read_numbers(setting)) if is_table else Mesh.read(setting)


def _meshes(config: Config) -> dict[str, Any]:
    names = "input_mesh", "output_mesh"
    return {name: read_mesh(getattr(config.data, name) or getattr(config.problem, name)) for name in names}


@ordinary_mode()
def build_prior(config: PriorConfig, mesh: Any = None) -> Prior | None:
    """The prior of `config` for an input on `mesh`, or None if it describes none."""
    given = {name for name in (*_NUMBERS, "file") if getattr(config, name) is not None}
    if config.parts is not None or config.correlation is not None:
        return _joint_prior(config, mesh, given)
    if config.length is not None or config.nu is not None:
        return _matern_prior(config, mesh, given)
    if not given:
        return None
    if config.file is not None and given == {"file"}:
        prior = (
            user_code.made(user_code.find(config.file), None, config.file)
            if ":" in config.file[2:]
            else read_salib(config.file)
        )
        if not isinstance(prior, Prior):
            raise ValueError(f"{config.file} must be a coupledrom prior, not a {type(prior).__name__}.")
        return _adjusted(prior, config)
    values = {name: as_tensor(read_numbers(getattr(config, name)), f"prior.{name}") for name in given - {"file"}}
    if given not in ({"low", "high"}, {"mean", "cov"}, {"mean", "std"}):
        raise ValueError(f"The prior needs mean with cov or std, low with high, or a file, but has {sorted(given)}.")
    first = values["low" if "low" in given else "mean"]
    shape = (
        np.atleast_1d(config.shape).tolist()
        if config.shape
        else [len(config.names)]
        if config.names and first.ndim == 0
        else None
    )
    if shape is not None:
        require_memory(math.prod(shape), f"With prior.shape = {shape}, one input")
        if first.ndim and first.numel() != np.prod(shape):
            raise ValueError(f"prior.shape is {shape}, but the prior's entries have the shape {list(first.shape)}.")
        first = first.reshape(shape) if first.ndim else first.expand(shape)
    if "low" in given:
        return Uniform(first, values["high"], config.gaussianize, config.names)
    if "std" in given and (values["std"] < 0).any():
        raise ValueError("prior.std cannot be negative.")
    return Gaussian(first, values["cov"] if "cov" in given else values["std"].flatten().squeeze() ** 2, config.names)


def _joint_prior(config: PriorConfig, mesh: Any, given: set[str]) -> Prior:
    if given or not config.parts:
        raise ValueError("With prior.parts or prior.correlation, describe every input under prior.parts.")
    if any(len(pair) != 3 for pair in config.correlation or ()):
        raise ValueError("Each entry of prior.correlation must be two names and a number, such as [depth, width, 0.5].")
    parts = {}
    for name, keys in config.parts.items():
        try:
            parts[name] = _part(dict(keys), mesh.get(name) if isinstance(mesh, dict) else mesh)
        except (ValueError, TypeError) as error:
            raise ValueError(f"prior.parts.{name}: {error}") from None
    return _adjusted(Joint(parts, {(first, second): one for first, second, one in config.correlation or ()}), config)


def _part(keys: dict[str, Any], mesh: Mesh | None) -> Any:
    from scipy import stats

    if "labels" in keys:
        return Choice(**keys)
    if keys.pop("integer", False):
        if set(keys) != {"low", "high"}:
            raise ValueError("An integer takes low and high, which are both included.")
        return stats.randint(
            *(as_count(keys[name], name, least=-(2**53)) + end for end, name in enumerate(("low", "high")))
        )
    if (prior := build_prior(PriorConfig(**keys), mesh)) is None:
        raise ValueError("Give mean and std, low and high, labels, or a file.")
    if prior.dim > 1 or "shape" in keys or "file" in keys:
        return prior
    low, high = map(float, prior.plausible_range())
    return stats.uniform(low, high - low) if "low" in keys else stats.norm(float(prior.mean), float(prior.std))


def _matern_prior(config: PriorConfig, mesh: Mesh | None, given: set[str]) -> Prior:
    if config.length is None or given != {"mean", "std"} or config.names:
        raise ValueError("A Matern prior takes prior.mean, prior.std and prior.length, and perhaps prior.nu.")
    if mesh is None:
        raise ValueError("A Matern prior needs the input's mesh, as problem.input_mesh or data.input_mesh.")
    mean = as_tensor(read_numbers(config.mean), "prior.mean")
    if config.shape and mean.ndim == 0:
        mean = mean.expand(np.atleast_1d(config.shape).tolist())
    variance = as_positive(read_numbers(config.std), "For a Matern prior, prior.std") ** 2
    return mesh.matern_prior(
        mean, config.length, 2.5 if config.nu is None else config.nu, variance, method=config.method
    )


def read_numbers(setting: Any, sparse: bool = False) -> Any:
    """Numbers that a config gives in place, in a file, or as "file.py:name". With `sparse`, such a matrix stays so."""
    if not isinstance(setting, str):
        return setting
    if user_code.is_reference(setting):
        return user_code.made(user_code.find(setting), None, setting)
    path = Path(setting)
    if not is_array_file(path):
        table = open_table(path, (), TextOptions())
        return table.read(table.columns.data).squeeze()
    with open_arrays(path) as arrays:
        if "indptr" in arrays.variables or {"row", "col", "format"} <= set(arrays.variables):
            from scipy.sparse import load_npz

            return load_npz(path)
        if len(arrays.variables) != 1:
            raise ValueError(f"{path} must hold one array, but holds {len(arrays.variables)}.")
        variable = next(iter(arrays.variables.values()))
        return variable.opened() if variable.sparse and sparse else variable.read().squeeze()


def select(selectors: Selectors | None, names: Sequence[str] | None, size: int, what: str) -> list[int] | None:
    """The indices of the entries that a config names."""
    return None if selectors is None else Columns(names, size, f"The list of {what}").select(listed(selectors))


def _adjusted(prior: Prior, config: PriorConfig) -> Prior:
    if config.names or config.shape:
        raise ValueError("prior.names and prior.shape go with prior.mean or prior.low. This prior brings its own.")
    return prior.gaussianized() if config.gaussianize else prior
