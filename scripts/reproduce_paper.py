"""Redraws the figures of the paper's experiments, and prints the numbers that docs/paper.md cites."""

import argparse
import time
import warnings
from pathlib import Path

import matplotlib
from paper import burgers, diffusion

import coupledrom as cr


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    parser.add_argument("--quick", action="store_true", help="few samples: checks that all runs, and proves nothing")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    matplotlib.use("Agg")
    warnings.simplefilter("ignore", cr.ReliabilityWarning)
    start = time.perf_counter()
    # The paper's text has beta = 1, and its figures were made with 10.
    for beta in (10,) if options.quick else (1, 10):
        diffusion.draw_all(beta, options.out, options.quick)
    burgers.draw_all(options.out, options.quick)
    print(f"Wrote the figures to {options.out} in {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
