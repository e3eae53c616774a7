"""Sobol' indices beside SALib, and the corrected sampler beside pCN. Both count simulator calls, not seconds."""

import math
import statistics
import sys

import numpy as np
import torch

import coupledrom as cr
from coupledrom.analysis.posterior.diagnostics import diagnose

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


def pcn(problem, energy, starts, step, draws, generator):
    """Preconditioned Crank-Nicolson chains, and their acceptance rate."""
    z, chains, accepted = problem.prior.whiten(starts.flatten(1)), [], 0.0
    now = energy(problem.prior.unwhiten(z))
    for _ in range(draws):
        proposal = math.sqrt(1 - step**2) * z + step * torch.randn(z.shape, dtype=z.dtype, generator=generator)
        new = energy(problem.prior.unwhiten(proposal))
        moves = torch.rand(len(z), dtype=z.dtype, generator=generator).log() < now - new
        z, now = torch.where(moves[:, None], proposal, z), torch.where(moves, new, now)
        chains.append(problem.prior.unwhiten(z))
        accepted += float(moves.double().mean()) / draws
    return torch.stack(chains, 1), accepted


def sampler(noise=0.005):
    """Darcy n = 32, with 16 sensors on a grid. Their readings average 0.055, and reach 0.2."""
    problem, generator = cr.problems.darcy(32), torch.Generator().manual_seed(0)
    sensors = [32 * row + column for row in range(6, 27, 6) for column in range(6, 27, 6)]
    truth = problem.evaluate(problem.prior.sample(1, 123)).flatten()[sensors]
    y = truth + noise * torch.randn(16, dtype=truth.dtype, generator=generator)
    samples = cr.sample(problem, 256)
    surrogate = cr.fit(samples, cr.reduce(samples, 64, 64), progress=False)
    posterior = cr.infer(surrogate, problem.prior, y, noise, sensors, problem.model, n=8000, chains=8)

    def energy(x):
        return ((problem.evaluate(x).flatten(1)[:, sensors] - y) / noise).square().sum(1) / 2

    # pCN starts in the posterior, and its step is tuned for the longest mean jump. Neither is charged to it.
    starts = posterior.chains[:4, -1]
    steps = [noise * factor for factor in (15, 25, 35, 50, 75)]
    jumps = {step: step**2 * pcn(problem, energy, starts, step, 200, generator)[1] for step in steps}
    chains, accepted = pcn(problem, energy, starts, step := max(jumps, key=jumps.get), 8000, generator)
    ess, rhat = diagnose(chains)
    theirs, mine = ess / chains[..., 0].numel(), posterior.ess / (posterior.counts.values + posterior.counts.vjps)
    gap = (chains.mean((0, 1)) - posterior.samples.flatten(1).mean(0)).norm() / chains.flatten(0, 1).std(0).norm()
    print(f"  training: {samples.counts}, for a surrogate with error {surrogate.report.error:.3f}")
    print(f"  ours: {posterior.counts}, acceptance {posterior.acceptance:.0%}, R-hat {posterior.rhat.max():.2f}")
    print(
        f"  pCN: {chains[..., 0].numel():,} solves, step {step:.2f}, acceptance {accepted:.0%}, R-hat {rhat.max():.2f}"
    )
    print(f"  the means differ by {gap:.2f} posterior deviations")
    for name, summary in (("worst", torch.min), ("median", torch.median)):
        ours, other = summary(mine), summary(theirs)
        print(f"{name} input: {ours:.3f} effective samples a solve against {other:.4f}, {ours / other:.0f} times more")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("sobol", "sampler"):
        {"sobol": sobol, "sampler": sampler, "low-noise": lambda: sampler(0.002)}[name]()
