import csv
import gzip
import io

import numpy as np
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from shuffle_fl.tables import TableError, read_table

# Each example overwrites the one file, so sharing the fixture is safe.
shared_file = settings(
    max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
tables = arrays(
    np.float64,
    array_shapes(min_dims=2, max_dims=2),
    elements=st.floats(allow_nan=False, allow_infinity=False),
)


def written(rows, delimiter, **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **dialect).writerows(rows)
    return text.getvalue()


@shared_file
@given(
    values=tables,
    marks=st.sampled_from([",.", ";.", "\t.", " .", ";,", "\t,"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress]),
    named=st.booleans(),
)
def test_every_float_survives(save, values, marks, quoting, line_end, encoding, pack, named):
    delimiter, decimal = marks
    names = tuple(f"é{column}" for column in range(values.shape[1])) if named else None
    rows = [[f"{value:.17e}".replace(".", decimal) for value in row] for row in values]
    text = written([names] * named + rows, delimiter, quoting=quoting, lineterminator=line_end)
    # One column has no delimiter to show that its commas are decimal marks.
    options = {"decimal": decimal} if values.shape[1] == 1 else {}
    table = read_table(save(pack(text.encode(encoding))), **options)
    assert table.names == names
    assert table.values.tobytes() == values.tobytes()


def test_names_with_digits_over_one_spaced_row(save):
    table = read_table(save("x0 x1\n1.5 2.5\n"))
    assert (table.names, table.values.tolist()) == (("x0", "x1"), [[1.5, 2.5]])


@shared_file
@given(st.lists(st.text('ab ,;"\n#', max_size=8), min_size=1, max_size=6))
@example(remarks=["\n;,"])
def test_unselected_text_costs_no_row(save, remarks):
    rows = [[remark, row + 0.5] for row, remark in enumerate(remarks)]
    table = read_table(save(written([["remark", "x"], *rows], ",")), columns="x")
    assert table.values.tolist() == [row[1:] for row in rows]


@shared_file
@given(st.text('012.,;\t "\n\n#e-x', max_size=30).map(str.encode) | st.binary(max_size=30))
def test_any_bytes_give_finite_values_or_one_line(save, content):
    try:
        values = read_table(save(content)).values
    except TableError as error:
        assert str(error).isprintable()
    else:
        assert values.ndim == 2 and values.size and np.isfinite(values).all()
