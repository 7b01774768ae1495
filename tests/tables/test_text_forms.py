"""Files as people save them give the same numbers as a clean one."""

import codecs
import gzip

import numpy as np
import pytest

from shuffle_fl.tables import read_table

CLEAN = "größe,b\n1.5,-2\n0.25,4000\n"
VALUES = [[1.5, -2], [0.25, 4000]]
NAMED = {
    "clean": CLEAN,
    "no last line end": CLEAN.strip(),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "classic mac line ends": CLEAN.replace("\n", "\r"),
    "dos end of file": CLEAN + "\x1a",
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "aligned": "  größe    b\n   1.5    -2 \n  0.25  4000\n",
    "decimal commas": "größe;b\n1,5;-2\n0,25;4000\n",
    "decimal commas and spaces": "größe b\n1,5 -2\n0,25 4000\n",
    "quoted decimal commas": 'größe,b\n"1,5",-2\n"0,25",4000\n',
    "quoted": '"größe","b"\n"1.5","-2"\n"0.25","4000"\n',
    "exponents": "größe,b\n1.5e+00,-2.0E0\n.25,+4e3\n",
    "thousands": 'größe,b\n1.5,-2\n0.25,"4,000.0"\n',
    "european thousands": "größe;b\n1,5;-2\n0,25;4.000,0\n",
    "no-break thousands": "größe;b\n1,5;-2\n0,25;4\xa0000\n".encode("cp1252"),
    "typographic": CLEAN.replace("-2", "\u2212\uff12"),
    "title": "Results of 2024\n\n" + CLEAN,
    "padded title": "Results,\n,\n" + CLEAN,
    "comments": "# rows: 2\n# by: me, 2024\n" + CLEAN,
    "savetxt header": "# " + CLEAN,
    "excel separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": "\ngröße,b\n\n1.5,-2\n  \n,\n0.25,4000\n\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "pandas index": ",größe,b\n7,1.5,-2\n3,0.25,4000\n",
    "r row names": '"","größe","b"\n"x",1.5,-2\n"y",0.25,4000\n',
}


@pytest.mark.parametrize("form", NAMED)
def test_form_reads_like_the_clean_file(save, form):
    table = read_table(save(NAMED[form]))
    assert table.values.dtype == np.float64
    assert table.values.tolist() == VALUES
    assert table.names == ("größe", "b")


@pytest.mark.parametrize(
    ("text", "options", "values", "names"),
    [
        ("1,2,3\n4,5,6\n", {}, [[1, 2, 3], [4, 5, 6]], None),
        ("7\n", {}, [[7]], None),
        ("Run 5\n\nx\n1\n2\n", {}, [[1], [2]], ("x",)),
        ("My data\n1.5,2\n3,4\n", {}, [[1.5, 2], [3, 4]], None),
        ("Results for the year 2024\na b\n1 2\n3 4\n", {}, [[1, 2], [3, 4]], ("a", "b")),
        ("Year,2024\na,b,c\n1,2,3\n", {}, [[1, 2, 3]], ("a", "b", "c")),
        ("0,1,2\n0.5,1.0,2.0\n", {}, [[0.5, 1, 2]], ("0", "1", "2")),
        (",0,1\n0,5,6\n1,7,8\n", {}, [[5, 6], [7, 8]], ("0", "1")),
        ("0,1,2\n3,4,5\n", {"header": False}, [[0, 1, 2], [3, 4, 5]], None),
        ("007,1.0e+00\n3,4\n", {"header": True}, [[3, 4]], ("007", "1.0e+00")),
        (",0,1,2\n9,5,6,7\n", {}, [[5, 6, 7]], ("0", "1", "2")),
        ("a,,c\n1,2,3\n", {}, [[1, 2, 3]], ("a", "", "c")),
        ("1\x1c\n2\n", {}, [[1], [2]], None),
        ("Na,K\n1,2\n", {}, [[1, 2]], ("Na", "K")),
        ("#,x\n1,2\n", {}, [[1, 2]], ("#", "x")),
        ('"a, b","c\nd"\n1,2\n', {}, [[1, 2]], ("a, b", "c\nd")),
        ("9,9\nx,y\n1,2\n", {"skip_lines": 1}, [[1, 2]], ("x", "y")),
        ("x\n1,5\n2\n", {"decimal": "comma"}, [[1.5], [2]], ("x",)),
        ("1,234\n", {"delimiter": "comma"}, [[1, 234]], None),
        ("1,234;5\n", {"decimal": "comma"}, [[1.234, 5]], None),
        ("1,234;5\n", {"decimal": "point"}, [[1234, 5]], None),
        ("1,234;0,5\n", {}, [[1.234, 0.5]], None),
        ("1.5:2\n", {"delimiter": ":"}, [[1.5, 2]], None),
        ("вес\n1\n".encode("cp1251"), {"encoding": "cp1251"}, [[1]], ("вес",)),
        ("Room 101 a,5\nRoom 102 b,6\n", {"columns": "2"}, [[5], [6]], None),
        ('n,x\n"a\n\nb, ""c""",1\n,2\n#d,3\n', {"columns": "x"}, [[1], [2], [3]], ("x",)),
        ("a,b,c\n1,2,3\n", {"columns": "C, 1-2"}, [[3, 1, 2]], ("c", "a", "b")),
        ("o\u0308,b\n1,2\n", {"columns": "ö"}, [[1]], ("o\u0308",)),
        ("ö,b\n1,2\n", {"columns": "\udcc3\udcb6"}, [[1]], ("ö",)),
        (",a\n4,5\n", {"columns": "1-"}, [[4, 5]], ("", "a")),
        ('"a, b",c\n1,2\n', {"columns": '"a, b"'}, [[1]], ("a, b",)),
    ],
)
def test_layouts_and_options(save, text, options, values, names):
    table = read_table(save(text), **options)
    assert (table.values.tolist(), table.names) == (values, names)


def test_notes_tell_all_that_was_skipped_or_assumed(save):
    assert read_table(save("Survey\n;ä;b\n0;1,5;2\n\n1;3;4\n".encode("cp1252"))).notes == (
        "skipped line 1 as a title: 'Survey'",
        "read line 2 as the header: ';ä;b'",
        "read the header as Windows-1252 (pass --encoding if the names look wrong)",
        "left out column 1, an index with no name (pass --columns 1- to keep it)",
        "took the comma as the decimal mark",
        "skipped 1 blank row",
    )


@pytest.mark.parametrize("split", ["train", "test"])
def test_heartbeat_files_match_numpy(shared, split):
    path = shared / "data" / "heartbeat-csv" / f"mitbih_{split}_sample.csv"
    table = read_table(path)
    assert table.names is None
    np.testing.assert_array_equal(table.values, np.loadtxt(path, delimiter=","))
