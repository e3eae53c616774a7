"""Seeded random numbers that leave global state alone."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from coupledrom._arrays import as_count

SHARED_DRAWS = 4096


def random_stream(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """A generator of its own for each seed and purpose.

    Two functions that both default to `seed=0` therefore never share draws.
    """
    key = (zlib.crc32(purpose.encode()), *counters)
    return np.random.default_rng(np.random.SeedSequence(as_count(seed, "seed", least=0), spawn_key=key))


def derived_seed(seed: int, purpose: str) -> int:
    """A seed for `Prior.sample` whose draws are not those of any seed that a user would pick."""
    return int(random_stream(seed, purpose).integers(2**31, 2**62))


@contextmanager
def seeded_torch(seed: int, purpose: str) -> Iterator[None]:
    """Seed torch's own generator, which initialises layers and drives dropout, and put it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(random_stream(seed, purpose).integers(2**62)))
        yield


def standard_normal(stream: np.random.Generator, *shape: int, like: Tensor | None = None) -> Tensor:
    """Float64 normal draws, the same on every device, placed beside `like`."""
    draws = torch.from_numpy(stream.standard_normal(shape))
    return draws if like is None else draws.to(like.device)


def row_probes(seed: int, purpose: str, rows: Tensor, count: int, size: int, like: Tensor) -> Tensor:
    """`count` Gaussian directions p for each of the rows, (rows, count, size), with E[sum of p p^T] = I.

    A row's probes do not depend on the chunk or the process that it is in. Neighbouring rows share a stream, since
    starting one takes as long as a thousand draws.
    """
    step = max(1, SHARED_DRAWS // (count * size))
    starts, places = (rows // step).unique(return_inverse=True)
    streams = (random_stream(seed, purpose, start) for start in starts.tolist())
    draws = torch.stack([standard_normal(stream, step, count, size) for stream in streams])
    return (draws[places, rows % step] / count**0.5).to(like.device)
