"""A file as people really save it gives the same runs as a clean one, or a message that names the cause."""

import pickle
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import zeros
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.cli.sources import read_numbers
from coupledrom.io.numbers import NumberReader
from coupledrom.io.salib import read_salib_groups

HEADER = ["run", "x1", "x2", "x10", "Höhe", "d1", "d2", "d10"]
VALUES = np.array(
    [[1, 0.5, -1.25, 0.001, 2.5, 1, 2, 3], [2, 1.5, 0.75, -0.002, -3.5, 4, 5, 6.5], [3, 0, 1, 2, 3, 4, 5, 6]]
)
PRIOR = cr.Gaussian(zeros(3), 4.0)


def text(delimiter=",", header=HEADER, number=repr, order=range(8), end="\n"):
    rows = [header, *([number(value) for value in row] for row in VALUES.tolist())]
    return "".join(delimiter.join(row[index] for index in order) + end for row in rows)


def comma(value):
    return repr(value).replace(".", ",")


FORMS = {
    "clean": text().encode(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text("\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "cp1252": text().encode("cp1252"),
    "an end-of-file mark": text().encode() + b"\x1a",
    "decomposed accents": text().replace("ö", "o\u0308").encode(),
    "semicolons and decimal commas": text(";", number=comma).encode(),
    "tabs and decimal commas": text("\t", number=comma).encode(),
    "quoted decimal commas": text(number=lambda value: f'"{comma(value)}"').encode(),
    "spaces": text("   ", end=" \n").encode(),
    "spaces after commas": text(", ").encode(),
    "title": ("Runs of 3 May, case 2\n\n" + text()).encode(),
    "padded title and blank rows": ("sep=;\nRuns;;;;;;;\n;;;;;;;\n" + text(";", end="\n;;;;;;;\n")).encode(),
    "comments": ("# made by hand\n% 1,2,3\n" + text(end="\n# note\n")).encode(),
    "commented header": ("# runs\n# " + text(" ")).encode(),
    "units": text().replace("\n", "\n,[m],[m],[m],[m],,,\n", 1).encode(),
    "mixed line ends": text().replace("\n", "\r", 1).replace("\n", "\r\n", 1).rstrip().encode(),
    "fortran": text(" ", number=lambda value: f"{value:+.4E}".replace("E", "D")).encode(),
    "typographic minus": text().replace("-", "\u2212").encode(),
    "case and order": text(header=[name.upper() for name in HEADER], order=[7, 4, 3, 5, 1, 0, 6, 2]).encode(),
    "trailing delimiter": text(end=",\n").encode(),
    "a column of text": text().replace("\n1.0,", "\nfirst run,").replace("\n2.0,", '\n"a, b",').encode(),
}


def read(tmp_path, content, **options):
    (path := tmp_path / "runs.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return cr.read_runs(path, **{"inputs": "x*", "outputs": "Höhe", "gradients": "d*", "prior": PRIOR} | options)


def assert_values(samples):
    jacobians = torch.cat([block for _, block in samples.stream("jacobian", samples.derivative_rows)])
    assert np.array_equal(torch.cat([samples.x, samples.y, jacobians[:, 0]], 1).numpy(), VALUES[:, 1:])


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(tmp_path, form):
    samples = read(tmp_path, FORMS[form])
    assert_values(samples)
    assert samples.output_names == ("Höhe",)


@pytest.mark.parametrize(
    ("content", "encoding"), [(text().encode("cp850"), "cp850"), (text().encode() + b"# \xff\n", "utf-8")]
)
def test_another_code_page_or_a_stray_byte_needs_the_encoding(tmp_path, content, encoding):
    with pytest.raises(ValueError, match="set encoding"):
        read(tmp_path, content)
    assert_values(read(tmp_path, content, encoding=encoding))


@pytest.mark.parametrize("header", [",0,1,2,3,4,5,6", ",0,1,2,y,3,4,5"])
def test_the_numbered_header_of_pandas_is_no_run(tmp_path, header):
    content = header + "\n" + text().split("\n", 1)[1]
    assert_values(read(tmp_path, content, inputs=[1, 2, 3], outputs=4, gradients=[5, 6, 7]))


@pytest.mark.parametrize("first", ["1.0 0.5-1.25 0.001-2.5", "********", "1 a b c d e f g"])
def test_a_spoilt_first_row_is_no_title(tmp_path, first):
    with pytest.raises(ValueError, match="row 1"):
        read(tmp_path, first + "\n" + text(" ").split("\n", 1)[1], inputs="1:4", outputs=4, gradients=None)


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_a_workbooks_numbers_stay_numbers(tmp_path, decimal):
    book = openpyxl.Workbook()
    for row in (["a", "y"], [1.101, 2.003], [1.25, 1e-7], [1000, f"0{decimal or '.'}5"]):
        book.active.append(row)
    book.save(tmp_path / "runs.xlsx")
    samples = cr.read_runs(tmp_path / "runs.xlsx", "a", "y", decimal=decimal)
    assert torch.cat([samples.x, samples.y], 1).tolist() == [[1.101, 2.003], [1.25, 1e-7], [1000, 0.5]]


@pytest.mark.parametrize(("marks", "message"), [({"MATLAB_empty": 1}, "holds no rows"), ({}, "not an array of real")])
def test_matlabs_empty_arrays_and_text_are_no_numbers(tmp_path, marks, message):
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        file["x"], file["y"] = VALUES[:2], np.array([0, 3], np.uint16)
        file["y"].attrs.update(marks, MATLAB_class=np.bytes_("double" if marks else "char"))
    with pytest.raises(ValueError, match=message):
        cr.read_runs(tmp_path / "runs.h5")


@pytest.mark.parametrize("content", ["a,,c\n1.5,2.5,3.5\n", ",a,b,c\n0,1.5,2.5,3.5\n"])
def test_of_the_columns_without_a_name_only_the_first_labels_the_rows(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    assert read_numbers(str(tmp_path / "a.csv")).tolist() == [1.5, 2.5, 3.5]


def test_a_table_without_a_header(tmp_path):
    assert_values(read(tmp_path, text().split("\n", 1)[1], inputs="1:4", outputs=4, gradients=[5, 6, 7]))
    np.save(tmp_path / "runs.npy", VALUES)
    assert_values(cr.read_runs(tmp_path / "runs.npy", "1:4", 4, "5:8", PRIOR))


def test_gradient_columns_follow_the_inputs(tmp_path):
    prior = cr.Gaussian(zeros(3), 4.0, names=["X10", "x1", "x2"])
    for samples in (read(tmp_path, text(), prior=prior), read(tmp_path, text(), inputs=["x10", "x1", "x2"])):
        assert samples.x[0].tolist() == [0.001, 0.5, -1.25]
        assert next(samples.stream("jacobian", torch.arange(1)))[1].flatten().tolist() == [3, 1, 2]
    header = ["run", "b", "c", "a", "f", "df_db", "df_dc", "df_da"]
    for gradients in ("d{output}_d{input}", {"F": "df_*"}):
        assert_values(read(tmp_path, text(header=header), inputs=["b", "c", "a"], outputs="f", gradients=gradients))
    with pytest.raises(ValueError, match="unclear which input"):
        read(tmp_path, text(header=[*header[:5], "d1", "d2", "d3"]), inputs=["b", "c", "a"], outputs="f")


def test_rows_may_lack_all_their_gradients(tmp_path):
    assert read(tmp_path, text().replace("4.0,5.0,6.5", ",,")).derivative_rows.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("0.75", ""), "row 3, column 'x2', is empty"),
        (text().replace("0.5,", "abc,", 1), "row 2, column 'x1', holds 'abc'"),
        (text().replace("0.75", "NaN"), "row 3, column 'x2', holds 'NaN'"),
        (text().replace("0.75", "1_0"), "row 3, column 'x2'"),
        (text().replace("0.75", "1e999"), "too large"),
        (text().replace("6.5", ""), "row 3, column 'd10', is empty"),
        (text(order=[1, 0, *range(2, 8)]).replace("\n1.5", "\n#N/A"), "row 3, column 'x1', holds '#N/A'"),
        (text(" ").replace(" 0.75", ""), "row 3"),
        (text().replace("0.75", "0,75"), "row 3, has 9 cells"),
        (text(";", number=comma).replace("0,75", "1.750"), "may mark thousands"),
        (text().replace("run", "x1"), "2 columns called"),
        (text().replace("Höhe", "height"), "no column 'Höhe'"),
        (text().split("\n")[0], "no row of numbers"),
        (text() + "Total,2,0.5,2,2,9,12,15\n", "row 5, is labelled 'Total'"),
        ("", "no row of numbers"),
        (b"PK\x03\x04....", "is not an .xlsx workbook"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{!r}", "{:.17E}", "{:+,.17f}"]))
def test_numbers_round_trip_under_either_mark(value, form):
    cell = form.format(value)
    assert NumberReader(".", [], False)(cell.replace("E", "D")) == float(cell.replace(",", ""))
    assert NumberReader(",", [], False)(cell.translate(str.maketrans(".,", ",."))) == float(cell.replace(",", ""))


@pytest.mark.parametrize("kind", ["npz", "h5", "mat", "mat 7.3", "folder"])
def test_array_formats(tmp_path, kind):
    arrays, path = {"X": VALUES[:, 1:4], "y": VALUES[:, 4], "J": VALUES[:, None, 5:]}, tmp_path / f"runs.{kind[:3]}"
    if kind == "npz":
        np.savez_compressed(path, **arrays)
    elif kind == "mat":
        scipy.io.savemat(path, arrays)
    elif kind == "folder":
        path.mkdir()
        for name, array in arrays.items():
            np.save(path / name, array)
    else:
        with h5py.File(path, "w") as file:
            for name, array in arrays.items():
                file[name] = array if kind == "h5" else array.T
                file[name].attrs.update({} if kind == "h5" else {"MATLAB_class": "double"})
    assert_values(cr.read_runs(path, prior=PRIOR))


def test_pickles_are_never_loaded(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", x=np.array([{}, {}]), y=np.zeros(2))
    np.save(tmp_path / "a.npy", np.array([[{}, {}]]))
    (tmp_path / "b.npy").write_bytes(pickle.dumps([1]))
    monkeypatch.setattr(pickle, "load", None)
    for name, columns in (("a.npz", ()), ("a.npy", (0, 1)), ("b.npy", (0, 1))):
        with pytest.raises(ValueError, match=r"never loaded|not a \.npy file"):
            cr.read_runs(tmp_path / name, *columns)


def test_limits_are_checked_before_reading(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**6, 10**6), "f8", chunks=(10, 10))
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(2**31 + 1)
    for name in ("a.npz", "a.h5", "a.csv"):
        with pytest.raises(ValueError, match="over the limit"):
            cr.read_runs(tmp_path / name, "x", "y")


SALIB = "a -1 3 G unif\nb 2 0.5 G norm\nc 0 0.25 NA lognorm\n"


@pytest.mark.parametrize(
    "content",
    [
        SALIB,
        "# inputs\n\n" + SALIB.replace(" ", ", "),
        "name;low;high;group;dist\n" + SALIB.replace(" ", ";").replace(".", ","),
    ],
)
def test_salib(tmp_path, content):
    (path := tmp_path / "parameters.txt").write_bytes(content.encode("utf-16"))
    prior = cr.read_salib(path)
    assert (prior.names, read_salib_groups(path)) == (("a", "b", "c"), {"G": [0, 1], "c": [2]})
    assert_close(prior.mean, torch.tensor([1, 2, np.exp(0.25**2 / 2)]))
    assert_close(prior.std[:2], torch.tensor([4 / 12**0.5, 0.5], dtype=torch.float64))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a 1 0\n", "do not describe"),
        ("a 0 x\nb 0 1\n", "row 1, column 3"),
        ("a 0 1 norm\n", "a group or NA"),
        ("a 0 1 g t\n", "'t'"),
    ],
)
def test_salib_faults(tmp_path, content, message):
    (path := tmp_path / "parameters.txt").write_text(content)
    with pytest.raises(ValueError, match=message):
        cr.read_salib(path)
