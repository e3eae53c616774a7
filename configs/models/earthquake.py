"""A frame of one storey, whose restoring force follows Bouc and Wen."""

import torch

import coupledrom as cr

times = cr.Mesh(torch.arange(101, dtype=torch.float64) / 5, labels=["time [s]"])


def sway(x):
    u = v = z = 0 * x["stiffness"]
    path = [u]
    for before, after in zip(x["ground"].T[:-1], x["ground"].T[1:], strict=True):
        for share in (0.125, 0.375, 0.625, 0.875):
            v = v - 0.05 * (before.lerp(after, share) + 0.2 * v + x["stiffness"] * (0.3 * u + 0.7 * z))
            z = z + 0.05 * (v - (v.abs() * z + v * z.abs()) / (2 * x["strength"]))
            u = u + 0.05 * v
        path.append(u)
    return torch.stack(path, 1)
