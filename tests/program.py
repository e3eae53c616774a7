"""A simulator as an executable: y = sin(M x) for the x in a deck, with its Jacobian. It needs no package."""

import json
import math
import sys
from pathlib import Path

if __name__ == "__main__":
    matrix, x = json.loads(Path(sys.argv[1]).read_text())
    phases = [sum(entry * value for entry, value in zip(row, x, strict=True)) for row in matrix]
    Path("result.txt").write_text("\n".join(repr(math.sin(phase)) for phase in phases))
    rows = ([math.cos(phase) * entry for entry in row] for phase, row in zip(phases, matrix, strict=True))
    Path("gradient.csv").write_text("\n".join(",".join(map(repr, row)) for row in rows))
