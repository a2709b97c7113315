"""Whatever a file holds, reading it gives a result or a SpecError; and what is written reads back."""

import io
from contextlib import suppress

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from modelspec.data.matrices import read_matrix
from modelspec.data.tables import ReadOptions, read_table
from modelspec.data.writing import write_csv
from modelspec.errors import SpecError

quick = settings(
    derandomize=True, deadline=None, max_examples=100, database=None, suppress_health_check=list(HealthCheck)
)

AWKWARD = [
    "",
    "",
    "",
    " ",
    "a",
    "b",
    "a",
    "site name",
    "NA",
    "0",
    "1",
    "2",
    "3",
    "1.5",
    "1,5",
    "1,234",
    "1.234",
    "1e999",
    "-",
    "−3",
    "#",
    "# x",
    "#N/A",
    "Total",
    "Note:",
    "TRUE",
    "'=1",
    '"',
    '"a"',
    "2004",
    "03/04/05",
    "Mar 1982",
    "0000-02-29",
    "31 Feb 05",
    "sep=;",
    "\ufeff",
    "\xa0",
    "\x1a",
    "٣",
    "²",
    "```",
]
cells = st.sampled_from(AWKWARD) | st.text(max_size=4)
grids = st.lists(st.lists(cells, max_size=4), max_size=7) | st.integers(1, 3).flatmap(
    lambda width: st.lists(st.lists(cells, min_size=width, max_size=width), max_size=6)
)
options = st.just(ReadOptions()) | st.builds(
    ReadOptions,
    encoding=st.sampled_from([None, None, "utf-16", "cp1250", "hex", "idna", ""]),
    delimiter=st.sampled_from([None, None, ",", " ", "tab", "", '"']),
    decimal=st.sampled_from([None, ".", ","]),
    dates=st.sampled_from([None, "dmy", "mdy", "ymd"]),
    header=st.none() | st.integers(-1, 4),
    missing=st.lists(cells, max_size=2).map(tuple),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "table.csv"


@pytest.fixture(scope="module")
def workbook():
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in [["a", "b"], [1, 2.5], ["x", "=A2"]]:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


def read_in_every_way(path, data, options):
    path.write_bytes(data)
    for labels in (["a"], ["a", "b"], ["1", "2", "3"]):
        with suppress(SpecError):
            assert read_matrix(path, labels, options).shape == (len(labels), len(labels))
    with suppress(SpecError):
        table = read_table(path, options)
        assert len(table.digest) == 64
        for column in table.columns:
            for reading in (table.numbers, table.dates, table.text, lambda name: table.labels(name)[0]):
                with suppress(SpecError):
                    assert len(reading(column)) == len(table)


@quick
@given(data=st.binary(max_size=60), options=options)
def test_any_bytes(path, data, options):
    read_in_every_way(path, data, options)


@settings(quick, max_examples=250)
@given(grid=grids, delimiter=st.sampled_from(",;\t |"), options=options)
def test_any_cells(path, grid, delimiter, options):
    read_in_every_way(path, "\n".join(delimiter.join(row) for row in grid).encode(), options)


@settings(quick, max_examples=25)
@given(start=st.integers(4, 4500), damage=st.binary(min_size=1, max_size=4))
def test_a_damaged_workbook(path, workbook, start, damage):
    read_in_every_way(path, workbook[:start] + damage + workbook[start + len(damage) :], ReadOptions())


@quick
@given(
    rows=st.lists(
        st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.text("ab1 ,;|\t\n\"'=+-@é", max_size=6)),
        min_size=1,
        max_size=6,
    )
)
def test_what_is_written_reads_back(path, rows):
    values, labels = zip(*rows)
    write_csv(path, {"value": values, "label": labels})
    table = read_table(path)
    assert table.numbers("value").tolist() == list(values)
    assert table.text("label") == [label.strip() for label in labels]
