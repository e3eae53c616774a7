"""`learn` with no settings on neuraloperator's small Darcy set, beside the FNO of its example at equal CPU time.

The folder holds train_16.npz, test_16.npz and test_32.npz, each with the fields x and y. Errors are the mean of
|error| / |y|. Results are appended to a file, so the same command resumes. It needs the `benchmarks` extra.
"""

import argparse
import json
import math
import time
from pathlib import Path
from statistics import median

import numpy as np
import torch
from neuralop import H1Loss
from neuralop.models import FNO

import coupledrom as cr


def mesh(n):
    return cr.Mesh.grid(*[torch.arange(n) / n] * 2)


def ours(x, y, seed, seconds):
    samples = cr.Samples(x, y, input_mesh=mesh(16), output_mesh=mesh(16))
    surrogate = cr.learn(samples, seed=seed, progress=False).surrogate
    return lambda x: (surrogate if x.shape[1] == 16 else surrogate.on(mesh(32), mesh(32)))(x)


def fno(x, y, seed, seconds):
    """The example's network, optimiser, batches and loss. Its cosine schedule is stretched to end with the time."""
    torch.manual_seed(seed)
    model, loss = FNO((16, 16), 1, 1, 32, projection_channel_ratio=2), H1Loss(d=2)
    optimiser, start = torch.optim.AdamW(model.parameters(), 8e-3, weight_decay=1e-4), time.process_time()
    mean, deviation, batches = y.mean(), y.std(), []
    while (done := (time.process_time() - start) / seconds) < 1:
        batches = batches or list(torch.randperm(len(x)).split(32))
        optimiser.param_groups[0]["lr"], rows = 4e-3 * (1 + math.cos(math.pi * done)), batches.pop()
        optimiser.zero_grad()
        loss(model(x[rows, None]), (y[rows, None] - mean) / deviation).backward()
        optimiser.step()
    return lambda x: model.eval()(x[:, None])[:, 0].detach() * deviation + mean


def run(method, folder, seed, seconds):
    def fields(name):
        return [torch.from_numpy(np.load(folder / f"{name}.npz")[key]).float() for key in "xy"]

    start = time.process_time()
    model = method(*fields("train_16"), seed, seconds)
    row = {"method": method.__name__, "seed": seed, "seconds": time.process_time() - start}
    for name in ("test_16", "test_32"):
        x, y = fields(name)
        row[name] = float(((model(x) - y).norm(dim=(1, 2)) / y.norm(dim=(1, 2))).mean())
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--results", type=Path, default=Path("runs/darcy_data.jsonl"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    torch.set_num_threads(1)
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.touch()
    rows = {(row["method"], row["seed"]): row for row in map(json.loads, options.results.read_text().splitlines())}
    for seed in options.seeds:
        for method in (ours, fno):
            if (key := (method.__name__, seed)) not in rows:
                rows[key] = run(method, options.folder, seed, rows.get(("ours", seed), {}).get("seconds"))
                with options.results.open("a") as file:
                    print(json.dumps(rows[key]), file=file)
    for method in ("ours", "fno"):
        figures = (
            (key, median(rows[method, seed][key] for seed in options.seeds))
            for key in ("seconds", "test_16", "test_32")
        )
        print(method, *(f"{key} {value:.3g}" for key, value in figures))
