"""The report: one HTML file that needs nothing else.

It is written at the end of every fit, so nothing in it may fail that fit: a part that cannot be made becomes a
line on the page.
"""

from __future__ import annotations

import base64
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from modelspec.inference.methods import METHODS
from modelspec.report import conclusion, panels
from modelspec.report.context import ReportContext
from modelspec.report.gallery import KINDS, Gallery, reason
from modelspec.report.rendering import require_page_name, write_page
from modelspec.report.tables import fits, population, rankings
from modelspec.report.tables.columns import criterion_name
from modelspec.workflows.describe.description import describe

_T = TypeVar("_T")
_MOST_ROWS = 5_000


@dataclass(frozen=True)
class Picture:
    """A figure as it stands on the page. `source` is a data URL that holds the drawing."""

    name: str
    title: str
    caption: str
    source: str
    share: str  # of the page's width, so that letters have one size in every figure


@dataclass
class Report:
    """What goes on a page. `problems` are, by section, the parts that could not be made."""

    context: ReportContext
    pictures: dict[str, list[Picture]] = field(default_factory=lambda: {section: [] for section in KINDS})
    problems: dict[str, list[str]] = field(default_factory=lambda: {section: [] for section in (*KINDS, "model")})
    conclusion: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def write(cls, context: ReportContext, file: Path) -> Report:
        """Makes every part of the page, and writes it to `file`."""
        require_page_name(file)
        report = cls(context)
        report.warnings = conclusion.warnings(context)
        report.conclusion = conclusion.of_ranking(context) + conclusion.of_fit(context)
        analysis = report._attempt("population", "The analysis", report._population)
        report._draw()
        equations = None if context.failed else report._attempt("model", "The equations", report._equations)
        document = context.loaded.document
        write_page(
            "report.html",
            file,
            report=report,
            context=context,
            name=document.name,
            spec=document.spec(context.variant),
            ranking=_ranking(context),
            estimates=_estimates(context),
            population=analysis,
            equations=equations,
            manifest=context.results.manifest if context.results else None,
        )
        return report

    def _attempt(self, section: str, what: str, make: Callable[..., _T], *arguments: Any) -> _T | None:
        """What `make` returns; or None if it fails, which is then recorded among the section's problems."""
        try:
            return make(*arguments)
        except Exception as error:
            self.problems[section].append(f"{what} could not be made: {reason(error)}.")
            return None

    def _draw(self) -> None:
        gallery = Gallery(self.context)

        def picture(name: str) -> Picture:
            plot = gallery.plots[name]
            figure = gallery.draw(name)
            source = "data:image/svg+xml;base64," + base64.b64encode(panels.encoded(figure, "svg")).decode()
            return Picture(name, plot.title, plot.caption, source, f"{figure.get_figwidth() / panels.WIDTH:.0%}")

        for name, section in gallery.sections.items():
            if drawn := self._attempt(section, f"The figure `{name}`", picture, name):
                self.pictures[section].append(drawn)

    def _equations(self) -> list[tuple[str, list[str]]]:
        sections = describe(self.context.loaded, self.context.variant, self.context.model).sections
        return [(title, [line.text for line in lines]) for title, lines in sections]

    def _population(self) -> dict[str, Any] | None:
        """What the template shows of the analysis, if the model has states. It adds to the conclusion too."""
        context = self.context
        if context.failed or not context.model.states:
            return None
        self.conclusion += conclusion.of_trajectory(context) + conclusion.of_population(context)
        facts = context.findings.facts
        return {
            "measures": population.measures(context),
            "elasticities": population.elasticities(context),
            "seasons": population.seasons(context),
            "environment": facts.get("environment"),
            "warnings": list(dict.fromkeys(context.findings.warnings)),
            "lambda_at": facts.get("lambda_at"),
            "lambda_of": facts.get("lambda_of"),
            "open": facts["open"] and context.model.has_kernel,
        }


def _ranking(context: ReportContext) -> dict[str, Any] | None:
    """What the template shows of a ranking, if there is one."""
    results = context.ranked
    if not results:
        return None
    table, remarks = rankings.ranking(results, _MOST_ROWS)
    return {
        "criterion": criterion_name(results.criterion),
        "table": table,
        "remarks": remarks,
        "support": rankings.support(context.support),
        "partition": rankings.partition(results),
    }


def _estimates(context: ReportContext) -> dict[str, Any] | None:
    """What the template shows of a fit, if there is one."""
    if not context.fit:
        return None
    record = context.fit.record
    parameters = fits.ParameterTables(record, context.model)
    return {
        "criteria": fits.criteria(record),
        "parameters": parameters.main(_MOST_ROWS),
        "effects_in_brief": parameters.effects_in_brief(),
        "effects": parameters.effects(_MOST_ROWS),
        "sampled": not METHODS[record.method].optimises,
        "signed": record.has_signed_priors,
    }
