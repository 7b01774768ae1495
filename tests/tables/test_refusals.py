"""What is broken or ambiguous is refused with its place and its fix."""

import gzip
import pickle

import pytest

from shuffle_fl.tables import TableError, read_table


@pytest.mark.parametrize(
    ("text", "place", "hint"),
    [
        ("a,b\n1,2\n3\n4,5\n", "line 3, column 2 ('b')", "has 1 cell"),
        ("a,b\n1,2\n3,4,5\n", "line 3, column 3", "has 3 cells"),
        ("a,b\n\n1,2\n3,\n", "line 4, column 2", "empty"),
        ("a,b\n1,\n3,\n", "line 2, column 2", "empty"),
        ("1\t\t3\n4\t5\t6\n", "line 1, column 2", "empty"),
        ('x\n1\n""\n2\n', "line 3, column 1", "empty"),
        ("1,2\n3,nan\n", "line 2, column 2", "not a finite number"),
        ("1,2\n-inf,3\n", "line 2, column 1", "not a finite number"),
        ("1,2\n3,1e999\n", "line 2, column 2", "too large"),
        ("1,2\n3,1_0\n", "line 2, column 2", "not a number"),
        ("1,2\n3,10²\n", "line 2, column 2", "not a number"),
        ("n,x\nann,1\nbob,2\n", "line 2, column 1 ('n')", "--columns"),
        ("ann,1\nbob,2\n", "line 1, column 1", "--columns"),
        ("a,b\nkg,cm\n1,2\n", "line 2, column 1", "not a number"),
        ("a,b\n1,2\na,b\n3,4\n", "line 3, column 1", "not a number"),
        ('a,b\n"1,234",5\n', "line 2, column 1", "--decimal"),
        ('a,b\n0.5,"1,234"\n', "line 2, column 2", "--decimal"),
        ("a;b\n1,234;5\n", "line 2, column 1", "--decimal"),
        ("a;b\n1.234;5\n", "line 2, column 1", "--decimal"),
        ("a;b\n1,5;2.5\n", "line 2, column 2", "one mark"),
        ("1,234\n5,678\n", "line 1, column 1", "--decimal comma"),
        ("0,5\n0,25\n", "line 1, column 1", "--decimal comma"),
        ("x\n1,5\n2,5\n", "line 2, column 1", "--decimal comma"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1, column 3", "--skip-lines 1"),
        ("a b\n1 2.5 3\n2 4.5 5\n", "line 1, column 3", "--skip-lines 1"),
        ('1,2\n3,"4"5\n', "line 2, column 2", "quote"),
        ('1,2\n3,"4\n5,6\n', "line 2, column 2", "quote"),
        ("Title\nx\n1\n2\n", "line 2, column 1", "--skip-lines 1"),
        ("2024-01,2024-02\n1,2\n", "line 1, column 1", "--header"),
        ("ann,x,\nbob,2,3\n", "line 1, column 2", "--header"),
        ("0,1,2\n3,4,5\n", "line 1, column 1", "--no-header"),
        ("0,1\n0.5,0.25\n", "line 1, column 1", "--no-header"),
        (",a\n0.5,1\n0.7,2\n", "line 1, column 1", "--columns 2-"),
    ],
)
def test_fault_is_placed(refusal, text, place, hint):
    message = refusal(text)
    assert message.startswith(place)
    assert hint in message


@pytest.mark.parametrize("above", ["", "Title\n", "a,b,c\n"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "row",
    [
        "1,2",
        "1",
        "1,2,3,4",
        "x,2,3",
        "1,x,y",
        "x,y,3",
        ",2,3",
        "nan,nan,nan",
        "NA,NA",
        "#N/A,2,3",
        "#DIV/0!,#N/A,#N/A",
        "1x,2x,3x",
        "?,?,?",
        "x,2",
    ],
)
def test_broken_first_row_is_no_header_or_title(refusal, above, delimiter, row):
    text = f"{above}{row}\n4.5,5,6\n7.5,8,9\n1.5,2,3\n".replace(",", delimiter)
    assert refusal(text).startswith(f"line {2 if above else 1}, column ")


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("n,x\nann,1\nbob,2,3\n", "line 3, column 3"),
        ("n x\nann 1\nbob 2 3\n", "line 3, column 3"),
        ("ann,\nbob,2\ncy,3\n", "line 1, column 2"),
        ("ann\nbob,2\ncy,3\n", "line 1, column 2"),
        ('n,x\n"ann,1\nbob,2\ncy",3\n', "line 2, column 1"),
        ("n,x\nann,1\nbob,2\nTotal,3\n\n", "line 4, column 1"),
        ("n,2020,2021\nann,1,2\nbob,3,4\n", "line 1, column 2"),
        ("id,5\n1,2\n3,4\n", "line 1, column 1"),
    ],
)
def test_fault_outside_the_selection_that_would_change_the_rows(refusal, text, place):
    assert refusal(text, columns="2").startswith(place)


@pytest.mark.parametrize(
    ("columns", "hint"),
    [
        ("0", "from 1 to 4"),
        ("3-2", "from 1 to 4"),
        ("1-99999999999", "from 1 to 4"),
        ("2020", "is number 4"),
        ("1,b,1-2", "twice"),
        ("a", "both named"),
        ("z", "no column is named 'z'"),
        ("", "not a list"),
        ("1,,2", "not a list"),
    ],
)
def test_bad_selection(refusal, columns, hint):
    assert hint in refusal("a,b,a,2020\n1,2,3,4\n", columns=columns, header=True)


def test_header_option_does_not_hide_a_column_of_decimal_commas(refusal):
    assert "one number or two" in refusal("x\n1,5\n2,5\n", header=True)


PACKED = gzip.compress(b"1.5,2\n" * 200_000)
FILES = {
    "empty": (b"", "no rows"),
    "blank": (b"\n \n", "no rows"),
    "only a header": (b"a,b\n", "no rows"),
    "cut gzip": (PACKED[:-20], "cut short"),
    "gzip without its checksum": (PACKED[:-8], "cut short"),
    "gzip with a wrong checksum": (PACKED[:-8] + bytes(8), "damaged"),
    "workbook": (b"PK\x03\x04....", "save it as CSV"),
    "pickle": (pickle.dumps([1]), "a pickle"),
    "binary": (b"1.5,2\n3,4\n5,\x006\n", "line 3 holds binary"),
    "cut utf-16": ("1,2\n3,4".encode("utf-16")[:-1], "line 2 is not valid utf-16"),
    "too wide": (b"1," * 100_000 + b"1\n", "limit is 100,000"),
    "endless line": (gzip.compress(b"1" * 2**20) * 2000, "line 1 is longer"),
}


@pytest.mark.parametrize("kind", FILES)
def test_unreadable_file(refusal, kind):
    content, hint = FILES[kind]
    assert hint in refusal(content)


def test_missing_file_and_folder(tmp_path):
    for path in (tmp_path / "missing.csv", tmp_path):
        with pytest.raises(TableError, match="cannot open"):
            read_table(path)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("columns", [1]),
        ("header", "yes"),
        ("skip_lines", -1),
        ("delimiter", "ab"),
        ("decimal", ";"),
        ("encoding", "zip"),
    ],
)
def test_bad_option(save, name, value):
    with pytest.raises(TableError, match=f"{name.replace('_', '-')} must be"):
        read_table(save("1\n"), **{name: value})


def test_the_remedy_stands_apart_from_the_files_own_text(tmp_path):
    path = tmp_path / "a; pass --b.csv"
    path.write_text("x\n1\n1e999\n")
    with pytest.raises(TableError) as caught:
        read_table(path)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        fault = f"{path}: line 3, column 1 ('x'): '1e999' is too large for a 64-bit float"
        assert (error.fault, error.remedy, error.suggests_option) == (fault, "correct it", False)
        assert error.args == (str(error),) == (f"{fault}; correct it",)


def test_an_error_made_from_one_message_keeps_it():
    error = TableError("broken; mend it")
    assert (str(error), error.fault, error.remedy) == ("broken; mend it", "broken; mend it", "")
