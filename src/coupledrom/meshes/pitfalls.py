"""Where meshio 5.3 gives another mesh than the file holds, without an error."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from coupledrom.meshes.cells import Blocks, repeats_in

# For a suffix: what may occur only once, and what it is called.
_SINGLE = {
    ".vtu": (rb"<Piece\b", "pieces"),
    ".dat": (rb"(?im)^\s*?zone\b", "zones"),
    ".tec": (rb"(?im)^\s*?zone\b", "zones"),
    ".su2": (rb"(?m)^ *NELEM *=", "zones"),
}
_GENERATING = {"SYSTEM", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_VTK_KINDS = {3: "line", 5: "triangle", 9: "quad", 10: "tetra", 12: "hexahedron", 13: "wedge", 14: "pyramid"}
MOST_INCLUDES = 8


def why_misread(path: Path) -> str | None:
    """What the file has that meshio would get wrong, if anything."""
    if (suffix := path.suffix.lower()) == ".inp":
        return _in_abaqus(path)
    if suffix in _SINGLE and (count := len(re.findall(_SINGLE[suffix][0], path.read_bytes()))) > 1:
        return f"has {count} {_SINGLE[suffix][1]}"
    # It takes as much of the last coordinate as looks like a number.
    if suffix == ".su2" and (found := re.search(rb"(?m)^[-+\d.eE \t]*[ \t][-+]?\d*\.\d*[.*]\S*", path.read_bytes())):
        return f"has the line {found[0].decode('latin-1')[:80]!r}"
    return None


def is_time_series(path: Path) -> bool:
    """Whether it is an XDMF file of several steps, for which meshio has a reader of its own."""
    return path.suffix.lower() in (".xdmf", ".xmf") and b'"Temporal"' in path.read_bytes()


def as_listed(path: Path, blocks: Blocks) -> Blocks:
    """The `blocks` that meshio found, as a solver numbers them."""
    suffix = path.suffix.lower()
    if suffix == ".inp":
        # Abaqus lists the middle of a beam before its end.
        return [(kind, block[:, [0, 2, 1]] if kind == "line3" else block) for kind, block in blocks]
    if suffix == ".msh":
        return _without_repeats(blocks)
    if suffix == ".su2" and len(blocks) > 1:
        # meshio gathers the cells of each kind.
        count, text = re.split(r"NELEM *= *(\d+).*\n", path.read_text("latin-1"))[1:]
        cells = {kind: iter(block) for kind, block in blocks}
        kinds = (_VTK_KINDS[int(line.split()[0])] for line in text.splitlines()[: int(count)])
        return [(kind, np.array([next(cells[kind]) for _ in run])) for kind, run in itertools.groupby(kinds)]
    return blocks


def _without_repeats(blocks: Blocks) -> Blocks:
    """Version 2 of Gmsh's format lists a cell again for each physical group that it is in."""
    is_first = {}
    for kind in {kind for kind, _ in blocks}:
        parts = [block for other, block in blocks if other == kind]
        is_first[kind] = iter(np.split(repeats_in(np.concatenate(parts))[0], np.cumsum(list(map(len, parts)))))
    kept = [(kind, block[next(is_first[kind])]) for kind, block in blocks]
    return [(kind, block) for kind, block in kept if len(block)]


def _in_abaqus(path: Path) -> str | None:
    keywords, is_cut = list[str](), False
    for line in _abaqus_lines(path, MOST_INCLUDES):
        if line.startswith("**"):
            is_cut = True
        elif line.startswith("*"):
            keyword = line[1:].partition(",")[0].strip()
            # The lines of an included file may go on with the list before it.
            keywords, is_cut = keywords + [keyword] * (keyword != "INCLUDE"), keyword == "INCLUDE"
            if keyword in _GENERATING or (keyword in ("NODE", "ELEMENT") and re.search(r"\b(INPUT|SYSTEM) *=", line)):
                return f"makes or moves its mesh by {line[:40]}"
        elif line and keywords[-1:] == ["INSTANCE"]:
            if re.search("[1-9]", line):
                return "moves an instance of its part"
        elif line and is_cut and keywords[-1:] in (["NODE"], ["ELEMENT"]):
            return f"has a comment or an *INCLUDE within its *{keywords[-1]} list"
    return next(
        (f"has several *{one} sections" for one in ("PART", "INSTANCE", "NODE") if keywords.count(one) > 1), None
    )


def _abaqus_lines(path: Path, depth: int) -> Iterator[str]:
    for line in path.read_text("latin-1").splitlines():
        yield line.strip().upper()
        if (
            depth
            and line.upper().startswith("*INCLUDE")
            and (other := path.parent / line.split("=")[-1].strip()).is_file()
        ):
            yield from _abaqus_lines(other, depth - 1)
