"""`profile`: fixing one parameter at a series of values, and refitting the rest at each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from modelspec.errors import Code, ModelspecError, fault, suggest
from modelspec.graph.evaluate import evaluate_on
from modelspec.inference import methods
from modelspec.inference.estimate import Elements, Estimate, Settings
from modelspec.inference.laplace import gaussian_at
from modelspec.inference.modes import Search, confirmed_modes
from modelspec.inference.posterior import Posterior
from modelspec.model.cells import Cells, split_key
from modelspec.spec.grid import Variant
from modelspec.study.plain import plain
from modelspec.study.subject import Subject

if TYPE_CHECKING:
    import pandas as pd

_DROP = 1.920729410347062  # half the 95% point of chi-squared on one degree of freedom


@dataclass(frozen=True)
class Profile:
    """`lower` and `upper` are where the profile falls 1.92 below its best; None if it does not within the range."""

    parameter: str
    method: str
    points: list[dict[str, Any]]
    best: float | None
    lower: float | None
    upper: float | None
    notes: list[str]

    @property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(
            [{k: v for k, v in row.items() if k != "parameters"} | row["parameters"] for row in self.points]
        )

    def to_dict(self) -> dict[str, Any]:
        return dict(plain(vars(self)))


def profile(
    subject: Subject,
    variant: Variant,
    parameter: str,
    values: Sequence[float] | None,
    count: int,
    method: str,
    settings: Settings,
) -> Profile:
    posterior = Posterior(subject.model(variant))
    if method == "auto":
        method = "mle" if methods.choose(posterior)[0] == "mle" else "laplace"
    if not methods.require(method, posterior).climbs:
        raise fault(
            Code.METHOD,
            f"a profile is of maxima, which `{method}` does not find",
            hint="Use `mle` or `laplace`.",
        )
    now, whole = _current(posterior, parameter), methods.METHODS[method].run(posterior, settings, None)
    ordered = sorted(_span(whole, parameter, now, count) if values is None else values)
    found: dict[float, tuple[dict[str, Any], Elements]] = {}
    for i, value in enumerate([*ordered, *ordered[::-1]]):  # there and back, each start from the last fit
        settings.progress(f"{parameter} = {value:.4g}", i / (2 * len(ordered)))
        near = [
            point
            for other, (_, point) in found.items()
            if point and abs(ordered.index(other) - ordered.index(value)) <= 1
        ]
        found[value] = _refit(
            subject.changed(settings={parameter: value}),
            variant,
            method,
            settings,
            near or [whole.point],
            value not in found,
        )
    rows = [{"value": value, **found[value][0], "parameters": found[value][1]} for value in ordered]
    heights = np.array([row["loglik" if method == "mle" else "logpost"] for row in rows])
    if np.isnan(heights).all():
        raise fault(
            Code.OPTION,
            f"no value of `{parameter}` could be fitted: {rows[0]['status']}",
            hint="Check the range.",
        )
    top = max(np.nanmax(heights), whole.loglik) if method == "mle" and parameter in whole.names else np.nanmax(heights)
    for row, height in zip(rows, heights):
        row["drop"] = top - height
    notes = [*posterior.model.notes] + [f"`logpost` leaves out any prior on `{parameter}` itself."] * (method != "mle")
    return Profile(
        parameter,
        method,
        rows,
        ordered[int(np.nanargmax(heights))],
        *_interval(np.array(ordered), top - heights),
        notes,
    )


def _current(posterior: Posterior, parameter: str) -> float:
    (name, labels), known = split_key(parameter), posterior.model.parameters
    if name not in known:
        raise fault(Code.OPTION, f"this variant has no parameter `{name}`", hint=suggest(name, known, "parameters"))
    cells = Cells.empty(known[name].dimensions)
    if (chosen := cells.at(labels)).sum() != 1:
        raise fault(
            Code.OPTION,
            f"`{name}` is an array",
            hint=f"Name one cell, such as `{cells.names(name, chosen)[0]}`.",
        )
    return float(evaluate_on(known[name].node, cells.axes, posterior.first_point)[chosen][0])


def _span(whole: Estimate, parameter: str, now: float, count: int) -> list[float]:
    """Somewhat beyond an estimate's interval; or, for a fixed parameter, a factor of four each way."""
    if parameter in whole.names:
        now = whole.point[parameter]
        lower, upper = (whole.table[end][list(whole.names).index(parameter)] for end in ("lower", "upper"))
        if np.isfinite([lower, upper]).all():
            scale = np.linspace(-1.6, 1.6, count)
            skewed = lower > 0 and upper - now > 1.001 * (now - lower)
            return list(
                now * (upper / now) ** scale if skewed else now + scale * np.where(scale < 0, now - lower, upper - now)
            )
    return list(now * 4.0 ** np.linspace(-1, 1, count) if now else np.linspace(-1, 1, count))


def _refit(
    subject: Subject, variant: Variant, method: str, settings: Settings, near: Sequence[Elements], fresh: bool
) -> tuple[dict[str, Any], Elements]:
    with_prior = method != "mle"
    try:
        posterior = Posterior(subject.model(variant))
        search = Search(posterior, with_prior)
        if not search.from_neighbours(near).found or fresh:
            search.from_own_starts(Settings(settings.seed, starts=settings.starts or 2))
        gaussian = gaussian_at(posterior, confirmed_modes(posterior, with_prior, settings, search.modes), with_prior)
    except ModelspecError as error:
        return {
            "loglik": math.nan,
            "logpost": math.nan,
            "status": f"failed: {str(error).splitlines()[0]}",
        }, {}
    density = posterior.density(with_prior)
    value = density.value(gaussian.mode)
    row = {
        "loglik": float(density.read(posterior.likelihood.total)),
        "logpost": value if with_prior else math.nan,
    }
    return row | {"status": "; ".join(gaussian.problems) or "ok"}, posterior.elements_of(gaussian.mode)


def _interval(values: np.ndarray, drops: np.ndarray) -> tuple[float | None, float | None]:
    """Interpolated in the root of the drop, which is nearly straight."""
    values, roots = values[~np.isnan(drops)], np.sqrt(drops[~np.isnan(drops)])
    inside = np.flatnonzero(roots <= math.sqrt(_DROP))

    def crossing(i: int, j: int) -> float | None:
        return float(np.interp(math.sqrt(_DROP), roots[[i, j]], values[[i, j]])) if 0 <= j < len(values) else None

    return (crossing(inside[0], inside[0] - 1), crossing(inside[-1], inside[-1] + 1)) if inside.size else (None, None)
