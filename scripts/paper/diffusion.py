"""The experiments on conditioned diffusion. As in the paper, bounds are in sample, and relative to E||G||^2."""

import torch
from paper.figures import figure, shade

import coupledrom as cr
from coupledrom import reporting

INPUT_GOAL, OUTPUT_GOAL = range(20, 30), range(70, 80)
METHODS = ("coupled", "sharp", "joint", "pca", "cca")


def draw_all(beta, out, quick):
    problem = cr.problems.diffusion(beta)
    # The studies over starts and ranks repeat the reduction hundreds of times, and so take fewer samples.
    many, few = (cr.sample(problem, n) for n in ((60, 60) if quick else (10_000, 1000)))
    print(f"Diffusion, beta {beta}")
    goal_modes(many, out / f"diffusion{beta}_goal_modes.png")
    sobol(many, out / f"diffusion{beta}_sobol.png", 32 if quick else 8192)
    modes(many, out / f"diffusion{beta}_modes.png")
    convergence(few, out / f"diffusion{beta}_convergence.png", *((2, 3) if quick else (10, 10)))
    ranks(few, out / f"diffusion{beta}_ranks.png", (2, 10) if quick else (1, 2, 5, 10, 20, 40, 70))


def goal_modes(samples, path):
    early = cr.reduce(samples, s=10, input_goal=INPUT_GOAL, holdout=0)
    late = cr.reduce(samples, r=10, output_goal=OUTPUT_GOAL, holdout=0)
    with figure(path, 2, 2) as axes:
        for column, (reduction, side, goal) in enumerate(((early, "output", INPUT_GOAL), (late, "input", OUTPUT_GOAL))):
            axes[0, column].plot(samples.y[:8].T, linewidth=0.8)
            axes[0, column].set(title=f"paths, and the {'input' if column == 0 else 'output'} goal", xlabel="step")
            reporting.plot_modes(reduction, side, ax=axes[1, column])
            for ax in axes[:, column]:
                shade(ax, goal)
    before, after = early.V[: INPUT_GOAL.start].abs().max(), late.U[OUTPUT_GOAL.stop :].abs().max()
    print(f"  largest entry against causality: {before:.0e} in V, {after:.0e} in U")


def sobol(samples, path, n):
    bounds, indices = cr.sobol_bounds(samples, OUTPUT_GOAL), cr.sobol_indices(samples.problem, n, OUTPUT_GOAL)
    with figure(path, size=(6, 3.2)) as ax:
        reporting.plot_sobol(bounds, indices, ax)
        ax.set(yscale="log", ylim=(float(bounds.total_upper[:80].min()) / 2, None))
    sums = (float(one.sum()) for one in (bounds.total_lower, indices.total, bounds.total_upper))
    print("  total Sobol' indices, summed: lower {:.2f}, pick-freeze {:.2f}, upper {:.2f}".format(*sums))


def modes(samples, path):
    with figure(path, 2, 2) as axes:
        for row, method in zip(axes, ("coupled", "pca"), strict=True):
            reduction = cr.reduce(samples, 10, 10, method, holdout=0)
            for ax, side in zip(row, ("input", "output"), strict=True):
                reporting.plot_modes(reduction, side, ax=ax).set_ylabel(method)


def exactly(samples, rank, method):
    """From whole Jacobians, since the noise of probes would hide the small gaps between the methods."""
    return cr.reduce(samples, rank, rank, method, strategy="dense", holdout=0)


def measured(samples, reduction):
    """The lower bound, the error of G* and the upper bound."""
    error, scale = cr.optimal_error(samples.problem, reduction).value, float(samples.y.square().sum(1).mean())
    return [reduction.bounds.lower / scale, error / scale, reduction.bounds.upper / scale]


def convergence(samples, path, starts, sweeps):
    generator, runs = torch.Generator().manual_seed(0), []
    for _ in range(starts):
        V, history = torch.randn(100, 10, dtype=torch.float64, generator=generator), []
        for _ in range(sweeps):  # Each half sweep is a reduction with the other side as its goal.
            U = cr.reduce(samples, r=10, output_goal=V, holdout=0).U
            reduction = cr.reduce(samples, s=10, input_goal=U, holdout=0)
            V = reduction.V
            history.append(measured(samples, reduction))
        runs.append(history)
    runs, warm = torch.tensor(runs), exactly(samples, 10, "coupled")
    with figure(path, size=(5, 3.2)) as ax:
        for index, name in enumerate(("lower bound", "error of G*", "upper bound")):
            ax.semilogy(range(1, sweeps + 1), runs[..., index].T, f"C{index}", linewidth=0.7)[0].set_label(name)
        ax.set(xlabel="sweep", ylabel="relative squared error")
        ax.legend(frameon=False)
    excess = runs[..., 2] / measured(samples, warm)[2] - 1
    print(
        f"  upper bound above that of the warm start ({len(warm.history)} sweeps): {excess[:, 2].mean():.1%} after 3 "
        f"sweeps (worst {excess[:, 2].max():.1%}), {excess[:, -1].mean():.1%} after {sweeps}"
    )
    print(f"  error of G*: {runs[:, 0, 1].mean():.4f} after 1 sweep, {runs[:, -1, 1].mean():.4f} after {sweeps}")


def ranks(samples, path, sizes):
    with figure(path, 1, 2) as axes:
        for method in METHODS:
            rows = torch.tensor([measured(samples, exactly(samples, r, method)) for r in sizes])
            for ax, column, title in zip(axes, (1, 2), ("error of G*", "paper's upper bound"), strict=True):
                ax.semilogy(sizes, rows[:, column], ".-", label=method)
                ax.set(title=title, xlabel="r = s", ylabel="relative squared error")
            shown = ", ".join(
                f"{rows[sizes.index(r), 1]:.4f} ({rows[sizes.index(r), 2]:.4f}) at {r}" for r in (10, 40) if r in sizes
            )
            print(f"  {method}: error (bound) {shown}")
        axes[0].legend(frameon=False)
