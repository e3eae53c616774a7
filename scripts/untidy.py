"""The cases of `benchmark_error.py` in which runs fail or come in groups, and sound runs that must raise no alarm."""

import itertools
import math
import warnings
from statistics import mean, median

import suite
import torch
import unseen

import coupledrom as cr

PROBLEMS = {
    "borehole": suite.borehole,
    "g-function": suite.g_function,
    "robot arm": unseen.robot_arm,
    "spill": unseen.spill,
}
SOUND = PROBLEMS | {
    "wing weight": unseen.wing_weight,
    "Morris": unseen.morris,
    "Genz's jump": unseen.genz_jump,
    "noisy Friedman": suite.noisy_friedman,
    "frequency response": suite.frequency_response,
    "diffusion": cr.problems.diffusion,
}
BUDGET, FRESH, FRESH_SEED = 200, 10_000, 2**20
REGIONS = ("one input", "a slanted plane", "far out", "large outputs")
DESIGNS, SWEEP = (8, 12, 20, 40), 8


def outcome(study, x, y):
    report, y = study.surrogate.report, y.flatten(1)
    truth = math.sqrt((study.surrogate(x).flatten(1) - y).square().sum(1).mean() / y.var(0).sum())
    return {"truth": truth, "error": report.error, "upper": report.error_upper}


def failure_case(part, name, seed, folder):
    """The simulator fails where a score is highest, on between 10% and 40% of the prior."""
    problem, share = PROBLEMS[name](), 0.1 + 0.3 * (seed % 10) / 9
    prior, x = problem.prior, problem.prior.sample(FRESH, FRESH_SEED)
    y, slant = problem.model(x), torch.randn(prior.dim, generator=torch.Generator().manual_seed(seed)).double()

    def score(x, y):
        z = (x - prior.mean) / prior.std
        return (z[:, 0], z @ slant, z.norm(dim=1), y.reshape(len(y), -1).norm(dim=1))[seed % len(REGIONS)]

    level = score(x, y).quantile(1 - share)

    def fragile(x):
        y = problem.model(x).reshape(len(x), -1)
        return torch.where(score(x, y)[:, None] > level, torch.nan, y)

    study = cr.learn(cr.Problem(fragile, prior), budget=BUDGET, seed=seed, progress=False)
    fails, failed = score(x, y) > level, len(study.samples.failed)
    flags = float((study.surrogate.outside_prior(x) == fails).double().mean())
    return outcome(study, x[~fails], y[~fails]) | {
        "flags": flags,
        "waste": failed / (failed + len(study.samples)) / share,
    }


def group_case(part, name, seed, folder):
    """Each design is swept over one input, and `learn` is not told so."""
    problem, designs = PROBLEMS[name](), DESIGNS[seed % len(DESIGNS)]
    prior, fresh = problem.prior, problem.prior.sample(FRESH, FRESH_SEED)
    x, swept = prior.sample(designs, seed).repeat_interleave(SWEEP, 0), seed % prior.dim
    x[:, swept] = fresh[:, swept].quantile((torch.arange(SWEEP).double() + 0.5) / SWEEP).repeat(designs)
    study = cr.learn(samples := cr.Samples(x, problem.model(x), prior=prior), seed=seed, progress=False)
    return outcome(study, fresh, problem.model(fresh)) | {"noticed": samples.groups is not None}


def alarm_case(part, name, seed, folder):
    """Plain draws of several sizes, exact and as they would be printed."""
    problem, alarms, flagged = SOUND[name](), [], []
    fresh = problem.prior.sample(2000, FRESH_SEED)
    for n, digits in itertools.product((20, 100, 500), (17, 4)):
        runs = cr.sample(problem, n, seed, derivatives=0)
        x, y = (
            one.clone().apply_(lambda value, digits=digits: float(f"{value:.{digits}g}")) for one in (runs.x, runs.y)
        )
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            samples = cr.Samples(x, y, prior=problem.prior)
        alarms.append(bool(said))
        surrogate = cr.fit(
            samples, cr.reduce(samples, 1, 1, method="pca"), network="polynomial", steps=1, progress=False
        )
        flagged.append(float(surrogate.outside_prior(fresh).double().mean()))
    return {"alarms": alarms, "flagged": flagged}


def coverage(rows):
    ratios = [row["upper"] / row["truth"] for row in rows]
    estimates = median(row["error"] / row["truth"] for row in rows)
    return f"{sum(ratio >= 1 for ratio in ratios)} of {len(rows)} | {median(ratios):.2f} | {estimates:.2f}"


def print_failures(rows):
    print("| fails at | limit covers | limit | estimate | flagged rightly | failed runs |\n" + "| --- " * 6 + "|")
    for region in (*REGIONS, "all"):
        chosen = [row for row in rows if region in (REGIONS[row["case"][2] % len(REGIONS)], "all")]
        flags, waste = (mean(row[key] for row in chosen) for key in ("flags", "waste"))
        print(f"| {region} | {coverage(chosen)} | {flags:.0%} | {waste:.2f} |")


def print_groups(rows):
    print("| designs | limit covers | limit | estimate | noticed |\n" + "| --- " * 5 + "|")
    for designs in (*DESIGNS, "all"):
        chosen = [row for row in rows if designs in (DESIGNS[row["case"][2] % len(DESIGNS)], "all")]
        print(f"| {designs} | {coverage(chosen)} | {sum(row['noticed'] for row in chosen)} |")


def print_alarms(rows):
    alarms = [alarm for row in rows for alarm in row["alarms"]]
    print(f"Of {len(alarms)} sets of sound runs, {sum(alarms)} raised a warning.")
    flagged = [share for row in rows for share in row["flagged"]]
    print(f"outside_prior flags {mean(flagged):.2%} of fresh draws, and {max(flagged):.2%} at worst.")


# For each part: its cases' function, their problems, and what prints their results.
PARTS = {
    "failures": (failure_case, PROBLEMS, print_failures),
    "groups": (group_case, PROBLEMS, print_groups),
    "alarms": (alarm_case, SOUND, print_alarms),
}
