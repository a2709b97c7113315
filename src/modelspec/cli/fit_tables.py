"""Fits, rankings and catalogue runs, as they are shown on the screen."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from modelspec.cli import screen

_CRITERIA = ("loglik", "logpost", "aic", "aicc", "bic", "dic", "waic", "looic", "log_evidence")


def show_fit(name: str, found: dict[str, Any]) -> None:
    screen.say(f"{name}, variant {found['variant']}, by {found['method']}: {found['status']}", "")
    _show_parameters(found)
    screen.say("")
    if found["outputs"]:
        screen.table([{"output": name, **row} for name, row in found["outputs"].items()])
        screen.say("")
    screen.table([found], ["k", "n", *_CRITERIA, "r_squared"], dict.fromkeys(_CRITERIA, ".2f") | {"r_squared": ".3f"})
    details = found["diagnostics"]
    if "criteria_terms" in details:
        error = details.get("criteria_mc_error", {}).get("dic")
        screen.say(
            f"WAIC and LOO use {details['criteria_terms']}."
            + (f" DIC has a Monte Carlo error of {error:.2g}." if error else "")
        )
    if "chains" in details:
        screen.say(f"{details['chains']} chains of {details['draws']:,} draws; the cap is {details['max_draws']:,}.")
    if "pareto_k" in details:
        screen.say(f"The importance-sampling check gives Pareto k {screen.shown(details['pareto_k'], 2)}.")


def _show_parameters(found: dict[str, Any]) -> None:
    from modelspec.results.record import FitRecord

    record = FitRecord.from_dict(found)
    parameters = found["parameters"]
    signs, signed = {1: "+", -1: "-", None: ""}, record.has_signed_priors
    rows = [{"parameter": name, "sign": signs[row.get("favoured_sign")], **row} for name, row in parameters.items()]
    columns = ["parameter", "estimate", "sd", "lower", "upper", "rhat", "ess"]
    if signed:
        columns += ["p_positive", "sign", "odds_ratio", "evidence"]
    for row, parameter in zip(rows, record.parameters.values()):
        if parameter.sign:
            row["odds_ratio"] = parameter.sign.shown_odds_ratio(".3g")
    screen.table(rows, columns, {"rhat": ".3f", "ess": ".0f", "p_positive": ".3f"})
    if signed:
        screen.say("", "odds_ratio is the posterior odds of the sign shown over its prior odds. It is no effect size.")
    if signed and any(row.get("odds_ratio_is_bound") for row in rows):
        screen.say("With > or < it is only a bound, as every draw has one sign; more `--draws` tighten it.")


def show_ranking(found: dict[str, Any], top: int, out: Path | None) -> None:
    rows, criterion = found["ranking"], found["criterion"]
    columns = list(rows[0])
    varying = [c for c in columns[2 : columns.index("method") + 1] if len({row[c] for row in rows}) > 1]
    failed = [row for row in rows if row["delta"] is None]
    shown, remarks = _with_short_statuses(rows[:top])
    screen.say(f"{found['name']}: {len(rows):,} variants ranked by {criterion}", "")
    formats = dict.fromkeys(("loglik", criterion, "delta"), ".1f") | {"weight": ".3f"}
    screen.table(shown, ["variant", "name", *varying, "k", "loglik", criterion, "delta", "weight", "status"], formats)
    if len(rows) > top:
        screen.say(f"... and {len(rows) - top:,} more.")
    screen.say("", *remarks, *(f"Variant {row['variant']} {row['status']}" for row in failed[:top]))
    screen.table(found["factor_support"], ["factor", "level", "weight", "best_delta"], formats | {"best_delta": ".1f"})
    if found["r_squared_partition"]:
        screen.say("", "Shares of r-squared:")
        shares = {"independent": ".3f", "joint": ".3f"}
        screen.table(found["r_squared_partition"], ["factor", *shares], shares)
    sound = sum(row["status"] == "ok" for row in rows)
    files = f" See {out / 'report.html'} and {out / 'ranking.csv'}." if out else ""
    screen.say("", f"{sound:,} of {len(rows):,} fits passed their checks.{files}")


def _with_short_statuses(rows: list[dict[str, Any]]) -> tuple[list[dict[str, Any]], list[str]]:
    """A long status becomes a numbered remark. Those that differ only in their figures share one."""
    by_kind: dict[str, list[str]] = {}
    shown = []
    for row in rows:
        status = row["status"].partition(":")[0]
        if status != "ok" and row["delta"] is not None:
            kind = re.sub(r"(?<= )\d[\d.,]*", "", row["status"])
            by_kind.setdefault(kind, []).append(row["status"])
            status = f"see {list(by_kind).index(kind) + 1}"
        shown.append(row | {"status": status})
    remarks = [f"{i}: {'for example, ' * (len(set(each)) > 1)}{each[0]}" for i, each in enumerate(by_kind.values(), 1)]
    return shown, remarks


def show_runs(records: list[dict[str, Any]], out: Path) -> None:
    rows = [
        {
            "run": r["folder"],
            "variants": r.get("variants") or len(r.get("analyses", [])),
            "ok": r.get("ok"),
            "best": r.get("leader", {}).get("variant"),
            "seconds": round(r["seconds"]),
            "error": r["error"] and r["error"].splitlines()[0],
        }
        for r in records
    ]
    screen.table(rows)
    screen.say("", f"See {out / 'index.html'}.")
