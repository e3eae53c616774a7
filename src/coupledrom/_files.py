"""Atomic writes, and the versioned safetensors container that every stored format uses."""

import errno
import hashlib
import json
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import torch
from filelock import FileLock, Timeout
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

PathLike: TypeAlias = str | os.PathLike[str]


class DamagedFile(ValueError):
    """A stored file is missing, or is not as it was written."""


@contextmanager
def only_writer(folder: Path, waits: bool = False) -> Iterator[None]:
    """Refuse to go on if another job is writing to `folder`, unless it `waits`. A process that dies frees the lock."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=-1 if waits else 0)
    except Timeout:
        raise ValueError(f"Another job is writing to {folder}. Wait until it ends, or give another folder.") from None
    except OSError as error:
        # A folder that cannot be written to needs no lock, and can still be read.
        if error.errno not in (errno.EACCES, errno.EROFS) or not folder.is_dir():
            raise
    try:
        yield
    finally:
        lock.release()


def scratch_folder(owner: object) -> Path:
    """A temporary folder that lasts as long as its `owner`."""
    path = tempfile.mkdtemp(prefix="coupledrom-")
    weakref.finalize(owner, shutil.rmtree, path, ignore_errors=True)
    return Path(path)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is whole and on disk."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"{target} is a folder. Give the name of a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        scratch.touch()
        mode = scratch.stat().st_mode
        yield scratch
        # Some writers replace the file by one that only its owner can read.
        scratch.chmod(mode)
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON, in which tensors are lists and a number that is not finite is null."""
    loose = json.dumps(value, default=lambda tensor: tensor.tolist())
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=indent)


def digest(tensors: Mapping[str, Tensor], text: str = "") -> str:
    """A checksum of named tensors and a text."""
    checksum = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        checksum.update(f"{name}{tensor.dtype}{tuple(tensor.shape)}".encode())
        if tensor.numel():
            checksum.update(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return checksum.hexdigest()


def write_container(
    path: PathLike, kind: str, version: int, tensors: Mapping[str, Tensor], info: Mapping[str, Any]
) -> None:
    """Save `tensors` and the JSON-ready `info` as version `version` of the format `kind`."""
    # Copies, because safetensors refuses tensors that share memory.
    packed = {
        name: tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, tensor in tensors.items()
    }
    text = json.dumps(info)
    metadata = {"format": f"coupledrom.{kind}", "version": str(version), "info": text, "sha256": digest(packed, text)}
    with atomic_path(path) as scratch:
        try:
            save_file(packed, scratch, metadata)
        except SafetensorError as error:
            raise OSError(f"Could not write {path}: {error}") from error


def read_container(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and info of a `kind` file of version `newest` or older. No code in the file is run."""
    if not Path(path).is_file():
        raise DamagedFile(f"There is no file at {path}. Give the path of a saved {kind}.")
    try:
        with safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata, kind, newest)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise DamagedFile(
            f"{path} is truncated, or is not a coupledrom {kind} file ({error}). Copy or save it again."
        ) from error
    if digest(tensors, metadata.get("info", "")) != metadata.get("sha256"):
        raise DamagedFile(f"{path} is damaged: its checksum does not match. Copy or save it again.")
    return tensors, json.loads(metadata["info"])


def _check_format(path: PathLike, metadata: Mapping[str, str], kind: str, newest: int) -> None:
    found, version = metadata.get("format", ""), metadata.get("version", "")
    if not found.startswith("coupledrom.") or not version.isdecimal():
        raise DamagedFile(f"{path} was not written by coupledrom. Give the path of a saved {kind}.")
    if found != f"coupledrom.{kind}":
        raise ValueError(f"{path} holds a {found.removeprefix('coupledrom.')}, not a {kind}.")
    if int(version) > newest:
        raise ValueError(
            f"{path} has format version {version}, newer than the {newest} that this release reads. Upgrade coupledrom."
        )


def with_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """`tensors`, named as one part of a larger file."""
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def under_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The part that `with_prefix` named."""
    start = f"{prefix}."
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}
