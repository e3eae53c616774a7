"""A mesh is its file's mesh, or the file is refused."""

import itertools
import re

import meshio
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import randn

import coupledrom as cr

EDGES = {
    "quad8": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "hexahedron20": [(0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)],
}
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1.0]])
SQUARE = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n*Element, type=CPS3\n1, 1, 2, 3\n2, 1, 3, 4\n"


def strip(are_quads, height=0.0):
    """Cells of the widths 1, 2, 3 and so on, each whole or in two triangles. Returns points, cells and their areas."""
    n, cells, areas = len(are_quads) + 1, [], []
    points = np.array([(x * (x + 1) / 2, y, height) for y in (0, 1) for x in range(n)])
    for i, is_quad in enumerate(are_quads):
        halves = [[i, i + 1, n + i + 1], [i, n + i + 1, n + i]]
        cells.append(("quad", np.array([[i, i + 1, n + i + 1, n + i]])) if is_quad else ("triangle", np.array(halves)))
        areas += [i + 1] if is_quad else [(i + 1) / 2] * 2
    return points, cells, areas


def rows(cells):
    return [row.tolist() for block in cells for row in (block[1] if isinstance(block, tuple) else block.data)]


def save(path, points, cells):
    if path.suffix == ".su2":
        listed = [f"{9 if len(row) == 4 else 5} {' '.join(map(str, row))}" for row in rows(cells)]
        nodes = [f"{x} {y}" for x, y, _ in points]
        path.write_text("\n".join(["NDIME= 2", f"NELEM= {len(listed)}", *listed, f"NPOIN= {len(nodes)}", *nodes, ""]))
    elif path.suffix == ".msh":
        meshio.write(path, meshio.Mesh(points, cells), "gmsh22", binary=False)
    elif path.suffix == ".inp":
        numbered = itertools.count(1)
        nodes = [f"{place + 1}, {x}, {y}, {z}" for place, (x, y, z) in enumerate(points)]
        listed = [
            f"*Element, type=S{len(row)}\n{next(numbered)}, {str([i + 1 for i in row])[1:-1]}" for row in rows(cells)
        ]
        path.write_text("\n".join(["*Node", *nodes, *listed, ""]))
    else:
        options = {".xdmf": {"data_format": "XML"}, ".obj": {}}.get(path.suffix, {"binary": False})
        meshio.write(path, meshio.Mesh(points, cells), **options)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".msh", ".inp", ".su2", ".obj", ".xdmf"])
@settings(max_examples=40)
@given(st.data(), st.lists(st.booleans(), min_size=1, max_size=5), st.sampled_from([None, "x", "****", "nan", "1.2.3"]))
def test_a_mixed_mesh_is_read_exactly_or_refused(tmp_path_factory, suffix, data, are_quads, spoilt):
    points, cells, areas = strip(are_quads, 0.0 if suffix == ".su2" else 5.0)
    points = np.vstack([points, points[-1] + [7, 7, 0]])
    save(path := tmp_path_factory.mktemp("mesh") / f"a{suffix}", points, cells)
    if spoilt is not None:
        token = data.draw(
            st.sampled_from(list(re.finditer(r"(?<![^\s>])[\d.e+-]+(?![^\s,<])", text := path.read_text())))
        )
        path.write_text(text[: token.start()] + spoilt + text[token.end() :])
    try:
        mesh = cr.Mesh.read(path, on="cells")
    except ValueError:
        assert spoilt is not None
        return
    assert mesh.mass_matrix().diagonal() == pytest.approx(areas)
    mesh.write(path.with_name("b.vtu"), {"area": areas})
    written = meshio.read(path.with_name("b.vtu"))
    assert (written.points.tolist(), rows(written.cells)) == (points.tolist(), rows(cells))
    assert np.concatenate(written.cell_data["area"]).tolist() == areas


def test_a_surrogate_keeps_the_order_of_its_cells_and_its_plane(tmp_path):
    points, cells, areas = strip([True, False, True], 5.0)
    save(tmp_path / "a.vtu", points, cells)
    mesh, field = cr.Mesh.read(tmp_path / "a.vtu"), torch.tensor(areas, dtype=torch.float64)
    samples = cr.sample(cr.Problem(lambda t: t * field, cr.Gaussian([0.0], 1.0), output_mesh=mesh), 12)
    cr.build_surrogate(cr.SurrogateData(samples, cr.reduce(samples, 1, 1))).save(tmp_path / "s")
    surrogate = cr.load(tmp_path / "s")
    middles = cr.Mesh([[0.5, 0.5], [2.5, 0.1], [1.5, 0.9], [4.5, 0.5]])
    assert surrogate.on(None, middles)([1.0]).tolist() == pytest.approx(areas, rel=1e-5)
    assert cr.Mesh(mesh.points, mesh.cells, on="cells").mass_matrix().diagonal() == pytest.approx([1, 3, 1, 1])
    surrogate.output_mesh.write(tmp_path / "b.vtu")
    written = meshio.read(tmp_path / "b.vtu")
    assert (written.points.tolist(), rows(written.cells)) == (points.tolist(), rows(cells))


@pytest.mark.parametrize(("name", "count"), [("a.msh", 4), ("a.vtu", 6)])
def test_a_cell_that_is_listed_twice_counts_once(name, count, tmp_path):
    points, cells, areas = strip([True, False, True])
    save(tmp_path / name, points, [*cells, ("triangle", np.roll(cells[1][1], 1, 1))])
    assert cr.Mesh.read(tmp_path / name).mass_matrix().sum() == pytest.approx(sum(areas))
    assert cr.Mesh.read(tmp_path / name, on="cells").mass_matrix().shape == (count, count)


@pytest.mark.parametrize("kind", EDGES)
def test_cells_without_a_middle_node_integrate_planes_exactly(kind, tmp_path):
    corners, turn = CUBE[: 4 if kind == "quad8" else 8], np.linalg.qr(randn(3, 3).numpy())[0]
    points = np.vstack([corners, corners[EDGES[kind]].mean(1)])
    mesh = cr.Mesh(2 * points @ turn, [range(len(points))])
    mass, u = mesh.mass_matrix() / (4 if kind == "quad8" else 8), points @ [1, 2, 0]
    assert (mass.sum(), u @ mass @ u) == pytest.approx((1, 1 / 3 + 1 + 4 / 3))
    mesh.write(tmp_path / "a.vtu")
    assert meshio.read(tmp_path / "a.vtu").cells[0].type == kind
    assert cr.Mesh.read(tmp_path / "a.vtu").cells.tolist() == mesh.cells.tolist()


def test_an_unused_point_has_a_norm_and_is_predicted():
    mesh = cr.Mesh([[0, 0], [2, 0], [0, 1], [9, 9]], [[0, 1, 2]])
    samples = cr.sample(cr.Problem(lambda x: 2 * x, mesh.matern_prior(0.0, 1.0), output_mesh=mesh), 30)
    reduction = cr.reduce(samples, 4, 4, output_norm="mass")
    assert reduction.norm.squared(torch.ones(1, 4, dtype=torch.float64)).item() == pytest.approx(1)
    surrogate = cr.build_surrogate(cr.SurrogateData(samples, reduction), dtype=torch.float64)
    torch.testing.assert_close(surrogate(samples.x), samples.y, atol=1e-3, rtol=0)


def test_a_time_series_gives_its_mesh(tmp_path):
    points, cells, areas = strip([True, False, True])
    with meshio.xdmf.TimeSeriesWriter(tmp_path / "a.xdmf", data_format="XML") as writer:
        writer.write_points_cells(points, cells)
        for time in (0.0, 1.0):
            writer.write_data(time, point_data={"u": time * points[:, 0]})
    assert cr.Mesh.read(tmp_path / "a.xdmf", on="cells").mass_matrix().diagonal() == pytest.approx(areas)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"*Part, name=A\n{SQUARE}*End Part\n" * 2, r"several \*PART"),
        (SQUARE + "*NODE\n5, 2, 2\n", r"several \*NODE"),
        (SQUARE.replace("2, 1, 3", "** the second half\n2, 1, 3"), "comment"),
        (SQUARE + "*Instance, name=A-1, part=A\n 0., 3., 0.\n*End Instance\n", "moves an instance"),
        (SQUARE + "*Elgen\n1, 2\n", "ELGEN"),
        ("*Include, input=b.inp\n" + SQUARE, r"several \*NODE"),
    ],
)
def test_abaqus_files_that_meshio_misreads_are_refused(text, message, tmp_path):
    (tmp_path / "a.inp").write_text(text)
    (tmp_path / "b.inp").write_text("** A comment\n" + SQUARE + "** Another\n*Node Output\nU\n")
    assert cr.Mesh.read(tmp_path / "b.inp").mass_matrix().sum() == pytest.approx(1)
    with pytest.raises(ValueError, match=message):
        cr.Mesh.read(tmp_path / "a.inp")


def test_an_abaqus_beam_has_its_middle_second(tmp_path):
    (tmp_path / "a.inp").write_text("*Node\n1, 0, 0\n2, 1, 0\n3, 2, 0\n*Element, type=B22\n1, 1, 2, 3\n")
    assert cr.Mesh.read(tmp_path / "a.inp").mass_matrix().sum() == pytest.approx(2)


def test_a_file_of_which_meshio_would_read_a_part_is_refused(tmp_path):
    save(path := tmp_path / "a.vtu", *strip([True, False])[:2])
    text = path.read_text()
    path.write_text(re.sub(r"<Piece.*</Piece>", lambda piece: 2 * piece[0], text, flags=re.DOTALL))
    with pytest.raises(ValueError, match="2 pieces"):
        cr.Mesh.read(path)
    path.write_text(re.sub(r'(Name="types"[^>]*>\s*)9', r"\g<1>6", text))
    with pytest.raises(ValueError, match="leaves out"):
        cr.Mesh.read(path)
