"""An axis whose labels are the values of a column, as in `plant: census.id`."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from modelspec import limits
from modelspec.data.doubts import of_stray_punctuation
from modelspec.data.indexing import require_column
from modelspec.data.numbers import label_key
from modelspec.data.tables import Table
from modelspec.errors import Code, Doubt, fault, suggest
from modelspec.spec.schema import AxisSpec, TableSpec
from modelspec.spec.tree import Text, is_number


def table_and_column(written: Text, tables: Mapping[Text, TableSpec]) -> tuple[Text, Text]:
    """The two parts of `table.column`."""
    table, _, column = written.partition(".")
    if not column:
        hint = "List the labels, as in [a, b, c]; or name the column that holds them, as in `census.id`."
        raise fault(Code.AXIS, f"`{written}` is neither a list of labels nor a column", written.place, hint)
    if table not in tables:
        cause = f"there is no table `{table}` under `data`"
        raise fault(Code.UNKNOWN_NAME, cause, written.place, suggest(table, tables, "tables"))
    return Text(table, written.place), Text(column.strip("`"), written.place)


def with_labels(spec: AxisSpec, table: Table, column: Text) -> AxisSpec:
    """`spec`, with the column's distinct values as its labels.

    They are sorted, so that the order of the rows does not change the model.
    """
    if spec.model_fields_set & {"labels", "start", "end", "bins"}:
        cause = "an axis that takes its labels from a column has no `labels`, `from`, `to` or `bins`"
        raise fault(Code.AXIS, cause, column.place, "Give one or the other.")
    header = require_column(table, column)
    labels = _distinct_labels(table, header)
    if not labels:
        cause = f"the column `{header}` of {table.file} is empty, so it gives no labels"
        raise fault(Code.AXIS, cause, column.place, "Fill it in, or list the labels.")
    limits.enforce(len(labels), limits.AXIS_LENGTH, "cells on one axis", column.place)
    labels.sort(key=float if all(map(is_number, labels)) else _natural_order)
    return spec.model_copy(update={"labels": [Text(label, column.place) for label in labels]})


def _distinct_labels(table: Table, header: str) -> list[str]:
    """The first spelling of each label. Two spellings of one number, such as `1.1` and `1.10`, may be two tags."""
    codes, texts = table.labels(header)
    spellings: dict[str, str] = {}
    for code, text in enumerate(texts):
        first = spellings.setdefault(label_key(text), text)
        if first.casefold().split() != text.casefold().split():
            place = table.place(int(np.argmax(codes == code)))
            warning = (
                f"{place}: `{text}` and `{first}` in column `{header}` are taken as one label. "
                "If they are two, put a letter before each."
            )
            table.notes.append(Doubt(warning))
    table.notes += of_stray_punctuation(table, header)
    return list(spellings.values())


def _natural_order(label: str) -> list[tuple[int, str]]:
    """A key that sorts `P2` before `P10`: runs of digits compare by their length first."""
    parts = re.split("([0-9]+)", label_key(label))
    return [(len(part) if i % 2 else 0, part) for i, part in enumerate(parts)]
