"""Reading capture histories: `ch`, columns by time, m-arrays and MARK's `.inp` files."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from building import refusal
from hypothesis import given, settings
from hypothesis import strategies as st
from support import write

import modelspec
from modelspec import SpecError
from modelspec.data.histories.inp import parse_inp
from modelspec.errors import Doubt

HISTORIES = [[1, 0, 1, 0], [0, 1, -1, 1], [0, 0, 1, 1]]


def model_of(source, key="histories", steps=4, sites=None, time=None, **entry):
    state = "alive[bird, site]" if sites else "alive[bird]"
    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "time": time or {"from": 2001, "to": 2000 + steps, "step": "year"},
        "axes": {"site": sites} if sites else {},
        "data": {"birds": {"file": "birds.csv", key: "bird", **entry}},
        "states": {state: {"marked": "birds.seen"}},
        "transitions": {"live": {"from": "alive", "rate": 0.5}},
        "observe": {"birds.seen": "recapture(alive, 0.5)"},
    }
    if sites:
        spec["transitions"]["live"]["to"] = {"site": dict.fromkeys(sites, 1 / len(sites))}
    loaded = modelspec.load(spec, data={"birds": source})._loaded
    return loaded.model(loaded.variant())


def read(source, **options):
    return model_of(source, **options).tables["birds"].histories


@pytest.fixture
def file(tmp_path):
    return lambda text, name="birds.csv": write(tmp_path, name, text)


@pytest.mark.parametrize(
    "text",
    [
        "ch\n1010\n01.1\n0011\n",
        'CH;sex\n\'1010;f\n"=""01.1""";m\n0 0 1 1;f\n',
        "2001,2002,2003,2004\n1,0,1,0\n0,1,,1\n0,0,1,1\n",
        "Ringing, 2001-2004\n\nbird,X2004,X2001,X2002,X2003\na,0,1.0,0,1\nb,1,0,1,NA\nc,1,0,0,1\n",
        "2001,2002,2003,2004\nTRUE,FALSE,TRUE,FALSE\nFALSE,TRUE,.,TRUE\nFALSE,FALSE,TRUE,TRUE\n",
    ],
)
def test_each_spelling_gives_the_same_histories(file, text):
    model = model_of(file(text))
    assert model.tables["birds"].histories.codes.tolist() == HISTORIES
    assert not model.warnings


def test_a_frame_and_a_workbook_give_them_too(tmp_path):
    wide = pd.DataFrame(HISTORIES, columns=range(2001, 2005)).replace(-1, np.nan)
    assert read(wide).codes.tolist() == HISTORIES
    texts = pd.DataFrame({"ch": ["1010", "01.1", "0011"]})
    assert read(texts).codes.tolist() == HISTORIES
    for i, frame in enumerate((wide, texts)):
        frame.to_excel(tmp_path / f"{i}.xlsx", index=False)
        assert read(tmp_path / f"{i}.xlsx").codes.tolist() == HISTORIES


def test_a_long_history_keeps_every_occasion(file):
    one, other = ("1" * 59 + last for last in "01")
    found = [read(file(f"ch\n{each}\n"), steps=60) for each in (one, other)]
    assert [each.codes.sum() for each in found] == [59, 60]
    assert found[0].table.digest != found[1].table.digest


def test_letters_and_words_name_classes(file):
    for text, sites in (
        ("ch\nA0bB\n0E1A\n", ["A", "B", "E", 1]),
        ("id,2001,2002,2003,2004\nx,north,NA,south,south\ny,0,east,west,north\n", ["north", "south", "east", "west"]),
    ):
        codes = model_of(file(text), sites=sites).observations[0].distribution.coding.codes
        assert codes.clip(0).tolist() == [[1, 0, 2, 2], [0, 3, 4, 1]]


def test_a_step_with_no_column_was_not_looked_for(file):
    time = {"from": "2001-11", "to": "2002-02", "step": "month"}
    model = model_of(file("2001-11,2001-12,2002-02\n1,0,1\n"), time=time)
    assert model.tables["birds"].histories.codes.tolist() == [[1, 0, -1, 1]]
    assert "no column for 2002-01" in model.warnings[0]


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("ch\n1010\n0110\n10100\n", 4, "has 5 occasions, and 2001 to 2004 has 4"),
        ("ch,sex\n1010,f\n,m\n", 3, "no history"),
        ("ch\n1010\n0000\n", 3, "no capture"),
        ("2001,2002,2003,2004\n1,0,1,0\n0,,0,0\n", 3, "no capture"),
        ("ch\n1010\n1O10\n", 3, "the code `O` is not a label"),
        ("ch\n1010\n1.01E+03\n", 3, "turned into a number"),
        ("ch,freq\n1010,2\n1100,\n", 3, "no count"),
        ("ch,freq\n1010,2.5\n", 2, "not a number of animals"),
        ("2001,2002,2003,2004,2005\n1,0,1,0,1\n", None, "`2005` is not one step of the clock"),
        ("history\n1010\n", None, "no column `ch`"),
        ("release,2002,never\n2001,1,1\n", None, "it is an m-array"),
    ],
)
def test_a_bad_history_names_its_line(file, text, line, words):
    fault = refusal(read, file(text))
    assert words in fault.cause
    assert (fault.place.line, fault.place.file.endswith("birds.csv")) == (line, True)


def test_an_unknown_label_names_its_line(file):
    fault = refusal(read, file("ch\nA0B0\n0AAB\nB0C0\n"), sites=["A", "B"])
    assert (fault.cause, fault.place.line) == ("the code `C` is not a label of `site`", 4)


def test_dropped_leading_zeros_are_noticed(file, tmp_path):
    book = openpyxl.Workbook()
    for row in (["ch"], [1010], [110]):
        book.active.append(row)
    book.save(tmp_path / "birds.xlsx")
    text = "ch\n1010\n0110\n"
    for source in (file(text.replace("\n0", "\n")), tmp_path / "birds.xlsx", pd.read_csv(io.StringIO(text))):
        fault = refusal(read, source)
        assert "`110`" in fault.cause
        assert "dropped the leading zeros" in fault.hint


@pytest.mark.parametrize(
    ("text", "steps", "words"),
    [
        ("ch,count\n1010,12\n", 4, "call it `freq`"),
        ("bird,ch\na,1010\nb,0110\na,0011\n", 4, "is on line 2 too"),
        ("2001,2002,2003,2004\n1,,1,\n,1,,1\n", 4, "has gaps and no 0"),
        ("ch\n110110110110111000\n101111011101011000\n", 18, "A spreadsheet keeps"),
    ],
)
def test_what_may_be_a_mistake_is_a_warning(file, text, steps, words):
    assert any(words in warning for warning in model_of(file(text), steps=steps).warnings)


def test_a_label_with_a_stray_point_is_a_warning(file):
    table = model_of(file("ch,sex\n1010,male\n0110,male.\n")).tables["birds"]
    assert table.equals("sex", "male").values.tolist() == [1, 0]
    assert "birds.csv:3: `male.` and `male`" in table.notes[0]


def test_each_cell_of_an_m_array_is_a_history_that_ends_at_its_recapture(file):
    text = "age,release,2002,2003,2004,never\nj,2001,3,,1,7\na,2003,,,2,0\n"
    found = read(file(text), key="marray")
    assert found.codes.tolist() == [[1, 1, -1, 0], [1, 0, -1, 1], [1, 0, -1, 0], [-1, 0, 1, 1]]
    assert found.counts.tolist() == [3, 1, 7, 2]
    assert found.lost.tolist() == [True, True, False, True]
    assert found.table.text("age") == list("jjja")


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2002,1,2,0,5", "at or before their release"),
        ("2002,0,,1,5", "no count"),
        ("2002,0,-2,1,5", "not a number of animals"),
        ("1999,0,2,1,5", "not one step of the clock"),
        ("spring,0,2,1,5", "is not a time"),
    ],
)
def test_a_bad_row_of_an_m_array_names_its_line(file, row, words):
    fault = refusal(read, file(f"release,2002,2003,2004,never\n2001,1,1,1,1\n{row}\n2003,0,0,1,1\n"), key="marray")
    assert words in fault.cause
    assert fault.place.line == 3


def parsed(text, covariates=None):
    """The rows of an `.inp` file as text, each with its line; and the notes."""
    notes = []
    content = parse_inp(text, "birds.inp", covariates, notes)
    return [(int(line), *(each.cell(i) for each in content.columns)) for i, line in enumerate(content.lines)], notes


def test_an_inp_file_has_comments_groups_and_covariates(file):
    text = "/* two\ngroups; one mass */\n/* A1 */ 1010 1 0 3.5;\n01.1 0 -1 2.25 ; 0011\n 1 0 4; /* end */\n"
    model = model_of(file(text, "birds.inp"), covariates=["mass"])
    table = model.tables["birds"]
    assert table.histories.codes.tolist() == HISTORIES
    assert table.histories.lost.tolist() == [False, True, False]
    assert table.column("group").values.tolist() == [1, 2, 1]
    assert table.column("mass").values.tolist() == [3.5, 2.25, 4]
    assert [table.table.place(row).line for row in range(3)] == [3, 4, 4]


@pytest.mark.parametrize(
    ("text", "animals", "doubted"),
    [
        ("11 5 0; 10 0 7;", [("5", "1"), ("7", "2")], False),
        ("11 5 2; 10 0 7;", [("5", "1"), ("2", "2"), ("7", "2")], False),
        ("11 5 2; 10 3 7;", [("5", "1"), ("2", "2"), ("3", "1"), ("7", "2")], True),
        ("11 1 0 2.5; 11 0 1 3;", [("1", "1", "2.5"), ("1", "2", "3")], False),
        ("11 1 23; 11 1 31;", [("1", "1", "23"), ("1", "1", "31")], True),
        ("11 1 0; 11 1 1;", [("1", "1", "0"), ("1", "1", "1")], True),
    ],
)
def test_frequencies_are_told_from_covariates_and_a_guess_is_a_warning(text, animals, doubted):
    rows, notes = parsed(text)
    assert [row[2:] for row in rows] == animals
    assert any(isinstance(note, Doubt) for note in notes) == doubted


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("11 1;\n10 1\n01 1;\n11 2;", 2, "3 values after its history"),
        ("11 1;\n10 1", 2, "does not end with `;`"),
        ("11 1;\n/* a\n10 1;", 2, "never closed"),
        ("11 1;\n/* a\n10 1; /* b */ 11 1;", 2, "still open"),
        ("11 1 2.5;\n10 1 2,5;", 2, "not a number"),
        ("11 2 23;\n11 3 31;", 1, "cannot be told"),
        ("/* nothing */", None, "no histories"),
    ],
)
def test_a_bad_inp_file_names_its_line(text, line, words):
    fault = refusal(parsed, text)
    assert words in fault.cause
    assert fault.place.line == line


COMMENTS = st.text("ab 01;\n.", max_size=8).map("/*{}*/".format)
GAPS = st.lists(st.sampled_from([" ", "\t", "\n", "\r\n"]) | COMMENTS, min_size=1, max_size=2).map("".join)


@settings(max_examples=100, deadline=None)
@given(st.data(), st.integers(1, 3), st.integers(0, 2))
def test_any_layout_of_an_inp_file_gives_its_records(data, groups, covariates):
    text = ""
    expected = []
    for _ in range(data.draw(st.integers(1, 4))):
        history = data.draw(st.text("01.AB", min_size=1, max_size=30))
        counts = data.draw(st.lists(st.integers(-9, 99), min_size=groups, max_size=groups).filter(any))
        values = data.draw(st.lists(st.floats(-1e9, 1e9, width=32), min_size=covariates, max_size=covariates))
        text += data.draw(GAPS)
        line = text.count("\n") + 1
        text += "".join(f"{word}{data.draw(GAPS)}" for word in (history, *counts, *values)) + ";"
        expected += [(line, history, count, group, *values) for group, count in enumerate(counts, 1) if count]
    rows, _ = parsed(text, [f"x{i}" for i in range(covariates)])
    assert [(line, history, *map(float, numbers)) for line, history, *numbers in rows] == expected


PIECES = ["1010", "0", "1", "-1", "2.5", "1e99", "9" * 400, ".", "NA", ";", ";", " ", " ", "\n", "/*", "*/", "\x1a"]


@settings(max_examples=300, deadline=None)
@given(
    st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=25).map("".join),
    st.sampled_from([None, [], ["x"]]),
)
def test_any_text_is_read_as_an_inp_file_or_refused_with_a_place(text, covariates):
    try:
        rows, _ = parsed(text, covariates)
    except SpecError as error:
        assert all(fault.place and fault.hint for fault in error.faults)
    else:
        assert rows
        assert all(history in text and float(count) % 1 == 0 for _, history, count, *_ in rows)
