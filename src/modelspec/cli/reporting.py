"""`report`."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context

from modelspec.api import options
from modelspec.cli import flags, screen
from modelspec.cli.flags import Repeated, flag
from modelspec.errors import Code, fault

if TYPE_CHECKING:
    from modelspec.report.context import ReportContext


def report(
    command: Context,
    source: Annotated[
        str, Argument(metavar="DIR_OR_SPEC", help="A results folder; or a spec, to report its analysis.")
    ],
    out: Path | None = flag(options.REPORT_FILE),
    variant: str | None = flag(options.REPORT_VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    figures: Path | None = flag(options.FIGURES),
    format: str = flag(options.FORMAT),
    seed: int = flag(options.UNUSED_SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Write one self-contained HTML page, with the conclusion, the ranking and the figures."""
    from modelspec.report import screens, trust
    from modelspec.report.commands import Commands
    from modelspec.report.gallery import Gallery, require_format
    from modelspec.report.page import Report

    if not figures and flags.given(command, options.FORMAT):
        raise fault(Code.OPTION, "`--format` needs `--figures`", hint="Add `--figures DIR`; the page is always HTML.")
    file_type = (format or options.FORMAT.default).lower()
    require_format(file_type)
    context, usual = _open(
        source, variant, flags.picks(pick), flags.mapping(set_, options.SET), flags.mapping(data, options.DATA), real
    )
    file = out or usual
    written = Report.write(context, file)
    problems = [problem for section in written.problems.values() for problem in section]
    files, undrawn = Gallery(context).save(figures, file_type) if figures else ([], [])
    problems = list(dict.fromkeys(problems + undrawn))
    screen.notes(context.simulated)
    screen.notes([*map(str, trust.warnings(context, Commands.of_loaded(context.loaded))), *problems], "warning")
    if json:
        screen.as_json(
            {
                "report": file,
                "variant": context.variant.number,
                "conclusion": written.conclusion,
                "warnings": written.warnings,
                "simulated": bool(context.simulated),
                "figures": [picture.name for section in written.pictures.values() for picture in section],
                "files": files,
                "problems": problems,
            }
        )
    else:
        screen.say(*screens.of_statements([*written.findings, *written.basis]))
        screen.say(f"See {file}" + (f", and the figures in {figures}." if files else "."))


def _open(
    source: str,
    variant: str | None,
    picks: dict[str, list[str]],
    settings: dict[str, str],
    data: dict[str, str],
    real: bool,
) -> tuple[ReportContext, Path]:
    """The context of a results folder or a spec, and the file that its page goes to by default."""
    from modelspec.api.specs import changed
    from modelspec.build.loaded_spec import LoadedSpec
    from modelspec.report.context import ReportContext
    from modelspec.results.storage.folder import MANIFEST, REPORT
    from modelspec.results.storage.stored import StoredResults
    from modelspec.spec.document import bundled_specs, is_file

    path = Path(source)
    is_spec = is_file(path) or path.suffix in (".yaml", ".yml") or source in bundled_specs()
    if is_spec and not is_file(path / MANIFEST):
        loaded = changed(LoadedSpec.open(source), data, settings, real)
        stem = re.sub(r"[^\w-]+", "-", path.stem).strip("-") or "report"
        return ReportContext.of_spec(loaded, loaded.variant(variant, picks), loaded.variants(picks)), Path(
            f"{stem}.html"
        )
    results = StoredResults(path)
    if settings or data or real:
        cause = "`--set`, `--data` and `--real` cannot change a fit that is done"
        raise fault(Code.OPTION, cause, hint="Give them to `fit`.")
    return ReportContext.of_fit(results.fit(variant, picks), results), path / REPORT


COMMANDS: dict[str, Callable[..., None]] = {"report": report}
