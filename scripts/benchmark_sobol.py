"""Sobol' indices beside SALib, in simulator calls."""

import math
import statistics

import numpy as np
import torch

import coupledrom as cr

GOAL, SEEDS, WITHIN = range(70, 80), range(5), 0.1


def sobol():
    """The calls that bring all 100 total indices of diffusion within 10% in the 2-norm, in the median of five seeds."""
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = cr.problems.diffusion()
    reference = cr.sobol_indices(problem, 2**15, GOAL, seed=99).total
    names = [f"x{index}" for index in range(100)]
    described = {"num_vars": 100, "names": names, "bounds": [[0, 1]] * 100, "dists": ["norm"] * 100}

    def salib(n, seed):
        y = problem.evaluate(sample(described, n, calc_second_order=False, seed=seed))[:, GOAL].numpy()
        each = [analyze(described, column, calc_second_order=False, num_resamples=2)["ST"] for column in y.T]
        return torch.from_numpy(np.average(each, 0, y.var(0))), len(y)

    def ours(n, seed):
        rows = []  # Counted at the model, so that the one-off checks are included.
        counted = cr.Problem(lambda x: rows.append(len(x)) or problem.model(x), problem.prior)
        samples = cr.sample(counted, n, seed, method="sobol")
        bounds, counts = cr.sobol_bounds(samples, GOAL), samples.counts
        checks = 3 * 5  # Three probe points, with at most five products each.
        return (bounds.total_lower + bounds.total_upper) / 2, sum(rows) + 2 * (counts.jvps + counts.vjps + checks)

    def cost(method):
        for n in (2**power for power in range(2, 14)):
            runs = [method(n, seed) for seed in SEEDS]
            error = statistics.median(float((total - reference).norm() / reference.norm()) for total, _ in runs)
            if error <= WITHIN:
                print(f"  {method.__name__}: {runs[0][1]:,} calls (n = {n}) for an error of {error:.1%}")
                return runs[0][1]
        return math.inf

    print(f"Sobol': {cost(salib) / cost(ours):.0f} times fewer calls than SALib")


if __name__ == "__main__":
    sobol()
