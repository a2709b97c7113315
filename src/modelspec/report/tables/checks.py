"""The checks of one fit: a table of all its verdicts, and sentences on those that failed."""

from __future__ import annotations

from typing import TYPE_CHECKING

from modelspec.report.display import DisplayTable, TableColumn
from modelspec.results.checks import wording
from modelspec.results.checks.verdicts import FitCheck, FitVerdict, Outcome, failures

if TYPE_CHECKING:
    from modelspec.results.record import FitRecord

_OUTCOMES = {Outcome.PASSED: "passed", Outcome.FAILED: "FAILED", Outcome.NOT_CHECKED: "not checked"}


def in_brief(record: FitRecord) -> DisplayTable:
    """A row for each series, and a column for each check."""
    rows: dict[str, dict[str, str]] = {}
    for verdict in record.checks or ():
        rows.setdefault(verdict.series, {"series": verdict.series})[verdict.check.value] = _OUTCOMES[verdict.outcome]
    columns = [TableColumn("series"), *(TableColumn(check.value, wording.NAMES[check]) for check in FitCheck)]
    return DisplayTable(list(rows.values()), columns)


def in_full(record: FitRecord) -> DisplayTable:
    """A row for each verdict, with what was measured, or why nothing was."""
    rows = [
        {
            "series": verdict.series,
            "check": wording.NAMES[verdict.check],
            "outcome": _OUTCOMES[verdict.outcome],
            "p_value": verdict.p_value,
            "finding": wording.measure(verdict),
        }
        for verdict in record.checks or ()
    ]
    columns = [*map(TableColumn, ("series", "check", "outcome")), TableColumn("p_value", "p", ".2g")]
    return DisplayTable(rows, [*columns, TableColumn("finding")])


def warnings(record: FitRecord) -> list[str]:
    """Each failed check, with the change to the spec that would address it."""
    return [wording.words(verdict) for verdict in failures(record.checks)]


def omissions(record: FitRecord) -> list[str]:
    """A sentence for each reason that some checks were not made."""
    by_reason: dict[str, list[FitVerdict]] = {}
    for verdict in record.checks or ():
        if verdict.outcome is Outcome.NOT_CHECKED:
            by_reason.setdefault(wording.measure(verdict), []).append(verdict)
    return [wording.omitted(each) for each in by_reason.values()]


def lines(record: FitRecord) -> list[str]:
    """All of it, as the screen shows it."""
    table = in_brief(record)
    return [wording.summary(record.checks), *(table.lines() if table else ()), *warnings(record), *omissions(record)]
