"""No file crashes the process, or takes memory out of all proportion to its size."""

import gzip
import io
import re
import subprocess
import sys
import tracemalloc
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mutations
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

import jaxeig
from jaxeig._io.formats.matlab import read_variables


def workbook(rows, change=lambda name, data: data, **cells):
    book, saved, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return changed.getvalue()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_formula_counts_only_once_it_has_been_calculated(load):
    def saved(value, calculated):
        def change(name, data):
            data = data.replace(b'fullCalcOnLoad="1"', b"") if calculated else data
            return re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % value, data)

        return workbook([[None, "a", "b"], ["a", 1, "=B2*4"], ["b", 2, 3]], change)

    with pytest.raises(ValueError, match="line 2: a formula has no value yet"):
        load("t.xlsx", saved(0, calculated=False))
    with pytest.warns(UserWarning, match="every formula has the value 0"):
        load("t.xlsx", saved(0, calculated=True))
    assert load("t.xlsx", saved(4, calculated=True)).entries.tolist() == [[1, 4], [2, 3]]


def test_a_workbook_takes_memory_only_for_its_filled_cells(load):
    notes = {f"XFD{k}": "note" for k in range(1, 1001)}
    rows = [["from", "to"], *([k, k + 1] for k in range(999))]
    content = workbook(rows, **notes, A1048576=0, B1048576=5)
    tracemalloc.start()
    graph = load("t.xlsx", content, columns=["from", "to"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(graph.weights) == 1000 and peak < 16384 * 1000  # one byte for each blank


def test_workbooks_in_threads_leave_the_warning_filters_alone(tmp_path):
    (tmp_path / "t.xlsx").write_bytes(workbook([["from", "to"], *([k, k + 1] for k in range(99))]))
    jaxeig.load(tmp_path / "t.xlsx")
    before = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        assert {graph.dim for graph in pool.map(jaxeig.load, [tmp_path / "t.xlsx"] * 32)} == {100}
    assert warnings.filters == before


@pytest.mark.parametrize("name", ["t.graphml", "t.gexf", "t.json", "t.gml", "t.net", "t.csv"])
def test_text_that_expands_too_far(load, name):
    with pytest.raises(ValueError, match="more than the limit of 100 times"):
        load(f"{name}.gz", gzip.compress(b"<a/>" * 6_000_000, 3))


def test_archives_that_expand_too_far(load):
    def repeated(name, data):
        return data.replace(b"</sheetData>", b"<row/>" * 4_000_000 + b"</sheetData>")

    with pytest.raises(ValueError, match=r"limit of 100 times.*as CSV"):
        load("t.xlsx", workbook([[1, 2]], repeated))
    np.savez_compressed(flags := io.BytesIO(), a=np.zeros((6000, 6000), bool))
    with pytest.raises(ValueError, match=r"limit of 1,100 times.*sparse"):
        load("t.npz", flags.getvalue())
    with zipfile.ZipFile(other := io.BytesIO(), "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("a.npy", b"0")
    with pytest.raises(ValueError, match="other than deflate"):
        load("t.npz", other.getvalue())


@pytest.mark.filterwarnings("ignore")
def test_one_long_row_does_not_make_a_square_of_blanks(load):
    graph = load("t.csv", ",".join(map(str, range(50_000))) + "\n1,2" * 49_999, max_size=2)
    assert len(graph.weights) == 49_999


def test_a_message_escapes_the_files_control_characters(load):
    with pytest.raises(ValueError, match=r"\\x1b\[2J") as caught:
        load("t.json", '{"incidences": [], "\\u001b[2J\\u009b\\u202e": 1}')
    assert str(caught.value).isprintable()


def test_matlab_files_agree_with_scipy():
    """SciPy comes with files that several versions of MATLAB wrote, in both byte orders."""
    folder, compared = Path(scipy.io.matlab.__file__).parent / "tests" / "data", 0
    for path in sorted(folder.glob("test*_[567].[0-9]*_*.mat")):
        if "hdf5" in path.name:
            continue
        theirs = scipy.io.loadmat(path, spmatrix=False)
        for name, ours in read_variables(path).items():
            if theirs[name].dtype.kind in "biuf":
                dense = (
                    a.toarray() if scipy.sparse.issparse(a) else a for a in (ours, theirs[name])
                )
                np.testing.assert_array_equal(*dense, path.name)
                compared += 1
    if not folder.exists():
        pytest.skip("this build of SciPy has no test data")
    assert compared > 20


def test_damaged_text_gets_an_ordinary_error(tmp_path):
    outcomes = mutations.run(mutations.TEXTS, 60, tmp_path)
    assert outcomes["read"] and outcomes["refused"] and not outcomes["unexplained"]


def test_damaged_binary_files_never_crash_the_process(tmp_path):
    child = subprocess.run(
        [sys.executable, mutations.__file__, "250", tmp_path], capture_output=True
    )
    assert child.returncode == 0, child.stderr.decode()[-2000:]
    assert b"'refused'" in child.stdout
