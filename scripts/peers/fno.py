"""The Fourier neural operator of the `neuraloperator` package, as a baseline."""

import copy
import math

import torch
from neuralop.models import FNO

BATCH = 16
CHECK_EVERY = 100


class Normalised(torch.nn.Module):
    """An FNO between normalised fields, with physical inputs and outputs."""

    def __init__(self, x, y, modes, width):
        super().__init__()
        self.operator = FNO(n_modes=(modes,) * (x.ndim - 1), in_channels=1, out_channels=1, hidden_channels=width)
        self.x_mean, self.x_scale = x.mean(), x.std()
        self.y_mean, self.y_scale = y.mean(0), (y - y.mean(0)).std()

    def forward(self, x):
        fields = ((x.float() - self.x_mean) / self.x_scale)[:, None]
        return self.operator(fields)[:, 0] * self.y_scale + self.y_mean


def train_fno(samples, seed, modes, width, steps, rate):
    """Train on four fifths of `samples`. Returns the best model on the rest, and its error there."""
    torch.manual_seed(seed)
    x, y, held = samples.x.float(), samples.y.float(), min(len(samples) // 5, 256)
    model = Normalised(x[held:], y[held:], modes, width)
    optimiser = torch.optim.AdamW(model.parameters(), rate, weight_decay=1e-4)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=steps, pct_start=0.1)
    best, least = None, math.inf
    for step in range(1, steps + 1):
        rows = held + torch.randint(len(x) - held, (BATCH,))
        optimiser.zero_grad()
        ((model(x[rows]) - y[rows]) / model.y_scale).square().mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if step % CHECK_EVERY == 0 and step > steps // 2:
            with torch.no_grad():
                error = float(((model(x[:held]) - y[:held]) / model.y_scale).square().mean().sqrt())
            if error < least:
                best, least = copy.deepcopy(model), error
    return best.eval().requires_grad_(False), least
