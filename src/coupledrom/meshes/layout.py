"""Which axes of a field run over its nodes. The others are its channels: several quantities at each node."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

# Without a mesh, a shorter axis is taken for channels.
SHORTEST_SIDE = 6


@dataclass(frozen=True)
class Layout:
    """A field of the shape (*before, *nodes, *after), with a value `on` each of its "points" or "cells"."""

    before: tuple[int, ...]
    nodes: tuple[int, ...]
    after: tuple[int, ...]
    on: str = "points"

    @staticmethod
    def choices(shape: tuple[int, ...]) -> "Iterator[Layout]":
        """Each run of adjacent axes as the nodes, with the longest runs first."""
        spans = sorted(itertools.combinations(range(len(shape) + 1), 2), key=lambda span: span[0] - span[1])
        return (Layout(shape[:start], shape[start:stop], shape[stop:]) for start, stop in spans)

    @staticmethod
    def from_lists(before: list[int], nodes: list[int], after: list[int], on: str) -> "Layout":
        """From its fields as JSON gives them back."""
        return Layout(tuple(before), tuple(nodes), tuple(after), on)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the field."""
        return (*self.before, *self.nodes, *self.after)

    @property
    def channels(self) -> int:
        """The values at each node."""
        return math.prod(self.before + self.after)

    @property
    def count(self) -> int:
        """The number of nodes."""
        return math.prod(self.nodes)

    def split(self, fields: Tensor) -> Tensor:
        """A batch of fields, which may be flat, as (n, channels, *nodes)."""
        blocks = fields.reshape(-1, math.prod(self.before), self.count, math.prod(self.after))
        return blocks.transpose(2, 3).reshape(-1, self.channels, *self.nodes)

    def entries(self) -> Tensor:
        """The place in a flat field of each quantity at each node, (channels, count)."""
        return self.split(torch.arange(self.channels * self.count)).reshape(self.channels, -1)

    def join(self, fields: Tensor) -> Tensor:
        """The inverse of `split`, as flat rows."""
        blocks = fields.reshape(-1, math.prod(self.before), math.prod(self.after), self.count)
        return blocks.transpose(2, 3).flatten(1)


def grid_layouts(shape: tuple[int, ...]) -> list[Layout]:
    """The ways to read `shape` as channels on a grid of up to three axes, from the likeliest."""
    found = [one for one in Layout.choices(shape) if len(one.nodes) <= 3 and min(one.nodes) >= SHORTEST_SIDE]
    return sorted(found, key=lambda one: -one.count)
