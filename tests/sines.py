"""G(z) = A sin(W z + p) under z ~ N(0, I), for which every bound and Sobol' index has a closed form.

All follow from E cos(w . z + q) = cos(q) exp(-|w|^2 / 2).
"""

import torch
from support import randn, zeros

import coupledrom as cr


class Sines:
    def __init__(self, d=14, m=50, ridges=12, decay=0.75):
        self.A = randn(m, ridges, seed=10) * decay ** torch.arange(ridges)
        self.W, self.p = randn(ridges, d, seed=11) / d**0.5, 0.7 * randn(ridges, seed=12)
        self.problem = cr.Problem(self.model, cr.Gaussian(zeros(d), 1.0))
        self.covariance = self._explained(self.W)
        self.variance = float((self.A.T @ self.A * self.covariance).sum())

    def model(self, z):
        return torch.sin(z @ self.W.T + self.p) @ self.A.T

    def bounds(self, U, V):
        """The three bounds on these bases, and the error of the best function between them."""
        A, W = self.A, self.W
        everything, in_V, cosines = A.T @ A, A.T @ V @ V.T @ A, self._products(W)[1]
        mean_jacobian = A @ ((self.p.cos() * (-W.square().sum(1) / 2).exp())[:, None] * W)
        input_part = (in_V * cosines * (W @ W.T - W @ U @ U.T @ W.T)).sum()
        return {
            "lower": float(mean_jacobian.square().sum() - (V.T @ mean_jacobian @ U).square().sum()),
            "sharp": float(input_part + ((everything - in_V) * self.covariance).sum()),
            "upper": float(input_part + ((everything - in_V) * cosines * (W @ W.T)).sum()),
            "variance": self.variance,
            "error": self.variance - float((in_V * self._explained(W @ U)).sum()),
        }

    def sobol(self):
        """For each input: its total and closed index, and the bounds on the total one."""
        everything, W, d = self.A.T @ self.A, self.W, self.W.shape[1]
        slopes = (self.p.cos() * (-W.square().sum(1) / 2).exp())[:, None] * W

        def closed(inputs):
            return (everything * self._explained(W[:, inputs])).sum() / self.variance

        return {
            "total": torch.stack([1 - closed(torch.arange(d) != j) for j in range(d)]),
            "closed": torch.stack([closed([j]) for j in range(d)]),
            "total_lower": (self.A @ slopes).square().sum(0) / self.variance,
            "total_upper": (W * ((everything * self._products(W)[1]) @ W)).sum(0) / self.variance,
        }

    def _products(self, W):
        """E[sin_i sin_j] and E[cos_i cos_j] for the ridges W."""
        minus, plus = (
            (self.p[:, None] + sign * self.p).cos() * (-(W[:, None] + sign * W).square().sum(2) / 2).exp()
            for sign in (-1, 1)
        )
        return (minus - plus) / 2, (minus + plus) / 2

    def _explained(self, seen):
        """The covariance of the sines' conditional means, given the coordinates in which their ridges are `seen`."""
        damping = (-(self.W.square().sum(1) - seen.square().sum(1)) / 2).exp()
        means = self.p.sin() * (-self.W.square().sum(1) / 2).exp()
        return damping[:, None] * damping * self._products(seen)[0] - means[:, None] * means


def coverage(sines, seeds, n=200, **options):
    """For each estimate: how often 1.96 standard errors reach the truth, its mean ratio to it, and the mean width."""
    found = {name: [] for name in ("lower", "sharp", "upper", "variance")}
    for seed in seeds:
        reduction = cr.reduce(cr.sample(sines.problem, n, seed), seed=seed, **options)
        exact = sines.bounds(reduction.U, reduction.V)
        for name, rows in found.items():
            rows.append([getattr(reduction.bounds, key) / exact[name] for key in (name, f"{name}_stderr")])
    ratios = {name: torch.tensor(rows).T for name, rows in found.items()}
    return {
        name: (float(((ratio - 1).abs() <= 1.96 * stderr).double().mean()), float(ratio.mean()), float(stderr.mean()))
        for name, (ratio, stderr) in ratios.items()
    }
