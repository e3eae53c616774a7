"""Goal-oriented sensors on Burgers' equation: the paper's figures, and the benchmark of our own method.

Designs are judged by a variational lower bound on fresh draws, which no method optimises. Its network takes
seconds, too long for 2,500 random cases. So all are screened by the linear bound and by the Laplace average, and
the best few under each go before the network.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from paper.figures import figure, shade

import coupledrom as cr
from coupledrom.analysis.sensors.criterion import running_gains
from coupledrom.analysis.sensors.variational import STEPS, variational_terms
from coupledrom.problems._burgers import END, velocity

NOISE, SENSORS = 0.1, 10
GOALS = [range(start, start + 5) for start in range(5, 100, 10)]
METHODS = ("greedy", "diagonal", "eim", "pca-eim", "fedorov")
MARKERS = "*osv^"


def draw_all(out, quick):
    problem, goals = cr.problems.burgers(), GOALS[1::4] if quick else GOALS
    samples, fresh = cr.sample(problem, 20 if quick else 1000), cr.sample(problem, 400 if quick else 40_000, 1)
    prior_and_solution(samples, out / "burgers_prior.png")
    designs = [[cr.place_sensors(samples, SENSORS, NOISE, goal, rule).indices for rule in METHODS] for goal in goals]
    positions(samples, goals, designs, out / "burgers_sensors.png")
    stream = np.random.default_rng(0)
    chance = [torch.from_numpy(stream.choice(100, SENSORS, replace=False)) for _ in range(8 if quick else 250)]
    linear, finalists = screen(samples, fresh, goals, designs, chance)
    cases = [
        (goal_values(fresh, goal), fresh.y[:, design] / NOISE, 10 if quick else STEPS)
        for goal, placed, others in zip(goals, designs, finalists, strict=True)
        for design in placed + others
    ]
    if quick:
        gains = [judge(*case) for case in cases]
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
            gains = list(pool.map(judge, *zip(*cases, strict=True)))
    gains = torch.tensor(gains).reshape(len(goals), -1, 2)
    compare(goals, linear, gains, out / "burgers_gains.png")


def goal_basis(prior, goal):
    return prior.subspace_of(torch.eye(100, dtype=torch.float64)[:, goal])


def goal_values(samples, goal):
    return samples.prior.whiten(samples.x) @ goal_basis(samples.prior, goal)


@torch.no_grad()
def judge(goal, readings, steps):
    gain = cr.Estimate.from_terms(variational_terms(goal, readings, np.random.default_rng(0), steps))
    return gain.value, gain.stderr


def screen(samples, fresh, goals, designs, chance):
    """The linear bound of every design, and for each goal the four random designs that look best."""
    jacobians = torch.cat([block for _, block in samples.stream("jacobian", torch.arange(min(200, len(samples))))])
    jacobians, linear, finalists = samples.prior.pull(None, jacobians) / NOISE, [], []
    for goal, placed in zip(goals, designs, strict=True):
        values, basis = goal_values(fresh, goal), goal_basis(samples.prior, goal)
        linear.append(torch.tensor([judge(values, fresh.y[:, design] / NOISE, 0)[0] for design in placed + chance]))
        laplace = torch.stack([running_gains(jacobians[:, design], basis)[:, -1].mean() for design in chance])
        best = linear[-1][len(placed) :].topk(2).indices.tolist()
        best += [index for index in laplace.argsort(descending=True).tolist() if index not in best][:2]
        finalists.append([chance[index] for index in best])
    return torch.stack(linear), finalists


def compare(goals, linear, gains, path):
    count, starts = len(METHODS), [goal.start for goal in goals]
    table = torch.cat([gains[:, :count, 0], gains[:, count:, 0].amax(1, keepdim=True)], 1)
    with figure(path, 1, 2, (6, 3.6)) as axes:
        axes[0].violinplot(linear[:, count:].T.numpy(), starts, widths=6, showextrema=False)
        axes[1].plot(starts, table[:, -1], "_", color="grey", markersize=14, label="best random")
        for ax, values, title in zip(
            axes, (linear, table), ("linear bound, with random designs", "network bound"), strict=True
        ):
            for index, method in enumerate(METHODS):
                ax.plot(starts, values[:, index], MARKERS[index], color=f"C{index + 1}", fillstyle="none", label=method)
            ax.set(title=title, xlabel="first node of the goal", ylabel="information gain (nats)", xticks=starts)
        axes[1].legend(frameon=False, ncols=2, fontsize=8)
    print(f"Burgers: the gain in nats, with standard errors up to {gains[..., 1].max():.3f}")
    print("| goal from node | " + " | ".join(map(str, starts)) + " | mean |\n" + "| --- " * (len(starts) + 2) + "|")
    for name, row in zip((*METHODS, "best random"), table.T, strict=True):
        print(f"| {name} | " + " | ".join(f"{value:.2f}" for value in (*row, row.mean())) + " |")
    greedy, rivals = table[:, 0], table[:, [METHODS.index(name) for name in ("diagonal", "eim", "fedorov")]]
    print(
        f"  greedy is at least as good as diagonal, eim and fedorov on {int((greedy >= rivals.amax(1)).sum())} goals, "
        f"{(greedy / rivals[:, 0]).mean() - 1:.0%} above diagonal on average, and above the best random design on "
        f"{int((greedy > table[:, -1]).sum())}"
    )
    beaten = (linear[:, :count, None] > linear[:, None, count:]).double().mean((0, 2))
    print(
        "  random designs beaten, by the linear bound: "
        + ", ".join(f"{a} {b:.0%}" for a, b in zip(METHODS, beaten, strict=True))
    )


def prior_and_solution(samples, path):
    mean, times = samples.prior.mean, torch.linspace(0, END, 51, dtype=torch.float64)
    states = cr.ODEModel(velocity, times, solver=cr.ODESolver("euler", step_size=0.001))(mean[None])[0]
    with figure(path, 1, 2) as (left, right):
        left.plot(samples.x[:8].T, color="C0", alpha=0.3, linewidth=0.8)
        left.plot(mean, "C0")
        left.set(title="prior and goals", xlabel="node")
        for goal in GOALS:
            shade(left, goal)
        right.figure.colorbar(right.imshow(states, origin="lower", aspect="auto", extent=(0, 1, 0, END)))
        right.set(title="solution from the prior mean", xlabel="x", ylabel="t")


def positions(samples, goals, designs, path):
    with figure(path, 2, 2, (5.5, 3.4)) as axes:
        for ax, index in zip(axes.flat, np.linspace(0, len(goals) - 1, 4).round().astype(int), strict=True):
            modes = cr.reduce(samples, s=3, input_goal=goals[index], holdout=0, whiten=False).V
            ax.plot(modes, linewidth=1)
            floor = float(modes.min())
            for row, design in enumerate(designs[index]):
                ax.plot(
                    design, [floor - 0.1 * (row + 1)] * SENSORS, MARKERS[row], color="k", markersize=4, fillstyle="none"
                )
            ax.set_yticks([0, *(floor - 0.1 * (row + 1) for row in range(len(METHODS)))], ["0", *METHODS], fontsize=8)
            ax.set_xlabel("node")
            shade(ax, goals[index])
