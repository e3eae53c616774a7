"""Baselines that give an output at any points: a GRU and an FNO over time, and GINO in space.

Each maps a field, (n, nodes, channels), or None, and constants, (n, k), to the output at points in the unit box.
"""

import functools
import itertools
from dataclasses import dataclass, replace

import torch
from neuralop.layers import integral_transform
from neuralop.models import FNO, GINO
from peers.timed import train
from torch import nn

POINTS_A_STEP = 256


@dataclass(frozen=True)
class Settings:
    """`detail` is a number of modes, or for a GRU its layers."""

    width: int
    detail: int
    rate: float = 1e-2
    batch: int = 16
    weight_decay: float = 1e-4

    def changes(self):
        """Those that tuning tries, one at a time."""
        yield {"rate": self.rate / 3}
        yield {"width": 2 * self.width}
        yield {"detail": 2 * self.detail}
        yield {"batch": self.batch // 2}


def dense(*sizes):
    layers = [one for pair in itertools.pairwise(sizes) for one in (nn.Linear(*pair), nn.GELU())]
    return nn.Sequential(*layers[:-1])


def interpolated(values, knots, times):
    """`values`, (n, knots, channels), at `times`."""
    right = torch.searchsorted(knots, times.contiguous()).clamp(1, len(knots) - 1)
    shares = ((times - knots[right - 1]) / (knots[right] - knots[right - 1])).clamp(0, 1)
    return torch.lerp(values[:, right - 1], values[:, right], shares[:, None])


class OverTime(nn.Module):
    """It works on even steps, which are those of the drive, or a whole fraction of them where the output is finer."""

    start = None

    def __init__(self, nodes, points):
        super().__init__()
        finer = 1 if len(points) <= len(nodes) else 4
        self.knots, self.steps = nodes[:, 0], torch.linspace(nodes[0, 0], nodes[-1, 0], finer * (len(nodes) - 1) + 1)

    def forward(self, field, constants, points):
        drive = interpolated(field, self.knots.contiguous(), self.steps)
        given = torch.cat([drive, constants[:, None].expand(-1, len(self.steps), -1)], 2)
        return interpolated(self.on_steps(given), self.steps, points[:, 0])


class Gru(OverTime):
    start = Settings(32, 1)

    def __init__(self, nodes, points, channels, constants, outputs, settings):
        super().__init__(nodes, points)
        self.cell = nn.GRU(channels + constants, settings.width, settings.detail, batch_first=True)
        self.head = dense(settings.width, settings.width, outputs)

    def on_steps(self, given):
        return self.head(self.cell(given)[0])


class Fno(OverTime):
    start = Settings(32, 24)

    def __init__(self, nodes, points, channels, constants, outputs, settings):
        super().__init__(nodes, points)
        self.operator = FNO((settings.detail,), channels + constants, outputs, settings.width, domain_padding=0.25)

    def on_steps(self, given):
        return self.operator(given.mT).mT


class Gino(nn.Module):
    """Constants are given as fields on its latent grid. That has two nodes for each mode, or on a line four."""

    start = Settings(16, 12, batch=8)

    def __init__(self, nodes, points, channels, constants, outputs, settings):
        super().__init__()
        dimension = points.shape[1]
        side = settings.detail * (4 if dimension == 1 else 2)
        self.latent = torch.stack(torch.meshgrid(*[torch.linspace(0, 1, side)] * dimension, indexing="ij"), -1)[None]
        self.nodes = nodes if channels else self.latent.view(-1, dimension)
        self.operator = GINO(
            in_channels=channels or dimension,
            out_channels=outputs,
            latent_feature_channels=constants + dimension,
            gno_coord_dim=dimension,
            in_gno_radius=(1.2 if channels else 0.5) / side,
            out_gno_radius=1.6 / side,
            gno_weighting_function="quadr",
            fno_in_channels=channels or dimension,
            fno_n_modes=(settings.detail,) * dimension,
            fno_hidden_channels=settings.width,
            gno_embed_channels=8,
            gno_embed_max_positions=100,
            in_gno_channel_mlp_hidden_layers=[16],
            out_gno_channel_mlp_hidden_layers=[2 * settings.width] * 2,
            gno_use_open3d=False,
            gno_use_torch_scatter=False,
        )

    def forward(self, field, constants, points):
        grid, n = self.latent.shape[1:-1], len(constants)
        spread = constants.view(n, *[1] * len(grid), -1).expand(n, *grid, -1) if constants.numel() else None
        features = torch.cat([4 * self.latent.expand(n, *grid, -1) - 2, *([] if spread is None else [spread])], -1)
        given = self.nodes.expand(n, -1, -1) if field is None else field
        return self.operator(self.nodes[None], self.latent, points[None], given, features)


def segment_sums(values, ends, reduction, use_scatter):
    """Without torch_scatter, the package loops over the points in Python. This is the same at once."""
    counts = ends.view(-1, ends.shape[-1])[0].diff()
    sums = values.new_zeros(*values.shape[:-2], len(counts), values.shape[-1])
    sums = sums.index_add(-2, torch.repeat_interleave(counts), values)
    return sums / counts.clamp(min=1)[:, None] if reduction == "mean" else sums


integral_transform.segment_csr = segment_sums
PEERS = {"GRU": Gru, "FNO": Fno, "GINO": Gino}


def train_peer(kind, field, nodes, constants, y, points, settings, seed, seconds):
    """A function of a field, constants and points like those given, and its error on a held-out share of the runs."""
    torch.manual_seed(seed)
    held, every = min(len(y) // 8, 128), points if nodes is None else torch.cat([nodes, points])
    low, side = every.amin(0), (every.amax(0) - every.amin(0)).max()
    centre, scale = y.mean((0, 1)), y.std()

    def scaled(own_field, own_constants, where):
        given = None if field is None else ((own_field - field.mean()) / field.std()).float()
        return given, ((own_constants - constants.mean(0)) / spread).float(), ((where - low) / side).float()

    spread = constants.std(0) if constants.numel() else 1.0
    (u, c, where), targets = scaled(field, constants, points), ((y - centre) / scale).float()
    sizes = 0 if field is None else field.shape[2], constants.shape[1], y.shape[2]
    model = kind(None if nodes is None else ((nodes - low) / side).float(), where, *sizes, settings)

    def squares(rows, chosen):
        return (
            (model(None if u is None else u[rows], c[rows], where[chosen]) - targets[rows][:, chosen]).square().mean()
        )

    def loss():
        return squares(
            held + torch.randint(len(y) - held, (settings.batch,)), torch.randperm(len(where))[:POINTS_A_STEP]
        )

    some = slice(None, None, 1 + len(where) // 1000)
    best, error = train(model, loss, lambda: float(squares(slice(held), some).sqrt()), settings, seconds=seconds)
    return lambda *given: best(*scaled(*given)).double() * scale + centre, error


def tuned(kind, error_of):
    """The settings that are left after keeping each change that lowers the error."""
    best, error_of = kind.start, functools.cache(error_of)
    for change in best.changes():
        best = min(best, replace(best, **change), key=error_of)
    return best
