"""`slbfgs.read`: a file as people save it gives a clean one's rows, or an error with its line."""

import bz2
import gzip
import io
import lzma
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import slbfgs
from slbfgs._data.files import opening
from slbfgs._kernels.libsvm import parse

CLEAN = "size,city,price\n1.5,Zürich,1200.25\n-2,Oslo,30\n0.125,Zürich,7.5\n"
COLUMNS = {"size": [1.5, -2, 0.125], "city": ["Zürich", "Oslo", "Zürich"]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPARSE = "1 1:0.5 3:-2\n-1 2:1e-3\n"


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return slbfgs.read(tmp_path / "file", **options)

    return from_content


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed": CLEAN.replace("ü", "u\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN[:-1],
    "ctrl-z": CLEAN + "\x1a",
    "decimal commas": EUROPEAN,
    "and thousands": EUROPEAN.replace("1200", "1.200"),
    "and tabs": EUROPEAN.replace(";", "\t"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "number formats": CLEAN.replace("-2", "(2)").replace(",30", ",$30").replace("0.125", "12.5%"),
    "title": "Prices, by city\n\n" + CLEAN,
    "padded title": "Price,,\nmade,2024,\n,,\n" + CLEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "spaces": CLEAN.replace(",", " , "),
    "capitals": CLEAN.replace("price", "PRICE"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "and only below the header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "gz": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
    "parquet": pd.read_csv(io.StringIO(CLEAN)).set_index(np.array([5, 1, 9])).to_parquet(),
}


@pytest.mark.parametrize("name", SAVED)
def test_tables_as_people_save_them(read, name):
    X, y = read(SAVED[name], target="price")
    assert X.to_pydict() == COLUMNS and y.tolist() == [1200.25, 30, 7.5]
    assert read(SAVED[name])[0].shape == (3, 3)  # with no name to go by


def test_what_is_assumed_is_said(read):
    with pytest.warns(UserWarning, match="line 2 is not UTF-8.* give encoding"):
        assert read(CLEAN.encode("cp1252"), target="price")[0].to_pydict() == COLUMNS
    with pytest.warns(UserWarning, match="has both 'Oslo' and 'oslo.'"):
        assert read(CLEAN + "1,oslo.,2\n")[0].num_rows == 4
    with pytest.warns(UserWarning, match="line 5 looks like a total"):
        read(CLEAN + "1,Total,2\n")
    with pytest.warns(UserWarning, match="column 1 has no name"):
        X, _ = read(pd.read_csv(io.StringIO(CLEAN)).to_csv(), target="price")
    assert X.to_pydict() == COLUMNS


@pytest.mark.parametrize(
    ("content", "words", "option", "column"),
    [
        (
            "x;y\n1.234;1\n2.500;2\n",
            "line 2, column 'x': '1.234' may.*decimal=','",
            {"decimal": ","},
            [1234, 2500],
        ),
        ('x,y\n"1,234",1\n7,2\n', "line 2, column 'x'.*decimal='.'", {"decimal": "."}, [1234, 7]),
        (
            "x,y\n1,1\n\n2,2\nten,3\n",
            r"line 5, column 'x': 'ten' is not a number.*categorical=\['x'\]",
            {"categorical": ["x"]},
            ["1", "2", "ten"],
        ),
        (
            "t\nx,y\n1,1\nn/a,2\n",
            "line 4, column 'x': a value is missing.*drop_missing=True",
            {"drop_missing": True},
            [1],
        ),
        ("x,y\n1,a\n2,\n", "line 3, column 'y': a value is missing", {"drop_missing": True}, [1]),
    ],
)
def test_an_error_names_the_option_that_settles_it(read, content, words, option, column):
    with pytest.raises(ValueError, match=words):
        read(content, target="y")
    assert read(content, target="y", **option)[0]["x"].to_pylist() == column


def test_no_header_and_other_code_pages(read):
    with pytest.raises(ValueError, match=r"line 1 holds numbers, not names.*header_line"):
        read("3,2\n4,5\n", target="2")
    assert read("3\t2\n4\t5\n", target="2", header_line=0)[1].tolist() == [2, 5]
    assert read("0\t1\n4\t5\n")[0].to_pydict() == {"0": [4], "1": [5]}
    assert read("Saved 10:30\n" + CLEAN, target="price")[0].to_pydict() == COLUMNS
    assert read("x,цена\n1,2\n".encode("cp1251"), target="Цена", encoding="cp1251")[1] == [2]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no rows"),
        ("x,y\n", "no rows"),
        ("x,y\n" + "".join(f"{k} mm,1\n" for k in range(20)), "line 2.* '0 mm' is not a number"),
        ("x,z\n1,2\n", "no column 'y'.* 'x', 'z'"),
        ("x,x,y\n1,2,3\n", "columns 1 and 2 are both named 'x'"),
        ("x,y\n1,2\n3\n4,5\n", "line 3 has 1 cells"),
        ("x,y\na,1,2\nb,3,4\n", "line 2 has more cells than the header"),
        ('y,x\n1,"a\n2,b\n3,c\n', "line 2 opens a quotation"),
        ('x,y\n"a\nb",1\nc,inf\n', "line 4, column 'y': a number is infinite"),
        ("x;y\n1,5;1\n2,5;1\n3.25;2\n", "line 4, column 'x': '3.25' is not a number; the decimal"),
        ("x,y\n1,2\n\0\0\0\0,3\n", "line 3 holds a zero byte"),
        (gzip.compress(CLEAN.encode())[:-9], "truncated"),
        (SAVED["parquet"][:-9], "truncated"),
        (b"PK\x03\x04", "save it as CSV"),
        (SPARSE, "LIBSVM file, which has no column 'y'"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_bad_tables(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content, target="y")


def test_a_table_goes_straight_into_a_model(read):
    frame = pd.DataFrame({"x": np.arange(30.0) % 7, "on": np.arange(30) % 2 == 0})
    frame["kind"], frame["y"] = ["a", "NA", None] * 10, np.sin(np.arange(30))
    wanted = slbfgs.LinearModel(frame.drop(columns="y"), frame["y"], l2=0.1)
    for content in (frame.to_csv(index=False), frame.to_parquet()):
        problem = slbfgs.LinearModel(*read(content, target="y"), l2=0.1)
        assert problem.feature_names == wanted.feature_names
        assert problem.value(np.arange(6)) == pytest.approx(wanted.value(np.arange(6)), rel=1e-14)


@pytest.mark.parametrize(
    "content",
    [
        SPARSE,
        "1 0:0.5 2:-2\n-1 1:1e-3",
        "# made, by hand\n\n+1 qid:3 3:-2.0\t1:.5 # first\r\n-1.0  qid:4 2:+1E-3 \r\n",
        SPARSE.encode("utf-16"),
        gzip.compress(SPARSE[:13].encode()) + gzip.compress(SPARSE[13:].encode()),
    ],
    ids=range(5),
)
def test_libsvm_as_people_write_it(read, content):
    X, y = read(content)
    assert X.toarray().tolist() == [[0.5, 0, -2], [0, 1e-3, 0]] and y.tolist() == [1, -1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("cat 1:2", "'cat' is not a label"),
        ("1,2 1:2", "'1,2' is not a label"),
        ("1 2", "'2' is not of the form"),
        ("1 -1:2", "'-1:2' is not of the form"),
        ("1 1:", "finite number"),
        ("1 1:nan", "finite number"),
        ("1 1:1e999", "finite number"),
        ("1 1:2,5", "finite number"),
        ("1 99999999999999999999999:1", "beyond the limit of 2,147,483,645"),
        ("1 4:1 2:1 4:2", "has the index 4 twice"),
    ],
)
def test_libsvm_faults_give_their_line(read, monkeypatch, line, words):
    monkeypatch.setattr(opening, "BLOCK_BYTES", 32)
    with pytest.raises(ValueError, match=f"line 22:? .*{words}"):
        read(SPARSE * 10 + "\n" + line + "\n" + SPARSE)


def test_an_endless_line_is_refused(monkeypatch):
    class Endless:
        served = 0

        def read(self, size):
            self.served += size
            return (SPARSE.encode() * (self.served == size)).ljust(size, b"1")

    monkeypatch.setattr(sys, "stdin", type("Input", (), {"buffer": Endless()}))
    with pytest.raises(ValueError, match="standard input: line 3 is longer than the limit"):
        slbfgs.read("-")
    assert sys.stdin.buffer.served < 2 * opening.LONGEST_LINE


@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm_agrees_with_scikit_learn(tmp_path, monkeypatch, zero_based):
    monkeypatch.setattr(opening, "BLOCK_BYTES", 100)  # less than a line
    rng = np.random.default_rng(0)
    X = (
        rng.normal(size=(200, 30))
        * 10.0 ** rng.integers(-30, 30, 30)
        * (rng.random((200, 30)) < 0.2)
    )
    dump_svmlight_file(
        scipy.sparse.csr_matrix(X), X[:, 0], str(tmp_path / "f"), zero_based=zero_based
    )
    ours, theirs = slbfgs.read(tmp_path / "f"), load_svmlight_file(tmp_path / "f")
    assert_array_equal(ours[0].toarray(), theirs[0].toarray())
    assert_array_equal(ours[1], theirs[1])


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=20), st.integers(0, 2**32)
)
def test_numbers_are_rounded_as_python_rounds_them(values, seed):
    rng = np.random.default_rng(seed)
    values += (rng.normal(size=300) * 10.0 ** rng.integers(-12, 20, 300)).tolist()
    words = [f"{x:{style}}" for x in values for style in ("", ".17g", ".19g", ".25f", ".6f")]
    labels = parse("\n".join([*words, ""]).encode(), 1)["labels"]
    assert labels.tolist() == [*map(float, words)]


def test_arguments_and_a_missing_extra(read, monkeypatch):
    for name, value in {
        "format": "xls",
        "encoding": "hex",
        "delimiter": "ab",
        "index_base": 2,
    }.items():
        with pytest.raises(ValueError, match=f"{name} must"):
            read(CLEAN, **{name: value})
    with pytest.raises(ValueError, match="line 2 has the index 0"):
        read("1 1:1\n1 0:1\n", index_base=1)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.delitem(sys.modules, "slbfgs._data.files.delimited", raising=False)
    monkeypatch.delattr("slbfgs._data.files.delimited", raising=False)
    assert read(SPARSE)[0].shape == (2, 3)
    with pytest.raises(ImportError, match=r"slbfgs\[frames\]"):
        read(CLEAN)
