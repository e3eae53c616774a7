"""What a solver writes is read exactly, or the run has failed."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coupledrom.executables.results import read_jacobian, read_outputs

BOTH, NAN = ["lift", "drag"], float("nan")
TECPLOT = 'TITLE = "a zone"\nVARIABLES = "step", "drag"\n"lift"\nZONE T="run 1", I=2, F=POINT\n'


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    def write(text, name="result.txt"):
        (path := folder / name).write_text(text, "utf-8")
        return path

    folder = tmp_path_factory.mktemp("results")
    return write


@pytest.mark.parametrize(
    ("text", "names", "expected"),
    [
        ("lift = ****\ndrag = 9\nlift = 1.5 N\nmax lift = 7\ndrag: 2,5 # final\n", BOTH, [1.5, 2.5]),
        (
            "12:00:01 step = 1, lift = 9 N drag = 9\n12:00:02 step = 2, lift = 1 N drag = 2 (after 3 cycles)",
            BOTH,
            [1, 2],
        ),
        ("lift=1.5;drag=2,mass=3\n", BOTH, [1.5, 2]),
        ("2024-01-01T10:00,1.5\n2024-01-01T11:00,2.5\n", None, [1.5, 2.5]),
        ("n = 4\nu = 1 2\n 3 4\n-----\n", ["u"], [1, 2, 3, 4]),
        ("u: [1\n 2]\nlift = 3\n4 5\n", ["u", "lift"], [1, 2, 3]),
        ("variables = 2\nlift = 1\ndrag = 2\n-----\n", BOTH, [1, 2]),
        ("T = 300\nt = 2\n", ["t", "T"], [2, 300]),
        ("drag [N] = 2 %\nlift [N] = 1 nA\n", BOTH, [1, 2]),
        ("lift = nan\ndrag = 2\n", BOTH, [NAN, 2]),
        ("force = 1.0 2.0-3.0 kg / s\n", None, [1, 2, -3]),
        ("force = (1,2,3)\n", ["x", "y", "z"], [1, 2, 3]),
        ("Results:\n mass = 1\n force = [2.0, 3.0]\n", None, [1, 2, 3]),
        ("2 drag\n1 lift\n[ 5 6 ]\n[ 7 8 ]\n", BOTH, [1, 2]),
        ("name,value,unit\ndrag,2,N\nmass,9,kg\nlift,1,N\n", BOTH, [1, 2]),
        ("max stress 2\ntotal inflow 1\n", ["total inflow", "max stress"], [1, 2]),
        ("drag 2 lift 1\n", BOTH, [1, 2]),
        ("drag [N],lift [N]\n2,1\n", BOTH, [1, 2]),
        ("CL CD\n1 2\n", BOTH, [1, 2]),
        ("step drag lift\n1 ***** 9\n2 2 1\n", BOTH, [1, 2]),
        (TECPLOT + "1, 9, 9\n2, 2, 1\n", BOTH, [1, 2]),
        (TECPLOT + "1 9 8\n2 2 1\n", None, [[1, 9, 8], [2, 2, 1]]),
        ("# Time\t(drag side lift)\n0.1\t(9 9 9)\n0.2\t(2 9 1)\n", BOTH, [1, 2]),
        ("1 ((1 2) (3 4))\n2 ((5 6) (7 8))\n", None, [[1, 1, 2, 3, 4], [2, 5, 6, 7, 8]]),
        ("(1,2) (3,4)\n", None, [1, 2, 3, 4]),
        (" 1.000-120.500\n 2.0E+00-9.0E+01\n", None, [[1, -120.5], [2, -90]]),
        ('{"ok": true, "forces": {"drag": 2, "lift": 1e0}}', BOTH, [1, 2]),
        ('{"a": [1, null], "b": [3, 4]}', None, [[1, NAN], [3, 4]]),
        ("[[1,2],[3,4]]", None, [[1, 2], [3, 4]]),
        (",0,1\n0,1.5,2.5\n", None, [1.5, 2.5]),
    ],
)
def test_what_solvers_write(written, text, names, expected):
    np.testing.assert_array_equal(read_outputs(written(text), None, names), expected)


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        *(
            (f"lift = 1\ndrag = 2\nlift = {last}\n", BOTH, "line 3")
            for last in (
                "****",
                "Infinity",
                "-nan(ind)",
                "1.#INF",
                "",
                "diverged",
                "1.5kg",
                "1 +/- 2",
                "1.0 E+05",
                "1:30",
            )
        ),
        ("wing: lift = 1\ntail: lift = 2\n", ["lift"], "two kinds"),
        ("lift = 1\nmass = 2\n", BOTH, "no 'drag'"),
        ("step = 3\n", ["lift"], "no 'lift'"),
        ("mass 1\nstep 3\n", BOTH, "no 'lift'"),
        ("a = 1\nb = ****\n", None, "line 2"),
        ("force = (1 2\n", None, "cut short"),
        ("force = (1,,2)\n", None, "not a number"),
        ("force = 2(1 2)\n", None, "its length"),
        ("2\n(\n1.5\n2.5\n)\n", None, "a count"),
        ("[1] 1.5 2.5\n", None, "a count"),
        (" ******\n 5.0\n 6.0\n", None, "row 1"),
        ("f(1.5) 2.0\n", None, "row 1"),
        ("1.0 x\n1 2 3 4 5\n1 2 3 4 5\n", None, "row 1"),
        ("lift=1\ndrag=2\nlift= drag=2\n", BOTH, "line 3"),
        (",0\n", None, "no row"),
        ("(-nan(ind),1.0,2.0,3.0)\n(1.0,2.0,3.0,4.0)\n", None, "row"),
        ("(1.0,2.0,-nan(ind),3.0)\n(1.0,2.0,3.0,4.0)\n", None, "row 1"),
        ("1.0 ERROR 3.0\n", None, "'ERROR'"),
        ("1.0 2.0kg\n", None, "row 1"),
        ("ERROR 2.0\n3.0 4.0\n", None, "row 1"),
        ("1 2 3\n1 2 3\n4 5\n", None, "row 3"),
        ("step drag lift\n1 2 1\n2 2 *****\n", BOTH, "row 3"),
        ("drag_force,lift_force\n2,1\n", BOTH, "another order"),
        (TECPLOT + "1 9 9\n", BOTH, "zone has 2"),
        (TECPLOT.replace("POINT", "BLOCK") + "1 2\n3 4\n5 6\n", BOTH, "blocks"),
        ('{"lift": 1, "drag": "failed"}', BOTH, "'failed'"),
        ('{"lift": 1, "lift": 2}', None, "twice"),
        ('{"lift": 1, "drag": 2', BOTH, "not valid JSON"),
    ],
)
def test_what_cannot_be_accounted_for_is_refused(written, text, names, message):
    with pytest.raises(ValueError, match=f"{message}.*output=function"):
        read_outputs(written(text), None, names)


def test_columns_choose_in_every_form(written, tmp_path):
    np.savez(tmp_path / "a.npz", p2=2.0, other=9.0, p1=1.0)
    for path in (
        written("p2 = 2\nother = x\np1 = 1\n"),
        written('{"p2": 2, "p1": 1, "id": "x"}', "a.json"),
        tmp_path / "a.npz",
    ):
        assert read_outputs(path, ["p*"], None).tolist() == [1, 2]
    history = written("t lift\n1 5\n2 6\n")
    assert read_outputs(history, ["lift"], None).tolist() == [5, 6]
    assert read_outputs(history, [1], ["end"]).tolist() == [6]
    assert read_outputs(written("drag 1\nlift 2\nmass 3\n"), [1], ["lift"]).tolist() == [2]


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n3 4\n",
        "name,b,a\ndrag,4,3\nlift,2,1\n",
        "name,drag,lift\nb,4,2\na,3,1\n",
        "drag,lift\n3,1\n4,2\n",
        "b = 2 4\na = 1 3\n",
        '{"drag": [3, 4], "lift": [1, 2]}',
        "9 drag\n9 lift\n[ 3 4 ]\n[ 1 2 ]\n",
    ],
)
def test_a_jacobian_goes_by_its_labels(written, text):
    assert read_jacobian(written(text), ["a", "b"], BOTH).tolist() == [[1, 2], [3, 4]]


def lines(form, names, rows):
    return "".join(form.format(name, cell) for row in rows for name, cell in zip(names, row, strict=True))


def table(head, form, gap, rows):
    return head + "".join(form.format(step, gap.join(row)) for step, row in enumerate(rows))


# Each writes the names and a history of their values.
FORMS = [
    lambda names, rows: lines("{} = {}\n", names, rows),
    lambda names, rows: lines("  {}: {} m/s\n", names, rows),
    lambda names, rows: "".join(f"step = 1{lines(', {}={}', names, [row])}\n" for row in rows),
    lambda names, rows: lines("{1} {0}\n", names, rows[-1:]),
    lambda names, rows: lines("{},{}\n", names, rows[-1:]),
    lambda names, rows: "{" + lines('"{}": {}, ', names, rows[-1:]) + '"status": "done"}',
    lambda names, rows: table(f"step,{','.join(names)}\n", "{},{}\n", ",", rows),
    lambda names, rows: table(f"# Time ({' '.join(names)})\n", "{} ({})\n", " ", rows),
    lambda names, rows: table(f"VARIABLES = {json.dumps(['step', *names])[1:-1]}\nZONE\n", "{} {}\n", " ", rows),
]
SPOILT = [
    "********",
    "Infinity",
    "-inf",
    "1.#QNAN",
    "-nan(ind)",
    "ERROR",
    "1.2.3",
    "1.5e",
    "1.5x",
    "?",
    "",
    "NaN",
    "1e999",
]
NUMBERS = st.floats(-1e30, 1e30).map("{:.9e}".format) | st.integers(-99, 99).map(str)


@settings(max_examples=400)
@given(st.data(), st.sampled_from(FORMS), st.permutations(["lift", "drag", "Cm"]), st.none() | st.sampled_from(SPOILT))
def test_labelled_numbers_are_read_exactly_or_refused(written, data, form, names, spoilt):
    rows = data.draw(st.lists(st.lists(NUMBERS, min_size=3, max_size=3), min_size=1, max_size=3))
    if spoilt is not None:
        data.draw(st.sampled_from(rows))[data.draw(st.integers(0, 2))] = spoilt
    expected = [NAN if cell == spoilt else float(cell) for _, cell in sorted(zip(names, rows[-1], strict=True))]
    try:
        found = read_outputs(written(form(names, rows)), None, sorted(names))
    except ValueError:
        assert spoilt is not None
    else:
        np.testing.assert_array_equal(found, expected)


@settings(max_examples=300)
@given(st.data(), st.sampled_from([" ", ",", "\t", ";"]), st.sampled_from(["{}\n", "({})\n"]), st.integers(2, 4))
def test_bare_numbers_are_read_exactly_or_refused(written, data, gap, form, width):
    numbers = st.floats(-1e30, 1e30).map("{:.9e}".format)
    rows = data.draw(st.lists(st.lists(numbers, min_size=width, max_size=width), min_size=2, max_size=4))
    if (spoilt := data.draw(st.none() | st.sampled_from(SPOILT))) is not None:
        data.draw(st.sampled_from(rows))[data.draw(st.integers(0, width - 1))] = spoilt
    try:
        found = read_outputs(written("".join(form.format(gap.join(row)) for row in rows)), None, None)
    except ValueError:
        assert spoilt is not None
    else:
        np.testing.assert_array_equal(found, [[NAN if cell == spoilt else float(cell) for cell in row] for row in rows])
