"""`report`."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from modelspec.cli import options as o
from modelspec.cli import screen
from modelspec.errors import Code, fault

if TYPE_CHECKING:
    from modelspec.report.context import ReportContext


def report(
    source: Annotated[
        str, Argument(metavar="DIR_OR_SPEC", help="A results folder; or a spec, to report its analysis.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="By default, report.html in the folder, or NAME.html for a spec.")
    ] = None,
    variant: Annotated[
        str | None, Option(metavar="N_OR_NAME", help="Which to show in detail; by default, the best or the first.")
    ] = None,
    pick: o.Pick = None,
    set_: o.Set = None,
    data: o.Data = None,
    figures: Annotated[Path | None, Option(metavar="DIR", help="Also save each figure in this folder.")] = None,
    kind: Annotated[
        str | None, Option("--format", metavar="png|svg|pdf", help="For --figures; by default, png.")
    ] = None,
    seed: o.IdleSeed = 1,
    jobs: o.IdleJobs = None,
    json: o.Json = False,
) -> None:
    """Write one self-contained HTML page, with the conclusion, the ranking and the figures."""
    from modelspec.report.gallery import Gallery, require_format
    from modelspec.report.page import Report

    if kind and not figures:
        raise fault(Code.OPTION, "`--format` needs `--figures`", hint="Add `--figures DIR`; the page is always HTML.")
    require_format(kind := (kind or "png").lower())
    case, usual = _open(source, variant, o.picks(pick), o.mapping(set_, "--set"), o.mapping(data, "--data"))
    file = out or usual
    written = Report.write(case, file)
    problems = [problem for section in written.problems.values() for problem in section]
    files, undrawn = Gallery(case).save(figures, kind) if figures else ([], [])
    problems = list(dict.fromkeys(problems + undrawn))
    screen.notes(case.simulated)
    screen.notes(written.warnings + problems, "warning")
    if json:
        screen.as_json(
            {
                "report": file,
                "variant": case.variant.number,
                "conclusion": written.conclusion,
                "warnings": written.warnings,
                "simulated": bool(case.simulated),
                "figures": [picture.name for section in written.pictures.values() for picture in section],
                "files": files,
                "problems": problems,
            }
        )
    else:
        screen.say(*written.conclusion, f"See {file}" + (f", and the figures in {figures}." if files else "."))


def _open(
    source: str, variant: str | None, picks: dict[str, list[str]], settings: dict[str, str], data: dict[str, str]
) -> tuple[ReportContext, Path]:
    """What to report, and where its page goes by default."""
    from modelspec.build.loaded_spec import LoadedSpec
    from modelspec.report.context import ReportContext
    from modelspec.results.storage.folder import MANIFEST, REPORT
    from modelspec.results.storage.stored import StoredResults
    from modelspec.spec.document import bundled_specs, is_file

    path = Path(source)
    is_spec = is_file(path) or path.suffix in (".yaml", ".yml") or source in bundled_specs()
    if is_spec and not is_file(path / MANIFEST):
        loaded = LoadedSpec.open(source).changed(data, settings)
        stem = re.sub(r"[^\w-]+", "-", path.stem).strip("-") or "report"
        return ReportContext.of_spec(loaded, loaded.variant(variant, picks)), Path(f"{stem}.html")
    results = StoredResults(path)
    if settings or data:
        raise fault(Code.OPTION, "`--set` and `--data` cannot change a fit that is done", hint="Give them to `fit`.")
    return ReportContext.of_fit(results.fit(variant, picks), results), path / REPORT


COMMANDS: dict[str, Callable[..., None]] = {"report": report}
