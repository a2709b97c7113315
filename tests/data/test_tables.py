"""Files as people save them give the clean file's result, or an error that names the cause."""

import datetime
import io
import os
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from modelspec import limits
from modelspec.data.dates import month_number
from modelspec.data.matrices import read_matrix
from modelspec.data.numbers import label_key
from modelspec.data.tables import ReadOptions, read_table
from modelspec.data.writing import write_atomically, write_csv
from modelspec.errors import Code, Place, SpecError
from modelspec.text import read_text

NAN = float("nan")
CLEAN = "site,year,mass\nBaía,2004,1.5\nE1,2005,\nBaía,2006,-1234.25\n"
ROWS = [["site", "year", "mass"], ["Baía", 2004, 1.5], ["E1", 2005, None], ["Baía", 2006, -1234.25]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    return lambda content, **options: read_table(save(content), ReadOptions(**options))


def refusal(code, action, *args, **options):
    with pytest.raises(SpecError) as caught:
        action(*args, **options)
    assert caught.value.codes == [code.value]
    return str(caught.value)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def assert_clean(table):
    assert [name.lower() for name in table.columns] == ["site", "year", "mass"]
    assert_array_equal(table.numbers("year"), [2004, 2005, 2006])
    assert_array_equal(table.numbers("mass"), [1.5, NAN, -1234.25])
    codes, labels = table.labels("site")
    assert (codes.tolist(), labels) == ([0, 1, 0], ["Baía", "E1"])


SILENT_FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    **{name: CLEAN.encode(name) for name in ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": "site  year      mass\nBaía  2004       1.5\n  E1  2005        NA\nBaía  2006  -1234.25\n",
    "semicolons": SEMICOLONS,
    "grouped with points": SEMICOLONS.replace("1234", "1.234"),
    "grouped with spaces": SEMICOLONS.replace("1234", "1\u202f234"),
    "grouped with commas": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "sep line": "sep=;\n" + SEMICOLONS,
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line.replace(',', ',,', 1)},\n" for line in CLEAN.splitlines()),
    "spaces and case": CLEAN.replace(",", " , ").replace("E1", "\u00a0E1\u200b").replace("year", "YEAR"),
    "floats for years": CLEAN.replace("2004", "2004.0"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "numpy header": "# " + CLEAN,
    "fenced": f"```csv\n{CLEAN}```\n",
    "xlsx": workbook(data=ROWS),
    "xlsx with numbers as text": workbook(data=[ROWS[0], ["Baía", "2004", "1,5"], *ROWS[2:]]),
}
NOTED_FORMS = {
    "code page": (CLEAN.encode("cp1252"), 2),
    "title": ("Oyster survey\n\n" + CLEAN, 3),
    "padded titles": ("Survey, spring, 2004;;\nBy: A, B;;\n" + SEMICOLONS, 3),
    "metadata": ("Site:,Bay\nYear:,2004\n" + CLEAN, 3),
    "comments": ("# one, two, three\n# more\n" + CLEAN, 3),
    "comment inside": (CLEAN.replace("E1", "# storm, no boat, no tide, no luck\nE1"), 3),
    "write.csv": (
        '"","site","year","mass"\n"1","Baía",2004,1.5\n"2","E1",2005,NA\n"3","Baía",2006,-1234.25',
        1,
    ),
    "write.table": (
        '"site" "year" "mass"\n"1" "Baía" 2004 1.5\n"2" "E1" 2005 NA\n"3" "Baía" 2006 -1234.25',
        1,
    ),
    "short row": (CLEAN.replace("2005,", "2005"), 3),
    "repeated header": (CLEAN.replace("E1", "Site,Year,Mass\nE1"), 3),
    "total": (CLEAN + "Total,,-1232.75\n", 5),
    "footer": (CLEAN + "\nSource: Smith, 2004\n", 6),
    "unnamed column": (CLEAN.replace("mass", "mass,").replace("1.5", "1.5,check"), 2),
    "xlsx title": (workbook(data=[["Oyster survey"], [], *[[None, *row] for row in ROWS]]), 3),
}


@pytest.mark.parametrize("form", SILENT_FORMS)
def test_a_saved_form_gives_the_clean_result(read, form):
    table = read(SILENT_FORMS[form])
    assert_clean(table)
    assert table.notes == []
    assert table.digest == read(CLEAN).digest


@pytest.mark.parametrize("form", NOTED_FORMS)
def test_what_is_skipped_or_assumed_is_noted_with_its_line(read, form):
    content, line = NOTED_FORMS[form]
    table = read(content)
    assert_clean(table)
    assert [note.split(": ")[0] for note in table.notes] == [f"{table.file}:{line}"]
    assert table.digest == read(CLEAN).digest


@pytest.mark.parametrize(("old", "new"), [("1.5", "1.6"), ("E1", "E2"), ("mass", "size"), ("5,\n", "5,0\n")])
def test_the_digest_changes_with_a_cell(read, old, new):
    assert read(CLEAN.replace(old, new)).digest != read(CLEAN).digest


@pytest.mark.parametrize(
    ("content", "header", "cells"),
    [
        ("mass\n1,5\n2,25\n", "mass", ["1,5", "2,25"]),
        ("Survey, spring\n\nmass\n1\n2\n", "mass", ["1", "2"]),
        ("mass,\n1,\n2,\n", "mass", ["1", "2"]),
        ("site name\nNorth bay\nSouth bay\n", "site name", ["North bay", "South bay"]),
        ("site name\nSite 1\nSite 2\n", "site name", ["Site 1", "Site 2"]),
        ("sample date\n3 Mar 2005\n4 Mar 2005\n", "sample date", ["3 Mar 2005", "4 Mar 2005"]),
        ("count\n1 200\n2 500\n", "count", ["1 200", "2 500"]),
        ("count\n", "count", []),
    ],
)
def test_one_column(read, content, header, cells):
    table = read(content)
    assert (table.columns, table.text(header)) == ([header], cells)


@pytest.mark.parametrize(
    ("content", "columns", "rows"),
    [
        ("site,2004,2005\nA,1,2\nB,3,4\n", ["site", "2004", "2005"], 2),
        ("#,count\n1,5\n2,6\n", ["#", "count"], 2),
        ("Oyster survey, spring\nyear,count\n2004,5\n2005,6\n", ["year", "count"], 2),
        ("site,count\nA,\nB,\nC,3\nD,\n", ["site", "count"], 4),
        ("season,count\nWin,1\nSpr,2\nSum,3\n", ["season", "count"], 3),
        ("stage,count\negg,1\ntotal,2\negg,3\ntotal,4\n", ["stage", "count"], 4),
        ("year,remark\n2004,wet; cold\n2005,dry; hot\n", ["year", "remark"], 2),
        ("id\tformula\na\tf(x, 1, 2)\nb\tg(x)\nc\tf(x, 3)\n", ["id", "formula"], 3),
        (",count\n2004,5\n2005,6\n", ["row_names", "count"], 2),
    ],
)
def test_data_is_not_taken_for_decoration(read, content, columns, rows):
    table = read(content)
    assert (table.columns, len(table)) == (columns, rows)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("year,mass\n2004,1,5\n2005,2,5\n", "t.csv:2: E401 this row has 3 cells"),
        ('site,n\nA,1\n"B,2\nC,3\n', "t.csv:3: E401 a quote opens"),
        ("a,b\n1,2\nb,a\n3,4\n", "t.csv:3: E401 the header is repeated"),
        ("2004,5\n2005,6\n", "`header: 1`"),
        ("\n \n", "empty"),
        (b"\xd0\xcf\x11\xe0\0\0", "xls"),
        (workbook(data=ROWS)[:-200], "damaged"),
    ],
    ids=range(7),
)
def test_a_malformed_table_is_refused(read, content, words):
    assert words in refusal(Code.UNREADABLE_TABLE, read, content)


def test_doubtful_rows_are_kept_and_noted(read):
    assert "t.csv:3:" in read("site,n\nA,1\nSubtotal,1\nB,2\n").notes[0]
    assert "t.csv:4:" in read("site,n\nA,1\nB,2\n,3\n").notes[0]
    assert "t.csv:2:" in read('site,n\n"A,1\nB",2\nC,3\n').notes[0]


def test_options_override_what_is_found(read):
    table = read('a "title\n2004:2005\n1:-999.0\n', header=2, delimiter=":", missing=("-999",))
    assert_array_equal([table.numbers("2004"), table.numbers("2005")], [[1], [NAN]])
    assert read("site\nŁódź\n".encode("cp1250"), encoding="cp1250").text("site") == ["Łódź"]
    refusal(Code.WRONG_VALUE, read, CLEAN, encoding="klingon")
    refusal(Code.WRONG_VALUE, read, CLEAN, delimiter=";;")
    refusal(Code.UNREADABLE_TABLE, read, CLEAN, header=40)


def test_a_row_knows_its_true_line(read):
    table = read('Title\n\nsite,n\n"two\nlines",1\n\nB,2\n')
    assert [table.place(row).line for row in range(2)] == [4, 7]


def test_finding_columns(read):
    table = read("Length (mm),mass.g,N,n,Age,Age,lag -1,lag 1\n1,2,3,4,5,6,7,8\n")
    found = [table.find(name) for name in ["length_mm", "MASS_G", "N", "n", "lag_1", "length"]]
    assert found == ["Length (mm)", "mass.g", "N", "n", "lag 1", None]
    refusal(Code.AMBIGUOUS, table.find, "age")
    refusal(Code.AMBIGUOUS, table.numbers, "Age")
    assert "`mass.g`" in refusal(Code.UNKNOWN_COLUMN, table.numbers, "mas_g")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\nTRUE\nfalse\nNA\n1e-3\n+.5\n", {}, [1, 0, NAN, 0.001, 0.5]),
        ("x,y\n1.234,1\n", {}, [1.234]),
        ("x;y\n1,234;0,5\n", {}, [1.234]),
        ("x;y\n1.234;0,5\n", {}, [1234]),
        ('x,y\n"1,234",0.5\n', {}, [1234]),
        ('x,y\n"1,234",1\n"1,234,567",2\n', {}, [1234, 1234567]),
        ("x;y\n1,234;1\n", {"decimal": ","}, [1.234]),
        ("x;y\n1,234;1\n", {"decimal": "."}, [1234]),
    ],
)
def test_numbers(read, content, options, expected):
    values = read(content, **options).numbers("x")
    assert_array_equal(values, expected)
    assert not values.flags.writeable


@pytest.mark.parametrize("content", ['x,y\n"1,234",1\n', "x;y\n1.234;1\n", "x\ty\n12.500\t1\n987\t2\n"])
def test_a_number_with_two_readings_names_the_key(read, content):
    assert "`decimal: ','`" in refusal(Code.AMBIGUOUS, read(content).numbers, "x")


@pytest.mark.parametrize("cell", ["few", "Inf", "1e999", "#DIV/0!", "#N/A", "12%", "1_000", "<5", "1,5", "1 2"])
def test_a_non_number_names_its_line_column_and_value(read, cell):
    table = read(f"year;mass\n2004;0.5\n2005;{cell}\n")
    assert f"t.csv:3: E403 `{cell}` in column `mass`" in refusal(Code.NOT_A_NUMBER, table.numbers, "mass")


def test_a_row_of_units_is_explained(read):
    assert "units" in refusal(Code.NOT_A_NUMBER, read("size,mass\nmm,g\n1,2\n").numbers, "mass")


def test_a_site_called_na_can_be_kept(read):
    table = read("site,n\nNA,1\nEU,2\n,3\n")
    for keep, expected in [((), ([-1, 0, -1], ["EU"])), (["na", "eu"], ([0, 1, -1], ["NA", "EU"]))]:
        codes, labels = table.labels("site", keep=keep)
        assert (codes.tolist(), labels) == expected


@pytest.mark.parametrize(
    ("cell", "date"),
    [
        *[
            (cell, [2005, 3, 21])
            for cell in [
                "2005-03-21",
                "2005-03-21T23:30:00+01:00",
                "2005/3/21 7:05",
                "21/03/2005",
                "3/21/2005 1:05 PM",
                "21.3.2005",
                "21 Mar 2005",
                "March 21, 2005",
                "Mon, 21st of March 2005",
                "21-Mar-05",
                "21MAR2005",
                "20050321",
            ]
        ],
        *[(cell, [1982, 3, 0]) for cell in ["1982-03", "Mar 1982", "Mar-82", "03/1982"]],
        *[(cell, [2004, 0, 0]) for cell in ["2004", "2004.0"]],
        ("4/4/2005", [2005, 4, 4]),
        ("NA", [-1, -1, -1]),
    ],
)
def test_dates(read, cell, date):
    assert read(f"date\tn\n{cell}\t1\n").dates("date").tolist() == [date]


def test_the_order_of_a_date_is_settled_by_its_column_or_the_key(read):
    doubtful = "date,n\n03/04/2005,1\n"
    assert "`dates: dmy`" in refusal(Code.AMBIGUOUS, read(doubtful).dates, "date")
    assert read(doubtful, dates="mdy").dates("date")[0].tolist() == [2005, 3, 4]
    assert read(doubtful + "13/04/2005,2\n").dates("date")[0].tolist() == [2005, 4, 3]


@pytest.mark.parametrize("cell", ["04/13/2005", "2005-02-29", "38432", "1982.5", "spring"])
def test_a_non_date_names_its_line(read, cell):
    assert "t.csv:3:" in refusal(Code.NOT_A_DATE, read(f"date,n\n13/04/2005,1\n{cell},2\n").dates, "date")


def test_an_assumed_century_is_noted(read):
    table = read("date,n\n03-Mar-62,1\n")
    table.dates("date")
    assert "2062" in table.notes[0]


def test_months_and_label_keys():
    assert [month_number(t) for t in ["3", "3.0", "03", "Mar", "march", "Sept."]] == [3, 3, 3, 3, 3, 9]
    assert [month_number(t) for t in ["0", "13", "3.5", "ma", ""]] == [None] * 5
    for same in [("E1", " e1\u00a0"), ("2004", "2004.0", "2004,0"), ("1e-11", "1e-011"), ("é", "E\u0301")]:
        assert len(set(map(label_key, same))) == 1
    different = ["1", "10", "-1", "1,000", "1000", "12345678901234567890", "12345678901234567891"]
    assert len(set(map(label_key, different))) == len(different)


def test_sheets_of_a_workbook(read):
    content = workbook(Notes=[["Made in May"]], Counts=ROWS, More=[["x"], [1]])
    assert_clean(read(content))
    assert "`sheet: NAME`" in read(content).notes[0]
    assert read(content, sheet="more").columns == read(content, sheet=3).columns == ["x"]
    assert "`Counts`" in refusal(Code.UNREADABLE_TABLE, read, content, sheet="Count")


def test_cells_of_a_workbook(read):
    rows = [["date", "x", "sum", "bad"], [datetime.datetime(2005, 4, 3), 1.234, "=B2+1", "#REF!"]]
    table = read(workbook(data=rows), decimal=",")
    assert table.dates("date").tolist() == [[2005, 4, 3]]
    assert table.numbers("x").tolist() == [1.234]
    assert "no saved result" in refusal(Code.NOT_A_NUMBER, table.numbers, "sum")
    assert "error value" in refusal(Code.NOT_A_NUMBER, table.numbers, "bad")


def test_a_workbook_that_unpacks_past_the_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 100_000)
    stream = io.BytesIO(workbook(data=ROWS))
    with zipfile.ZipFile(stream, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding.xml", " " * 200_000)
    assert "unpacked" in refusal(Code.PAST_LIMIT, read, stream.getvalue())


def test_a_dataframe(read):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0]).astype({"site": "category", "mass": "Float64"})
    table = read_table(frame.set_index(["site", "year"]), name="survey")
    assert_clean(table)
    assert table.digest == read(CLEAN).digest
    assert str(table.place(1)) == "<DataFrame survey>:2"
    dated = read_table(pd.DataFrame({"date": pd.to_datetime(["2005-04-03", None]), "alive": [True, False]}))
    assert dated.dates("date").tolist() == [[2005, 4, 3], [-1, -1, -1]]
    assert dated.numbers("alive").tolist() == [1, 0]
    refusal(Code.UNREADABLE_TABLE, read_table, [1, 2])


def test_text_tables_need_no_slow_imports(save):
    program = (
        "import sys; from modelspec.data.tables import read_table; read_table(sys.argv[1]);"
        "assert not {'pandas', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, save(CLEAN)], check=True)


def test_memory_is_proportional_to_size(save):
    path = save("year,site,size\n" + "".join(f"{2000 + i % 20},E{i % 7},{i % 900}.5\n" for i in range(50_000)))
    tracemalloc.start()
    try:
        table = read_table(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert table.place(49_999).line == 50_001
    assert peak < 20 * path.stat().st_size


def test_files_that_cannot_be_read(tmp_path, save):
    paths = [tmp_path / "absent", tmp_path]
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        paths.append(tmp_path / "pipe")
    for path in paths:
        assert "spec.yaml:7:" in refusal(Code.UNREADABLE_FILE, read_text, path, 99, place=Place("spec.yaml", 7))
    refusal(Code.PAST_LIMIT, read_text, save("x" * 11), 10)
    refusal(Code.UNREADABLE_FILE, read_text, save(b"some text\0 and more"), 99)
    assert "line 2" in refusal(Code.UNREADABLE_FILE, read_text, save("éè\n".encode() + b"\xe9"), 99)


STAGES = ["seed", "small", "large"]
MATRIX = [[0, 0, 12], [0.5, 0.25, 0], [0, 0.125, 0.75]]
BARE = "0,0,12\n0.5,0.25,0\n0,0.125,0.75\n"
NAMED = "seed,0,0,12\nsmall,0.5,0.25,0\nlarge,0,0.125,0.75\n"


@pytest.mark.parametrize(
    "content",
    [
        BARE,
        NAMED,
        BARE.replace(",", " "),
        BARE.replace(",", ";").replace(".", ","),
        "V1,V2,V3\n" + BARE,
        "1,2,3\n" + BARE,
        ",seed,small,large\n" + NAMED,
        "seed,small,large\n" + NAMED,
        "Teasel, 1977\n\nto,Seed,Small,Large\n" + NAMED + "\nSource: a book\n",
        ",large,seed,small\nsmall,0,0.5,0.25\nseed,12,0,0\nlarge,0.75,0,0.125\n",
        "large,seed,small\n0.75,0,0.125\n12,0,0\n0,0.5,0.25\n",
        "# large,seed,small\n0.75,0,0.125\n12,0,0\n0,0.5,0.25\n",
        '"","X1","X2","X3"\n"1",0,0,12\n"2",0.5,0.25,0\n"3",0,0.125,0.75\n',
        workbook(data=[[], [None, None, *STAGES], *[[None, s, *row] for s, row in zip(STAGES, MATRIX)]]),
    ],
    ids=range(14),
)
def test_matrix_forms(save, content):
    assert read_matrix(save(content), STAGES).tolist() == MATRIX


def test_a_named_matrix_on_a_numbered_axis_goes_by_position(save):
    assert read_matrix(save(",seed,small,large\n" + NAMED), ["1", "2", "3"]).tolist() == MATRIX


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            BARE.replace("0.25", ""),
            "t.csv:2: E409 row 2 (`small`), column 2 (`small`) of the matrix is empty",
        ),
        (NAMED.replace(",12", ""), "row 1 (`seed`), column 3 (`large`)"),
        (BARE.replace("12\n", "x\n"), "row 1 (`seed`), column 3 (`large`)"),
        (NAMED.replace("large", "big"), "partly match"),
        (BARE + "0,0,0\n", "4 rows"),
        (BARE.replace("\n", ",0\n"), "4 columns"),
        ("0,0,0,2\n.5,0,0,0\n0,.5,0,0\n0,0,.5,0\n", "4 rows"),
        ("0,1\n1,0\n", "2 rows"),
    ],
)
def test_matrix_faults(save, content, words):
    assert words in refusal(Code.MATRIX_FILE, read_matrix, save(content), STAGES)


def test_written_text_is_guarded_and_reads_back(tmp_path):
    path = tmp_path / "out.csv"
    labels = ["=1+1", "-x", "@x", "'=y", "'tis", "-5"]
    write_csv(path, {"+label": labels, "x": [0.1 + 0.2, -2, None, NAN, np.float64(-1e-300), True]})
    expected = "'+label,x\n'=1+1,0.30000000000000004\n'-x,-2\n'@x,\n''=y,\n'tis,-1e-300\n-5,TRUE\n"
    assert path.read_bytes() == expected.encode()
    assert read_table(path).text("+label") == labels


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space")

    path = tmp_path / "out.csv"
    write_atomically(path, b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        write_atomically(path, b"new")
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("out.csv", b"old")]
