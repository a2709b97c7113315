"""The report: one HTML file that needs nothing else.

It is written at the end of every fit, so nothing in it may fail that fit: a part that cannot be made becomes a
line on the page.
"""

from __future__ import annotations

import base64
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from markupsafe import Markup

from modelspec.analysis.findings import UndefinedWarning
from modelspec.inference.methods import METHODS
from modelspec.report import conclusion, panels, trust
from modelspec.report.context import ReportContext
from modelspec.report.findings import growth, hypotheses
from modelspec.report.findings.statements import Statement
from modelspec.report.gallery import KINDS, Gallery, reason
from modelspec.report.mathml import mathml
from modelspec.report.naming import Names, level_words
from modelspec.report.remedies import Advice, Remedies
from modelspec.report.rendering import require_page_name, write_page
from modelspec.report.tables import checks, fits, population, rankings
from modelspec.report.tables.columns import criterion_name
from modelspec.report.validation_screen import validation_sections
from modelspec.results.folder_names import without_folders_in
from modelspec.spec.document import base_name
from modelspec.workflows.describe.description import describe
from modelspec.workflows.describe.lines import PROSE, Line

_T = TypeVar("_T")
_MOST_ROWS = 5_000
_SECTIONS = ("findings", *KINDS, "model")


@dataclass(frozen=True)
class Picture:
    """A figure as it stands on the page. `source` is a data URL that holds the drawing."""

    name: str
    title: str
    caption: str
    source: str
    share: str  # of the page's width, so that letters have one size in every figure


@dataclass(frozen=True)
class TypesetLine:
    """A line of the model as it stands on the page: as text, typeset unless it is prose, and with its meaning."""

    text: str
    typeset: Markup | None
    meaning: str | None

    @classmethod
    def of(cls, line: Line, names: Names) -> TypesetLine:
        if line.relation == PROSE:  # such as `axis size`
            return cls(line.text, None, names.labelled(line.left.rpartition(" ")[2]))
        meaning = names.labels.get(line.left) or names.labelled(base_name(line.left).replace("`", ""))
        bare = replace(line, cells="", remark="")
        aside = line.text.removeprefix(bare.text)  # as plain text, which can wrap
        return cls(
            line.text, Markup(mathml(bare.latex)) + Markup('<span class="quiet">{}</span>').format(aside), meaning
        )


@dataclass
class Report:
    """What goes on a page. `problems` are, by section, the parts that could not be made."""

    context: ReportContext
    pictures: dict[str, list[Picture]] = field(default_factory=lambda: {section: [] for section in KINDS})
    problems: dict[str, list[str]] = field(default_factory=lambda: {section: [] for section in _SECTIONS})
    findings: list[Statement] = field(default_factory=list)
    basis: list[Statement] = field(default_factory=list)
    advice: list[Advice] = field(default_factory=list)

    @property
    def conclusion(self) -> list[str]:
        """The findings, and what they rest on, as plain text."""
        return [str(statement) for statement in (*self.findings, *self.basis)]

    @property
    def warnings(self) -> list[str]:
        return [f"{each.text} {each.step} {each.command}" for each in self.advice]

    @classmethod
    def write(cls, context: ReportContext, file: Path) -> Report:
        """Makes every part of the page, and writes it to `file`."""
        require_page_name(file)
        report = cls(context)
        report._conclude()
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
            hypotheses=[level_words(document.labels, *level) for level in context.variant.levels.items()],
            ranking=_ranking(context),
            estimates=_estimates(context),
            population=analysis,
            equations=equations,
            manifest=context.results.manifest if context.results else None,
        )
        return report

    def _conclude(self) -> None:
        context = self.context

        def note(error: Exception) -> None:
            self.problems["findings"].append(f"Part of the findings could not be made: {reason(error)}.")

        self.findings = conclusion.findings(context, note)
        origin = hypotheses.of_origin(context)
        self.basis = [*hypotheses.of_leader(context), *origin, *trust.of_basis(context)]
        self.advice = trust.warnings(context)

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

    def _equations(self) -> list[tuple[str, list[TypesetLine]]]:
        context = self.context
        sections = describe(context.loaded, context.variant, context.model).sections
        return [(title, [TypesetLine.of(line, context.names) for line in lines]) for title, lines in sections]

    def _population(self) -> dict[str, Any] | None:
        """What the template shows of the analysis, if the model has states."""
        context = self.context
        if context.failed or not context.model.states:
            return None
        remedies = Remedies(context, context.commands)
        fitted = ["--fit", context.commands.folder] if context.commands.folder else []
        facts = context.findings.facts
        guesses = growth.rests_on_guesses(context)
        doubts = without_folders_in(list(dict.fromkeys(guesses + context.findings.warnings)))
        return {
            "pace": growth.of_pace(context),
            "scenarios": population.scenarios(context),
            "variants": len(context.among),
            "command": context.commands.line("analyze", *remedies.variant(context.variant.number), *fitted),
            "arbitrary": bool(guesses),
            "measures": population.measures(context),
            "elasticities": population.elasticities(context),
            "seasons": population.seasons(context),
            "environment": facts.get("environment"),
            "warnings": [text for text in doubts if not isinstance(text, UndefinedWarning)],
            "undefined": [text for text in doubts if isinstance(text, UndefinedWarning)],
            "lambda_at": facts.get("lambda_at") if population.lambda_is_growth(context) else None,
            "lambda_of": facts.get("lambda_of") if population.lambda_is_growth(context) else None,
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
        "support": rankings.support(context.support, context.loaded.document.labels),
        "partition": rankings.partition(results),
    }


def _estimates(context: ReportContext) -> dict[str, Any] | None:
    """What the template shows of a fit, if there is one."""
    if not context.fit:
        return None
    record = context.fit.record
    verdicts = checks.in_full(record)
    parameters = fits.ParameterTables(record, context.model, context.names)
    return {
        "checks": replace(
            verdicts, rows=[{**row, "series": context.names.of(str(row["series"]))} for row in verdicts.rows]
        ),
        "validation": validation_sections(context.fit),
        "validate": Remedies(context, context.commands).validation(record),
        "criteria": fits.criteria(record),
        "parameters": parameters.main(_MOST_ROWS),
        "effects_in_brief": parameters.effects_in_brief(),
        "effects": parameters.effects(_MOST_ROWS),
        "sampled": not METHODS[record.method].optimises,
        "signed": record.has_signed_priors,
    }
