"""The training that the neural peers share."""

import copy
import math
import time

import torch

CHECKS = 12


def train(model, loss, validate, settings, steps=math.inf, seconds=math.inf):
    """Lower `loss()` for `steps`, or for `seconds` of CPU time. Gives the best model by `validate()`, and its error."""
    optimiser = torch.optim.AdamW(model.parameters(), settings.rate, weight_decay=settings.weight_decay)
    best, least, step, checks, start = None, math.inf, 0, 0, time.process_time()
    while checks < CHECKS:
        step += 1
        done = max(step / steps, (time.process_time() - start) / seconds)
        optimiser.param_groups[0]["lr"] = settings.rate * min(done / 0.05, (1 + math.cos(math.pi * min(done, 1))) / 2)
        optimiser.zero_grad()
        loss().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        if done >= (checks + 1) / CHECKS:
            checks += 1
            with torch.no_grad():
                error = validate()
            # A dozen held-out rows favour an early model by chance, so a later one is kept unless it is clearly worse.
            if best is None or error < 1.1 * least:
                best, least, found = copy.deepcopy(model), min(least, error), error
    return best.eval().requires_grad_(False), found
