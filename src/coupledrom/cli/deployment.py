"""The commands `predict`, `export`, `serve` and `report`, which need no config."""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

from coupledrom._blocks import CACHE, block_size
from coupledrom._warnings import warn
from coupledrom.cli.surrogates import open_surrogate
from coupledrom.io.folder import SURROGATE, Folder
from coupledrom.io.parts import stream_parts
from coupledrom.io.results import rebuild_report
from coupledrom.io.rows import stream_rows
from coupledrom.io.table import TextOptions
from coupledrom.io.writing import write_csv, write_npy
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.export.compiling import compiler

MOST_FIELDS = 1000


def predict(
    surrogate: str,
    inputs: str,
    out: str,
    coverage: float | None,
    error_bar: float | None,
    flag_outside: bool,
    array: str,
    network: str | None,
    input_mesh: str | None,
    output_mesh: str | None,
    **text: str | None,
) -> None:
    """Stream the rows of `inputs` through the surrogate into `out`."""
    target, source = Path(out), Path(inputs)
    if target.suffix.lower() not in (".csv", ".npy", ".vtu"):
        raise ValueError(f"--out must end in .csv, .npy or .vtu, not {out!r}.")
    if target.exists() and source.exists() and target.samefile(source):
        raise ValueError("--out is the file of inputs, which would be lost. Give another name.")
    model = open_surrogate(Path(surrogate), network)
    if input_mesh or output_mesh:
        from coupledrom.cli.sources import read_mesh

        model = model.on(read_mesh(input_mesh), read_mesh(output_mesh))
    m, radius = math.prod(model.output_shape), None if coverage is None else model.radius(coverage)
    extras = (
        ["radius"] * (radius is not None) + ["error_bar"] * (error_bar is not None) + ["outside_prior"] * flag_outside
    )
    done = outside = 0

    def chunks() -> Iterator[np.ndarray]:
        nonlocal done, outside
        options, parts = TextOptions(**text), model.input_parts  # type: ignore[arg-type]
        plain = partial(stream_rows, source, model.input_shape, model.input_names, options, array)
        for chunk in stream_parts(source, parts, options) if parts else plain():
            for x in torch.from_numpy(chunk).split(block_size(m, CACHE, most=4096)):
                far = model.outside_prior(x)
                columns = {"radius": torch.full_like(x[:, 0], radius or 0.0), "outside_prior": far.double()}
                if error_bar is not None:
                    columns["error_bar"] = model.error_bar(x, error_bar)
                done, outside = done + len(x), outside + int(far.sum())
                yield torch.column_stack([model.values(x).flatten(1), *(columns[name] for name in extras)]).numpy()

    if target.suffix.lower() == ".vtu":
        if model.output_mesh is None or extras:
            raise ValueError("A .vtu file needs a surrogate with an output_mesh, and has no room for further columns.")
        _write_vtu(target, model, (row for chunk in chunks() for row in chunk))
    elif target.suffix.lower() == ".npy":
        write_npy(target, (m + len(extras),) if extras else model.output_shape, chunks())
    else:
        names = model.output_names or [f"y{index}" for index in range(m)]
        header = [*names, *(f"{name}_" if name in names else name for name in extras)]
        write_csv(target, header, (row for chunk in chunks() for row in chunk.tolist()), numeric=True)
    if outside:
        warn(
            f"{outside:,} of {done:,} inputs are far outside the prior or the stored runs, or where the simulator "
            "fails. No error bar holds there. See --flag_outside."
        )
    print(f"Wrote {done:,} predictions to {target}.")


def _write_vtu(target: Path, model: Surrogate, predictions: Iterator[np.ndarray]) -> None:
    fields = list(itertools.islice(predictions, MOST_FIELDS + 1))
    if len(fields) > MOST_FIELDS:
        raise ValueError(f"A .vtu file takes at most {MOST_FIELDS:,} predictions. Write more to .npy.")
    digits = len(str(len(fields) - 1))
    parts, meshes = model.output_parts, model.output_mesh
    assert meshes is not None
    meshes = meshes if isinstance(meshes, Mapping) else {"prediction": meshes}
    mesh, named = next(iter(meshes.values())), dict[str, np.ndarray]()
    for row, field in enumerate(fields):
        values = parts.split(field) if parts else {"prediction": field.reshape(model.output_shape)}
        named |= {f"{name}_{row:0{digits}d}": values[name] for name in meshes}
    if not all(torch.equal(one.points, mesh.points) for one in meshes.values()):
        raise ValueError("A .vtu file has one mesh, but the parts of the output lie on several. Write .csv or .npy.")
    mesh.write(target, named)


def export(surrogate: str, out: str, dtype: str | None, error_bar: float | None, network: str | None) -> None:
    """Write the surrogate in the format that the suffix of `out` picks."""
    open_surrogate(Path(surrogate), network).export(out, getattr(torch, dtype) if dtype else None, error_bar=error_bar)
    is_c = Path(out).suffix.lower() == ".c"
    checked = "" if is_c and compiler() is None else ", and checked it by running it"
    print(f"Wrote {out}{' and its header' * is_c}{checked}.")


def serve(surrogate: str, port: int, host: str, network: str | None) -> None:
    """Answer requests until an interrupt."""
    if find_spec("aiohttp") is None:
        raise ValueError("serve needs another package: pip install aiohttp")
    from coupledrom.serving.server import run

    path = Path(surrogate).resolve()
    title = path.parent.name if path.name == SURROGATE else path.name.removesuffix(".safetensors")
    run(open_surrogate(path, network), title, host, port)


def report(folder: str) -> None:
    """Rebuild the report of the run in `folder`."""
    print(f"Wrote {rebuild_report(Folder(Path(folder)))}.")
