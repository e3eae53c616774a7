"""The folder in which values and derivative products are kept as they finish.

Each chunk is a file of its own, written atomically, so a crash loses only what was in flight.

    manifest.safetensors     the seed, the sampling method, the prior's first draws, the model's checksums
    gradient.safetensors     one derivative product, by which changed derivatives are noticed
    values/*.safetensors     rows, x, y
    jacobians/*.safetensors  rows, jacobians
    products/*.safetensors   products, named by a checksum of the rows and directions that they are for
    fields/*.safetensors     the points and values of each `Field` as it came
    runs/, repeats/, study/  the runs and the state of `learn`, as `learning/journal.py` describes them
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from torch import Tensor

from coupledrom._files import PathLike, digest, only_writer, read_container, write_container
from coupledrom._parts import Parts
from coupledrom._warnings import warn
from coupledrom.meshes import Field
from coupledrom.models.packing import Packing
from coupledrom.priors import Prior, PriorSignature

VERSION = 2
MANIFEST = "manifest.safetensors"


class StoreMismatch(ValueError):
    """The store belongs to another model, prior or seed."""

    def __init__(self, finding: str) -> None:
        super().__init__(f"{finding} Restore what changed, or give another folder as the store.")
        self.finding = finding


class Store:
    """A sample store at `path`."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._kept_parts: Parts | None = None

    @property
    def is_begun(self) -> bool:
        """Whether it has a manifest."""
        return (self.path / MANIFEST).exists()

    def manifest(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The prior's first draws, and the settings with which the store was begun."""
        if not self.is_begun:
            raise ValueError(f"{self.path} is not a sample store: it has no {MANIFEST}.")
        return read_container(self.path / MANIFEST, "store", VERSION)

    def locked(self, waits: bool = False) -> AbstractContextManager[None]:
        """Be its only writer. If it `waits`, another one is no error."""
        is_other = self.path.is_file() or (any(self.path.glob("[!.]*")) and not self.is_begun)
        if is_other:
            raise ValueError(f"{self.path} holds other data than a sample store. Give a new or empty folder.")
        return only_writer(self.path, waits)

    def begin(self, draws: Tensor, settings: Mapping[str, Any]) -> None:
        """Make the store."""
        self._write(MANIFEST, {"draws": draws}, settings)

    def amend(self, changes: Mapping[str, Any]) -> None:
        """Replace some of its settings."""
        tensors, settings = self.manifest()
        if (changed := settings | dict(changes)) != settings:
            self._write(MANIFEST, tensors, changed)

    def is_aimed(self, rows: Tensor) -> bool:
        """Whether its values, which are those of the draws `rows`, are an audit's."""
        # A store of version 1 does not say. An audit's has a few rows of a large pool.
        return bool(self.manifest()[1].get("aimed", len(rows) and int(rows.max()) > 3 * len(rows) + 64))

    def require_prior(self, prior: Prior) -> None:
        """Refuse another prior than the one that the store was begun with."""
        tensors, settings = self.manifest()
        signature = PriorSignature(tensors["draws"], settings["seed"], settings["method"])
        if signature.draws.shape[1:] != prior.shape or not signature.matches(prior):
            # Only the stores of releases up to 0.2.0 have no checksums of files.
            hint = " If it is a mesh's Matern prior, give it method='spde'." * ("files" not in settings)
            raise StoreMismatch(f"The store at {self.path} was made with another prior.{hint}")

    def chunks(self, folder: str) -> Iterator[dict[str, Tensor]]:
        """The tensors of each sound file in "values", "runs" or "jacobians"."""
        for path in sorted((self.path / folder).glob("[!.]*.safetensors")):
            if (chunk := self.read(f"{folder}/{path.name}")) is not None:
                yield chunk

    def add_chunk(self, folder: str, rows: Tensor, **tensors: Tensor) -> None:
        """Keep the `tensors` of `rows` in "values" or "jacobians"."""
        name = f"{folder}/{int(rows[0]):09d}-{digest({'rows': rows})[:12]}.safetensors"
        self._write(name, {"rows": rows, **tensors}, {})

    def keep_packing(self, packing: Packing, y: Tensor) -> None:
        """Keep the parts of the outputs `y`, and their fields on their own points."""
        if packing.parts is not None and self._kept_parts is not packing.parts:
            self.amend({"output_parts": packing.parts.describe()})
            self._kept_parts = packing.parts
        own = packing.of(packing.parts, y).own
        tensors = {
            f"{run} {side} {name}": getattr(field, side)
            for run, fields in own.items()
            for name, field in fields.items()
            for side in ("points", "values")
        }
        if own:
            self._write(f"fields/{next(iter(own))}.safetensors", tensors, {})

    def restore_packing(self, packing: Packing) -> Packing:
        """`packing`, once it has been given what was kept."""
        packing.parts = Parts.rebuild(self.manifest()[1].get("output_parts")) or packing.parts
        for chunk in self.chunks("fields"):
            for run, _, name in (key.split(" ", 2) for key in chunk):
                field = Field(chunk[f"{run} points {name}"], chunk[f"{run} values {name}"])
                packing.own.setdefault(run, {})[name] = field
        return packing

    def read(self, name: str) -> dict[str, Tensor] | None:
        """The tensors of one file, or None if it is missing or damaged."""
        if not (self.path / name).exists():
            return None
        try:
            return read_container(self.path / name, "store", VERSION)[0]
        except ValueError as error:
            warn(f"Part of the store is left out, and computed again where there is a model: {error}")
            return None

    def write(self, name: str, **tensors: Tensor) -> None:
        """Keep `tensors` as one file."""
        self._write(name, tensors, {})

    def _write(self, name: str, tensors: Mapping[str, Tensor], info: Mapping[str, Any]) -> None:
        try:
            write_container(self.path / name, "store", VERSION, tensors, info)
        except OSError as error:
            raise OSError(
                f"Could not write to the store at {self.path}: {error}. What had finished is safe. "
                "Make room, and the same call resumes."
            ) from error


def product_name(kind: str, rows: Tensor, directions: Tensor) -> str:
    """The file for a product. Directions that agree to nine digits share it, so rounding costs no rerun."""
    # Each direction is rounded to 30 bits below its largest entry. In a unit vector that entry is exactly 1, where
    # rounding noise would change the ceiling, so an arbitrary shift moves the steps away from powers of two.
    exponents = (directions.abs().amax(-1, keepdim=True).clamp(min=1e-280).log2() + 0.2137).ceil()
    rounded = (directions * (30 - exponents).exp2()).round().long()
    checksum = digest({"rows": rows, "directions": rounded, "exponents": exponents.long()}, kind)
    return f"products/{checksum[:32]}.safetensors"
