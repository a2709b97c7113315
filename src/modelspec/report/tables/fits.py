"""The tables of one fit: its criteria, its parameters and its outputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from modelspec.inference.estimate import CRITERIA
from modelspec.report.display import DisplayTable, TableColumn, TableRow, columns_for
from modelspec.report.tables.columns import INTERVAL, R_SQUARED, criterion_name

if TYPE_CHECKING:
    from modelspec.model.parts import Model
    from modelspec.report.naming import Names
    from modelspec.results.record import FitRecord, ParameterRow

_MOST_EFFECTS = 12  # a fit with more random effects than this lists them apart from its other parameters

_PARAMETER_COLUMNS = (
    TableColumn("parameter"),
    TableColumn("estimate"),
    TableColumn("sd"),
    *INTERVAL,
    TableColumn("rhat", "R-hat", ".3f"),
    TableColumn("ess", "ESS", ",.0f", screen_format=".0f"),
)
_SIGN_COLUMNS = (
    TableColumn("p_positive", "P(> 0)", ".3f"),
    TableColumn("sign", "sign tested"),
    TableColumn("odds_ratio", "odds ratio", ",.2f", screen_format=".3g", mark="bound"),
    TableColumn("evidence"),
)


def criteria(record: FitRecord) -> DisplayTable:
    """One row: the fit's size, its log densities and its criteria."""
    sizes = {"k": record.k, "n": record.n}
    row = {**sizes, "loglik": record.loglik, "logpost": record.logpost, **record.criteria}
    columns = [
        TableColumn("k", "parameters"),
        TableColumn("n", "observations"),
        TableColumn("loglik", "log-likelihood", ".2f"),
        TableColumn("logpost", "log posterior", ".2f"),
        *(TableColumn(name, criterion_name(name), ".2f") for name in CRITERIA),
        R_SQUARED,
    ]
    return DisplayTable([row | {"r_squared": record.r_squared}], columns)


def outputs(cells: Mapping[str, Mapping[str, float | None]], names: Names) -> DisplayTable:
    """A row for each cell of the spec's outputs. An output's meaning stands beside its first."""
    rows: list[TableRow] = []
    explained = set()
    for name, summary in cells.items():
        output = name.partition("[")[0]
        rows.append({"output": name, **summary, "meaning": None if output in explained else names.labelled(output)})
        explained.add(output)
    return DisplayTable(rows, columns_for(rows, *INTERVAL))


class ParameterTables:
    """A fit's estimates. If it has many random effects, they are kept apart, so that they do not bury the rest."""

    def __init__(self, record: FitRecord, model: Model, names: Names) -> None:
        self._record = record
        self._names = names
        effects: dict[str, list[str]] = {}
        for unknown in model.unknowns:
            estimated = [name for name in unknown.names if name in record.parameters]
            if unknown.random_effect and estimated:
                effects.setdefault(unknown.parameter, []).extend(estimated)
        many = sum(map(len, effects.values())) > _MOST_EFFECTS
        self._effects = effects if many else {}
        self._effect_names = [name for names in self._effects.values() for name in names]

    def main(self, most: int | None = None) -> DisplayTable:
        """A row for each estimated element, but for the random effects that are kept apart."""
        apart = set(self._effect_names)
        return self._table([name for name in self._record.parameters if name not in apart], most)

    def effects(self, most: int | None = None) -> DisplayTable:
        """A row for each of the random effects that are kept apart."""
        return self._table(self._effect_names, most)

    def effects_in_brief(self) -> DisplayTable:
        """A row for each set of those random effects: the range of its estimates, and its worst diagnostics."""
        rows = []
        for parameter, names in self._effects.items():
            elements = [self._record.parameters[name] for name in names]
            estimates = [each.estimate for each in elements if each.estimate is not None]
            rows.append(
                {
                    "random_effect": parameter,
                    "elements": len(names),
                    "lowest": min(estimates, default=None),
                    "highest": max(estimates, default=None),
                    "max_rhat": max((each.rhat for each in elements if each.rhat is not None), default=None),
                    "min_ess": min((each.ess for each in elements if each.ess is not None), default=None),
                    "meaning": self._names.labelled(parameter),
                }
            )
        special = (
            TableColumn("random_effect", "random effect"),
            TableColumn("max_rhat", "worst R-hat", ".3f"),
            TableColumn("min_ess", "least ESS", ".0f"),
        )
        return DisplayTable(rows, columns_for(rows, *special))

    def _table(self, names: list[str], most: int | None) -> DisplayTable:
        rows = [_parameter_row(name, self._record.parameters[name], self._names) for name in names]
        signs = _SIGN_COLUMNS if self._record.has_signed_priors else ()
        return DisplayTable(rows, (*_PARAMETER_COLUMNS, *signs, TableColumn("meaning")), most)


def _parameter_row(name: str, element: ParameterRow, names: Names) -> TableRow:
    row = {"parameter": name, **element.to_dict(), "meaning": names.labelled(name)}
    if element.sign:
        row["sign"] = "+" if element.sign.favoured_sign > 0 else "-"
        row["bound"] = element.sign.bound_mark
    return row
