"""The Fourier neural operator of the `neuraloperator` package, as a baseline: on values, or on derivatives too."""

import math
from dataclasses import dataclass

import torch
from neuralop.models import FNO
from peers.timed import train


@dataclass(frozen=True)
class Settings:
    """`padding` is the share of each side that is added to a domain with edges. `log` predicts the logarithm."""

    modes: int
    width: int
    rate: float = 1e-2
    weight_decay: float = 1e-4
    batch: int = 16
    padding: float | None = None
    relative: bool = False
    derivative_weight: float = 0.0
    log: bool = False


class Normalised(torch.nn.Module):
    """An FNO between normalised fields, with physical inputs and outputs."""

    def __init__(self, x, y, settings):
        super().__init__()
        modes = (settings.modes,) * (x.ndim - 1)
        self.operator = FNO(modes, 1, 1, settings.width, domain_padding=settings.padding)
        self.log, y = settings.log, y.log() if settings.log else y
        self.x_mean, self.x_scale, self.y_scale = x.mean(), x.std(), (y - y.mean(0)).std()
        # A mean field that is only sampling noise would spoil the invariance under shifts.
        self.y_mean = y.mean(0) if y.mean(0).var() > 3 * self.y_scale**2 / len(y) else y.mean()

    def forward(self, x):
        return self.on_own_scale(x).exp() if self.log else self.on_own_scale(x)

    def on_own_scale(self, x):
        fields = ((x.float() - self.x_mean) / self.x_scale)[:, None]
        return self.operator(fields)[:, 0] * self.y_scale + self.y_mean


def train_fno(x, y, settings, seed, steps=math.inf, seconds=math.inf, probes=None):
    """Train for `steps`, or for `seconds` of CPU time. Returns the best model on a held-out share, and its error there.

    `probes` are directions, (n, k, *grid), their VJPs, and a function that whitens a gradient.
    """
    torch.manual_seed(seed)
    x, y, held = x.float(), y.float(), min(len(x) // 8, 128)
    model = Normalised(x[held:], y[held:], settings)
    sizes, targets = y.flatten(1).square().mean(1), y.log() if settings.log else y
    weights = sizes.mean() / sizes if settings.relative and not settings.log else torch.ones(len(y))
    if probes is not None:
        directions, gradients, whiten = probes[0].float(), probes[1].float(), probes[2]
        energies = whiten(gradients.flatten(0, 1)).square().flatten(1).sum(1).view(len(x), -1)
        # Each probe counts alike, since a few steep ones would otherwise rule the loss.
        energies = energies.clamp(min=energies.median())

    def step_loss():
        rows = held + torch.randint(len(x) - held, (settings.batch,))
        given = x[rows].requires_grad_(probes is not None)
        own = model.on_own_scale(given)
        predicted = own.exp() if settings.log else own
        loss = (((own - targets[rows]) / model.y_scale).square().flatten(1).mean(1) * weights[rows]).mean()
        if probes is not None:
            which = rows, torch.randint(directions.shape[1], rows.shape)
            gap = torch.autograd.grad(predicted, given, directions[which], create_graph=True)[0] - gradients[which]
            loss = loss + settings.derivative_weight * (whiten(gap).square().flatten(1).sum(1) / energies[which]).mean()
        return loss

    def validate():
        return float(((model(x[:held]) - y[:held]) / model.y_scale).square().mean().sqrt())

    return train(model, step_loss, validate, settings, steps, seconds)
