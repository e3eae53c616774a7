"""Runs as other programs save them: workbooks, Parquet, separate files, MATLAB and HDF5."""

import csv
import gzip
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
from support import randn, zeros
from torch.testing import assert_close

import coupledrom as cr
from coupledrom.cli import main

X = randn(30, 2).numpy()
Y = np.column_stack([X[:, 0] + X[:, 1] ** 2, X.prod(1)])
J = np.stack([np.column_stack([1 + 0 * X[:, 0], 2 * X[:, 1]]), X[:, ::-1]], 1)
TABLE = pd.DataFrame({"note": "fine", "a": X[:, 0], "b": X[:, 1], "u": Y[:, 0], "v": Y[:, 1]})


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def jacobians_of(samples):
    return torch.cat([block for _, block in samples.stream("jacobian", samples.derivative_rows)]).numpy()


def assert_read(samples, rows=slice(None)):
    assert_close((samples.x.numpy(), samples.y.numpy()), (X[rows], Y[rows]), atol=1e-14, rtol=0)


def workbook(table, name="runs.xlsx"):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Runs")
    for row in [["Campaign 7"], [], list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]:
        sheet.append(row)
    book.save(name)
    return name


WRITERS = {
    "text": lambda table: table.to_csv("runs.csv", index=False) or "runs.csv",
    "gzip": lambda table: table.to_csv("runs.csv.gz", sep=";", decimal=",", encoding="utf-16") or "runs.csv.gz",
    "workbook": workbook,
    "parquet": lambda table: table.set_axis(range(5, 35)[::-1]).to_parquet("runs.parquet") or "runs.parquet",
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_kind_of_table_gives_the_same_runs_and_can_skip_failed_ones(kind):
    table = TABLE.copy()
    table.loc[2, "note"] = 'restarted,\n"twice"\n\n# by hand'
    assert_read(cr.read_runs(WRITERS[kind](table), ["a", "b"], ["u", "v"]))
    table.loc[[4, 9], "v"] = np.nan, np.inf
    with pytest.raises(ValueError, match=r"column 'v'.*skip_failed"):
        cr.read_runs(WRITERS[kind](table), ["a", "b"], ["u", "v"])
    with pytest.warns(cr.ReliabilityWarning, match="2 of 30"):
        samples = cr.read_runs(WRITERS[kind](table), ["a", "b"], ["u", "v"], skip_failed=True)
    assert samples.failed == (4, 9)
    assert_read(samples, np.delete(np.arange(30), [4, 9]))


@pytest.mark.parametrize("kind", ["gzip", "workbook", "parquet"])
def test_a_damaged_file_is_named(kind):
    path = Path(WRITERS[kind](TABLE))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="is damaged"):
        cr.read_runs(path, ["a", "b"], ["u", "v"])


def test_two_sheets_that_fit_are_a_doubt():
    with pd.ExcelWriter("two.xlsx") as book:
        TABLE.assign(u=0.0).to_excel(book, sheet_name="old")
        TABLE.to_excel(book, sheet_name="new")
    with pytest.raises(ValueError, match="'old', 'new'"):
        cr.read_runs("two.xlsx", ["a", "b"], ["u", "v"])
    assert_read(cr.read_runs("two.xlsx", ["a", "b"], ["u", "v"], sheet="New"))


def test_rows_keep_their_numbers_past_a_quoted_break_and_a_stray_quote():
    rows = [["note", "a", "u"], ["two\nlines", 1.5, 2], ['12" pipe', 2.5, 3], ["", 3.5, "oops"]]
    with Path("runs.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    Path("runs.csv").write_text(Path("runs.csv").read_text().replace('"12"" pipe"', '12" pipe'))
    with pytest.raises(ValueError, match="row 5, column 'u'"):
        cr.read_runs("runs.csv", ["a"], ["u"])


@pytest.mark.parametrize("rows", [1, 30])
def test_two_columns_without_a_header(rows):
    np.savetxt("runs.csv", X[:rows], delimiter=",")
    samples = cr.read_runs("runs.csv", [0], np.array([1]), prior=cr.Gaussian([0.0], 1.0))
    assert_close(samples.y.numpy(), X[:rows, 1:])


def test_a_crashed_run_may_end_early_or_say_so():
    lines = TABLE.to_csv(index=False).splitlines()
    lines[3], lines[6] = lines[3].rsplit(",", 2)[0], lines[6].rsplit(",", 2)[0] + ",FAILED,FAILED"
    Path("runs.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    with pytest.warns(cr.ReliabilityWarning):
        assert cr.read_runs("runs.gz", ["a", "b"], ["u", "v"], skip_failed=True).failed == (2, 5)


def test_failed_runs_take_their_jacobians_with_them():
    y = Y.copy()
    y[1, 0] = np.nan
    with pytest.warns(cr.ReliabilityWarning):
        samples = cr.Samples(X, y, J[:3], jacobian_rows=range(3), skip_failed=True)
    assert samples.derivative_rows.tolist() == [0, 1]
    assert_close(jacobians_of(samples), J[[0, 2]])
    with pytest.raises(ValueError, match="output 1 is NaN or infinite in every run"):
        cr.Samples(X, Y * [1, np.nan], skip_failed=True)


@pytest.mark.parametrize("counted", [False, True])
def test_separate_files_without_headers(counted):
    for name, array in (("x.txt", X), ("y.txt", Y), ("g.txt", J.reshape(30, 4))):
        np.savetxt(name, np.column_stack([np.arange(1, 31), array]) if counted else array)
    samples = cr.read_runs("x.txt", output_file="y.txt", gradient_file="g.txt")
    assert_read(samples)
    assert_close(jacobians_of(samples), J)
    np.savetxt("y.txt", Y[:-1])
    with pytest.raises(ValueError, match=r"30 runs and y\.txt has 29"):
        cr.read_runs("x.txt", output_file="y.txt")


def test_separate_files_with_labels_and_a_config():
    table = TABLE.set_axis(pd.Index([f"run{row}" for row in range(30)], name="id"))
    table[["a", "b"]].to_csv("x.csv")
    table[["b", "u", "v", "note"]].to_csv("y.csv")
    for name, gradient in zip("uv", J.transpose(1, 0, 2), strict=True):
        pd.DataFrame({"b": gradient[:, 1], "a": gradient[:, 0]}, table.index).to_csv(f"d{name}.csv")
    samples = cr.read_runs("x.csv", output_file="y.csv", gradient_file={"v": "dv.csv", "u": "du.csv"})
    assert_read(samples)
    assert_close(jacobians_of(samples), J)
    Path("c.yaml").write_text(
        "data: {file: x.csv, output_file: y.csv, gradient_file: [du.csv, dv.csv]}\nreduce: {r: 1, s: 1}"
    )
    assert main(["reduce", "c.yaml", "--out", "run"]) == 0
    assert_close(cr.Reduction.load("run/reduction.safetensors").U, cr.reduce(samples, 1, 1).U)
    table[["u", "v"]][::-1].to_csv("y.csv")
    with pytest.raises(ValueError, match="run 1 is 'run0' in the first and 'run29'"):
        cr.read_runs("x.csv", output_file="y.csv")


@pytest.mark.parametrize("order", ["F", "C"])
@pytest.mark.parametrize("first", [0, 1])
def test_matlab_files_are_read_as_the_values_show_that_they_are_meant(order, first):
    weights, x, rows = randn(2, 3, 4, seed=1).numpy() / 4, randn(80, 3, 4).numpy(), np.arange(5, 65)
    y = np.tanh(np.einsum("nij,mij->nm", x, weights))
    jacobians = ((1 - y**2)[..., None, None] * weights)[rows]
    scipy.io.savemat("runs.mat", {"x": x, "y": y, "J": jacobians.reshape(60, 2, 12, order=order), "rows": rows + first})
    samples = cr.read_runs("runs.mat", gradient_rows="rows", prior=cr.Gaussian(zeros(3, 4), 1.0))
    assert samples.derivative_rows.tolist() == rows.tolist()
    assert_close(jacobians_of(samples), jacobians.reshape(60, 2, 12))


def test_where_the_values_cannot_tell_matlabs_sense_is_taken_and_named():
    scipy.io.savemat("few.mat", {"x": X, "y": Y, "J": J[[2, 4]], "rows": [3, 5]})
    with pytest.warns(cr.ReliabilityWarning, match="count from 1"):
        assert cr.read_runs("few.mat", gradient_rows="rows").derivative_rows.tolist() == [2, 4]
    x = randn(20, 2, 3).numpy()
    scipy.io.savemat("flat.mat", {"x": x.reshape(20, 6, order="F"), "y": x[:, 0]})
    with pytest.warns(cr.ReliabilityWarning, match="column by column"):
        assert_close(cr.read_runs("flat.mat", prior=cr.Gaussian(zeros(2, 3), 1.0)).x.numpy(), x)


def test_matlabs_sparse_matrices():
    sparse = scipy.sparse.csc_array(Y)
    scipy.io.savemat("old.mat", {"x": X, "y": sparse})
    with h5py.File("new.mat", "w") as file:
        file.create_dataset("x", data=X.T).attrs["MATLAB_class"] = b"double"
        group = file.create_group("y")
        group.attrs["MATLAB_sparse"] = 30
        group.update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))
    for name in ("old.mat", "new.mat"):
        assert_read(cr.read_runs(name))


def test_hdf5_links():
    with h5py.File("raw.h5", "w") as file:
        file["y"] = Y
    with h5py.File("runs.h5", "w") as file:
        file["a/inputs"] = X
        file.update(
            x=h5py.SoftLink("/a/inputs"),
            y=h5py.ExternalLink("raw.h5", "/y"),
            again=file["a"],
            lost=h5py.SoftLink("/no"),
        )
        file["a/loop"] = file["/"]
    assert_read(cr.read_runs("runs.h5"))
    assert_read(cr.read_runs("runs.h5", "again/inputs"))
    with pytest.raises(ValueError, match="leads nowhere"):
        cr.read_runs("runs.h5", "lost")


def test_salibs_names_and_constants():
    Path("a.txt").write_text("% made by hand\n#old,0,1\n%clay,10,40,Na\n!fixed,2,2,Na\ndepth,0,1,NA\n")
    prior = cr.read_salib("a.txt")
    assert (prior.names, float(prior.std[1])) == (("%clay", "!fixed", "depth"), 0)
    assert cr.read_salib_groups("a.txt") == {"Na": [0, 1], "depth": [2]}
