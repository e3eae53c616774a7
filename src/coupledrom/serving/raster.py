"""A field as a small picture, quickly enough to follow a slider. What each pixel shows is found once."""

import base64
import io
import math
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw

from coupledrom.reporting.surfaces import Blocks, Dots, Surface, Triangles

SIDE, LEVELS = 256, 255
# The height over the width of a surface that is not drawn to scale.
STRETCHED = 0.5


@dataclass(frozen=True, eq=False)
class Raster:
    """Each pixel, from the bottom left, shows its `weights` of the values at its `nodes`, both (height, width, k).

    Attributes:
        box: The least x and y, and the greatest, (2, 2).
    """

    nodes: np.ndarray
    weights: np.ndarray
    box: np.ndarray

    @staticmethod
    def of(surface: Surface) -> "Raster":
        """A pixel outside the `surface` has the weight NaN."""
        geometry, shape = surface.geometry, surface.shape if surface.is_to_scale else STRETCHED
        size = np.array([SIDE / max(shape, 1), SIDE * min(shape, 1)]).round().astype(int)
        points = (
            np.array([[min(one) for one in geometry[:2]], [max(one) for one in geometry[:2]]])
            if isinstance(geometry, Blocks)
            else geometry[0].reshape(-1, 2)
        )
        low, high = points.min(0).astype(float), points.max(0).astype(float)
        span = np.where(high > low, high - low, 1.0)
        if isinstance(geometry, Blocks):
            found = _blocks(geometry, low, span, size)
        elif isinstance(geometry, Dots):
            found = _dots((geometry.places - low) / span * (size - 1), size)
        else:
            found = _triangles(geometry._replace(corners=(geometry.corners - low) / span * (size - 1)), size)
        return Raster(*found, np.stack([low, high]))

    def picture(self, values: np.ndarray, low: float, high: float, colours: str) -> str:
        """The URL of a PNG of the `values` at the nodes, in `colours` from `low` to `high`."""
        low, high = (low, high) if high > low else (low - 1, high + 1)
        shares = (np.einsum("hwk,hwk->hw", values[self.nodes], self.weights)[::-1] - low) / (high - low)
        levels = np.where(np.isfinite(shares), (shares.clip(0, 1) * (LEVELS - 1)).round(), LEVELS)
        image, file = Image.fromarray(levels.astype(np.uint8)), io.BytesIO()
        image.putpalette(colormaps[colours](np.linspace(0, 1, LEVELS), bytes=True)[:, :3].tobytes() + bytes(3))
        image.save(file, "PNG", compress_level=1, transparency=LEVELS)
        return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"


def _blocks(blocks: Blocks, low: np.ndarray, span: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    nearest = []
    for axis, start, length, count in zip(blocks[:2], low, span, size, strict=True):
        order = np.argsort(axis)
        nearest.append(
            order[np.searchsorted((axis[order][1:] + axis[order][:-1]) / 2, np.linspace(start, start + length, count))]
        )
    return (nodes := blocks.nodes[nearest[1][:, None], nearest[0], None]), np.ones(nodes.shape)


def _dots(pixels: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    reach, nodes = min(6, math.ceil(0.7 * math.sqrt(size.prod() / len(pixels)))), np.full(size[::-1], -1)
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    # The far pixels of each dot are painted first, so every pixel ends with about its nearest one.
    for offset in sorted((one for one in offsets if one @ one <= reach**2), key=lambda one: -one @ one):
        x, y = (pixels.round().astype(int) + offset).clip(0, size - 1).T
        nodes[y, x] = np.arange(len(pixels))
    return nodes[..., None], np.where(nodes < 0, np.nan, 1.0)[..., None]


def _triangles(triangles: Triangles, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    image = Image.new("I", (int(size[0]), int(size[1])), -1)
    pen = ImageDraw.Draw(image)
    for index, corners in enumerate(triangles.corners.round().reshape(-1, 6).tolist()):
        pen.polygon(corners, fill=index)
    owners, pixels = np.asarray(image), np.stack(np.meshgrid(*map(np.arange, size)), -1)
    # A corner's share is the area of the triangle that the pixel makes with the ends, a and b, of the far edge.
    a, b = (np.roll(triangles.corners[owners] - pixels[:, :, None], shift, 2) for shift in (-1, -2))
    areas = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    # A pixel that lies just outside takes the nearest point of an edge.
    along = ((a * (a - b)).sum(3) / np.square(a - b).sum(3).clip(1e-300)).clip(0, 1)
    edge = np.eye(3)[np.square(a + along[..., None] * (b - a)).sum(3).argmin(2)]
    on_edge = np.roll(edge * (1 - along), 1, 2) + np.roll(edge * along, 2, 2)
    shares = np.where((areas * areas.sum(2, keepdims=True) > 0).all(2, keepdims=True), areas, on_edge)
    weights = np.einsum("hwc,hwck->hwk", shares / shares.sum(2, keepdims=True), triangles.weights[owners])
    return triangles.nodes[owners], np.where(owners[..., None] < 0, np.nan, weights)
