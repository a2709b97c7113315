"""Axes that take their labels from a column. The data are invented."""

import numpy as np
import pytest
from building import array, build, refusal

SPEC = """
time: {from: 2001, to: 2002, step: year}
axes: {plant: census.id}
data: {census: census.csv}
rates: {size: census.size}
outputs: [size]
"""
CENSUS = "id,year,size\nP10,2001,1\nP2,2001,2\np2,2002,3\n"


def test_the_column_gives_sorted_labels_and_indexes_its_table(tmp_path):
    model = build(tmp_path, SPEC, census=CENSUS)
    assert model.dimensions["plant"].labels == ["P2", "P10"]
    np.testing.assert_array_equal(array(model, "size"), [[2, 1], [3, np.nan]])
    assert not model.warnings


def test_a_table_of_records_is_not_indexed(tmp_path):
    spec = """
    axes: {site: visits.place}
    data: {visits: {file: visits.csv, rows: visit}}
    parameters:
      effect[site]: {2: 20, 10: 100}
    rates:
      own: effect[site=visits.place]
    outputs: [own]
    """
    model = build(tmp_path, spec, visits="place,count\n10,1\n2,1\n10,4\n")
    assert model.dimensions["site"].labels == ["2", "10"]
    assert array(model, "own").tolist() == [100, 20, 100]


def test_a_plant_recorded_twice_in_a_year_names_its_lines(tmp_path):
    fault = refusal(build, tmp_path, SPEC, census=CENSUS + "P10,2001,5\n")
    assert fault.cause == "lines 2 and 5 are both for year 2001, plant P10"
    assert fault.place.line == 5


def test_tags_that_are_one_number_are_doubted(tmp_path):
    model = build(tmp_path, SPEC, census="id,year,size\n1.1,2001,1\n1.10,2002,2\n")
    assert "`1.10` and `1.1` in column `id` are taken as one label" in model.warnings[0]


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("census", "neither a list of labels nor a column"),
        ("censos.id", "no table `censos`"),
        ("census.tag", "has no column `tag`"),
        ("{column: census.id, from: 1}", "has no `labels`, `from`"),
    ],
)
def test_a_wrong_column_is_refused(tmp_path, written, cause):
    fault = refusal(build, tmp_path, SPEC.replace("census.id", written), census=CENSUS)
    assert cause in fault.cause
    assert fault.place.line == 3
