"""How often the bounds' intervals of 1.96 standard errors cover their closed forms, on G = A sin(W z + p)."""

import argparse
import json
import sys
import warnings
from pathlib import Path

import torch

import coupledrom as cr

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from sines import Sines, coverage

# The second has too many outputs for the probes to cover, so their noise counts too.
PROBLEMS = {"14 to 50": (14, 50, 12, 0.75), "40 to 400": (40, 400, 60, 0.9)}
RANKS = {"r": 4, "s": 4}
CASES = [
    *(
        {"strategy": how, "method": method, **RANKS}
        for how in ("probes", "dense", "core", "streaming")
        for method in ("coupled", "auto")
    ),
    {"strategy": "dense", "method": "sharp", **RANKS},
    {"strategy": "core", "method": "auto", "tol": 0.4},
    {"strategy": "probes", "method": "auto", "tol": 0.4},
]


def main(seeds, out):
    done = json.loads(out.read_text()) if out.exists() else {}
    print("| inputs to outputs | strategy | method | lower | sharp | upper | variance | false alarms |")
    print("| --- " * 8 + "|")
    for name, sizes in PROBLEMS.items():
        for case in CASES:
            key = f"{name} | {case['strategy']} | {case['method']}{', tol' * ('tol' in case)}"
            if f"{key} {seeds}" not in done:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", cr.ReliabilityWarning)
                    done[f"{key} {seeds}"] = coverage(Sines(*sizes), range(seeds), **case), len(caught)
                out.parent.mkdir(parents=True, exist_ok=True)
                out.write_text(json.dumps(done))
            results, alarms = done[f"{key} {seeds}"]
            cells = [f"{covered:.1%} ({ratio:.2f} ± {width:.2f})" for covered, ratio, width in results.values()]
            print(f"| {key} | {' | '.join(cells)} | {alarms} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("runs/bounds.json"), help="Finished cases are kept here.")
    torch.set_num_threads(1)
    main(**vars(parser.parse_args()))
