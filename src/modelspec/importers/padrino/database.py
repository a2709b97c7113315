"""PADRINO's tables, as one record for each model (Levin et al. 2022, doi:10.1111/2041-210X.13910)."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from modelspec import limits
from modelspec.data.tables import read_table
from modelspec.errors import Code, Place, fault, listing
from modelspec.spec.document import is_file
from modelspec.spec.tree import is_number
from modelspec.text import read_bytes

Row = Mapping[str, str]
# A model's rows in each table. A missing cell is empty.
Record = Mapping[str, list[Row]]

# The columns that each table must have, beside `ipm_id`.
_NEEDED = {
    "Metadata": (),
    "ContinuousDomains": ("state_variable", "lower", "upper"),
    "StateVectors": ("expression", "n_bins"),
    "IpmKernels": ("kernel_id", "formula", "domain_start", "domain_end"),
    "VitalRateExpr": ("formula",),
    "ParameterValues": ("parameter_name", "parameter_value"),
}
_OPTIONAL = {
    "IntegrationRules": ("integration_rule",),
    "ParSetIndices": ("vr_expr_name", "range"),
    "EnvironmentalVariables": ("vr_expr_name", "env_range", "env_function"),
    "TestTargets": ("target_name", "target_value"),
}


class CannotImport(Exception):
    """Why one model is left out."""


def read_database(folder: Path) -> dict[str, Record]:
    """The record of each model in the folder of PADRINO's tables, by `ipm_id`."""
    records: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for table, columns in (_NEEDED | _OPTIONAL).items():
        path = next(filter(is_file, (folder / f"{table}{suffix}" for suffix in (".txt", ".tsv", ".csv"))), None)
        if path is None and table in _NEEDED:
            hint = "Give the folder that holds PADRINO's tables."
            raise fault(Code.UNREADABLE_FILE, f"there is no {table}.txt in {folder}", hint=hint)
        for row in _rows(path, ("ipm_id", *columns)) if path else ():
            records[row["ipm_id"]][table].append(row)
    return dict(records)


def _rows(path: Path, needed: tuple[str, ...]) -> list[Row]:
    """The rows of one table, which must have the columns `needed`."""
    if len(read_bytes(path, limits.TABLE_BYTES).strip().splitlines()) < 2:
        return []
    table = read_table(path)
    if lacking := [column for column in needed if column not in table.columns]:
        hint = f"PADRINO's has {listing(needed)}."
        raise fault(Code.UNKNOWN_COLUMN, f"this table has no column `{lacking[0]}`", Place(str(path), 1), hint)
    columns = (["" if cell in ("NA", "NULL") else cell for cell in table.text(name)] for name in table.columns)
    return [dict(zip(table.columns, cells)) for cells in zip(*columns)]


def number_in(text: str, what: str) -> float:
    """The finite number that `text` holds. `what` names it if there is none."""
    if not (is_number(text) and math.isfinite(float(text))):
        raise CannotImport(f"{what} is `{text}`, which is not a number")
    return float(text)
