import gzip
import subprocess
import sys
import tracemalloc

import pytest

from shuffle_fl.tables import open_table, read_table

ROW = "0.123456789012345678,2.5\n"
ROWS = 50_000  # more than two blocks


def test_chunks_and_progress(save):
    path = save("a,b\n" + ROW * ROWS)
    with open_table(path, columns="b") as table:
        assert (table.names, table.width, table.total_bytes) == (("b",), 1, path.stat().st_size)
        heights, progress = zip(*((len(chunk), table.bytes_read) for chunk in table), strict=True)
    assert sum(heights) == ROWS > max(heights)
    assert progress[0] < progress[-1] == table.total_bytes


def test_memory_does_not_grow_with_the_file(save):
    def peak(rows):
        path = save(("0.123456789012345678," * 99 + "1\n") * rows)
        tracemalloc.start()
        try:
            with open_table(path) as table:
                assert sum(map(len, table)) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(10_000) < 1.2 * peak(1_000)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input(pipe_in, pack):
    pipe_in(pack(("a,b\n" + ROW * ROWS).encode("utf-16")))
    with open_table("-") as table:
        assert (table.names, table.total_bytes) == (("a", "b"), None)
        assert sum(map(len, table)) == ROWS
    assert not sys.stdin.closed


@pytest.mark.parametrize("row", ["1,nan", "1", "1,2,3", '1,"1,234"', '1,"2'])
def test_line_numbers_hold_across_blocks(refusal, row):
    text = "a,b\r\n\r\n" + (ROW * ROWS).replace("\n", "\r\n") + row
    assert refusal(text, columns="b").startswith(f"line {ROWS + 3}, column ")


def test_quoted_line_breaks_across_blocks(save):
    text = "".join(f'"one\ntwo\n\n{"x" * 50}",{row}.5\n' for row in range(20_000))
    values = read_table(save("note,x\n" + text), columns="x").values
    assert values[:, 0].tolist() == [row + 0.5 for row in range(20_000)]


def test_widest_table(save):
    text = "name," * 99_999 + "last\n\n" + "0.5," * 99_999 + "1\n"
    assert read_table(save(text)).values.shape == (1, 100_000)


def test_second_pass_is_an_error_and_not_an_empty_table(save):
    with open_table(save(ROW)) as table:
        assert len(list(table)) == 1
        with pytest.raises(RuntimeError, match="read once"):
            iter(table)


def test_import_is_light():
    code = "import sys, shuffle_fl.tables; print({'flwr', 'scipy', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
