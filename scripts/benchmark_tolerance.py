"""`learn` towards a tolerance on eight quick problems: beside fixed budgets, and its bounds beside fresh Jacobians."""

import argparse
import itertools
import math
from pathlib import Path
from statistics import median

import numpy as np
from benchmark_learn import TOLERANCES, errors_of, finish

BUDGET, FIXED_BUDGETS = 500, (125, 250, 500, 1000)


def rows_of(rows, *start):
    return [row for row in rows if tuple(row["case"][: len(start)]) == start]


def tol_cases(seeds):
    return (["tol", name, tol, seed] for seed in seeds for name, tol in TOLERANCES.items())


def tolerance(seeds, results):
    """The least fixed budget is read off the median true errors of those that were run, between them by a power law."""
    rows, table = results(list(tol_cases(seeds))), []
    print("| problem | tol | cost | least fixed budget | ratio | true claims |\n" + "| --- " * 6 + "|")
    for name, tol in TOLERANCES.items():
        errors, studies = [], rows_of(rows, "tol", name, tol)
        for budget in FIXED_BUDGETS:
            errors.append(
                median(errors_of(results([["learn", name, budget, seed] for seed in seeds]), "learn", name, budget))
            )
            if errors[-1] <= tol:
                break
        budgets = FIXED_BUDGETS[: len(errors)]
        least = math.exp(np.interp(-math.log(tol), -np.log(errors[-2:]), np.log(budgets[-2:])))
        cost, claims = median(row["cost"] for row in studies), [row["error"] <= tol for row in studies if row["met"]]
        table.append(cost / least)
        print(f"| {name} | {tol} | {cost:,.0f} | {least:,.0f} | {table[-1]:.2f} | {sum(claims)} of {len(claims)} |")
    print(f"| median | | | | {median(table):.2f} | |")


def bounds(seeds, results):
    """Where the bases are complete, both bounds are 0, so those studies are left out."""
    cases = [*tol_cases(seeds), *(["learn", name, BUDGET, seed] for seed, name in itertools.product(seeds, TOLERANCES))]
    rows = [row for row in results(cases) if row["case"] in cases and row.get("fresh sharp", 0) > 1e-20]
    ratios = np.sqrt([row["sharp"] / row["fresh sharp"] for row in rows])
    print(f"Of {len(rows)} relative bounds, the median is off by {np.median(abs(ratios - 1)):.0%}.", end=" ")
    print(f"They lie between {ratios.min():.2f} and {ratios.max():.2f} times that of fresh Jacobians.")


if __name__ == "__main__":
    parts = {one.__name__: one for one in (tolerance, bounds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--folder", type=Path, default=Path("runs/learn"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    parts[options.part](options.seeds, lambda cases: finish(cases, options.folder, options.workers))
