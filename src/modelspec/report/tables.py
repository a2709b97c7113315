"""The tables of a report, and of a fit or a ranking in a notebook."""

from __future__ import annotations

from modelspec.inference.estimate import CRITERIA
from modelspec.report.context import ReportContext
from modelspec.results.display import DisplayTable, figure
from modelspec.results.ranking import factor_column
from modelspec.results.record import FitRecord
from modelspec.results.storage.stored import StoredResults

CRITERION_NAMES = {name: name.upper() for name in CRITERIA} | {"aicc": "AICc", "log_evidence": "log evidence"}
MOST_ROWS = 5_000
_TENTHS = dict.fromkeys(("loglik", "delta", "best_delta", *CRITERIA), ".1f") | {"weight": ".3f", "r_squared": ".3f"}
_INTERVAL = {"lower": "95% from", "upper": "to"}


def remarks(results: StoredResults) -> dict[str, int]:
    """A number for each status other than `ok`. They are long, so they stand once, beneath the ranking."""
    statuses = dict.fromkeys(row.status for row in results.ranking[:MOST_ROWS] if not row.ok)
    return {status: number for number, status in enumerate(statuses, 1)}


def ranking(results: StoredResults, most: int = MOST_ROWS) -> DisplayTable:
    rows, criterion, numbers = [row.to_dict() for row in results.ranking], results.criterion, remarks(results)
    told_apart = {factor_column(factor): factor for factor in results.factors} | {"method": "method"}
    varying = {key: name for key, name in told_apart.items() if len({row[key] for row in rows}) > 1}
    headings = {"variant": "variant", "name": "name", criterion: CRITERION_NAMES[criterion], "delta": "Δ"}
    headings |= {"weight": "weight", "status": "checks", **varying, "k": "k", "loglik": "log-lik.", "r_squared": "r²"}

    shown = [
        row.to_dict()
        | {"status": row.status if row.ok or row.status not in numbers else f"{row.standing} [{numbers[row.status]}]"}
        for row in results.ranking
    ]
    return DisplayTable(shown, headings, _TENTHS, most)


def support(context: ReportContext) -> DisplayTable:
    headings = {"factor": "factor", "level": "level", "variants": "variants", "weight": "weight"}
    return DisplayTable(context.support, headings | {"best_delta": "best Δ"}, _TENTHS)


def partition(results: StoredResults) -> DisplayTable:
    shares = ("independent", "joint", "alone")
    return DisplayTable(results.partition(), {key: key for key in ("factor", *shares)}, dict.fromkeys(shares, ".3f"))


def criteria(record: FitRecord) -> DisplayTable:
    headings = {"method": "method", "n": "observations", "k": "parameters", "loglik": "log-likelihood"}
    return DisplayTable([record.to_dict()], headings | CRITERION_NAMES | {"r_squared": "r²"}, _TENTHS)


def parameters(record: FitRecord, most: int = MOST_ROWS) -> DisplayTable:
    rows = [{"parameter": name, **row.to_dict()} for name, row in record.parameters.items()]
    headings = {
        "parameter": "parameter",
        "estimate": "estimate",
        "sd": "sd",
        **_INTERVAL,
        "rhat": "R-hat",
        "ess": "ESS",
    }
    if record.has_signed_priors:
        headings |= {"p_positive": "P(> 0)", "sign": "sign", "odds_ratio": "odds ratio", "evidence": "evidence"}
        for row in (row for row in rows if "odds_ratio" in row):
            row["sign"] = "+" if row["favoured_sign"] > 0 else "−"
            row["evidence"] += " (bound)" * row["odds_ratio_is_bound"]
    forms = {"rhat": ".3f", "ess": ",.0f", "p_positive": ".3f", "odds_ratio": ",.2f"}
    return DisplayTable(rows, headings, forms, most)


def interval(lower: float | None, upper: float | None) -> str:
    return "" if lower is None or upper is None else f"{figure(lower)} to {figure(upper)}"
