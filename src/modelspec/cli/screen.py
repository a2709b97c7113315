"""Writing to the terminal. Results go to standard output; notes, warnings and progress to standard error."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from modelspec.errors import printable

if TYPE_CHECKING:
    from modelspec.report.commands import Commands
    from modelspec.results.storage.stored import StoredFit, StoredResults

_SECONDS_BETWEEN_LINES = 10
_MOST_BARS = 6
_FULL_BAR = 1.0001  # a bar's clock stops when it is full, and a stage may go on after its share reaches 1


def say(*lines: str) -> None:
    print(printable("\n".join(lines)))


def note(text: str, kind: str = "note") -> None:
    print(printable(f"{kind}: {text}" if kind else text), file=sys.stderr)


def notes(texts: Iterable[str], kind: str = "note") -> None:
    for text in texts:
        note(text, kind)


def remarks(texts: Iterable[str], warnings: Sequence[str]) -> None:
    """A result's notes, and then its warnings. A warning that is also among the notes is shown once."""
    notes(text for text in texts if text not in warnings)
    notes(warnings, "warning")


def advise(
    fit: StoredFit, results: StoredResults | None, commands: Commands, options: Mapping[str, Any] | None = None
) -> None:
    """The warnings of a fit, or of a sweep and its best fit, each with the command to run next.

    `options` are those of the call, where no results folder holds them.
    """
    from modelspec.report import trust
    from modelspec.report.context import ReportContext

    notes(map(str, trust.warnings(ReportContext.of_fit(fit, results), commands, options)), "warning")


def advise_on_source(fit: StoredFit) -> None:
    """The command that mends the fit behind a result, if that fit did not pass its checks."""
    if fit.record.problems:
        from modelspec.report import trust

        note(str(trust.about_source(fit)), "warning")


def as_json(value: Any) -> None:
    from modelspec.results.strict_json import to_json

    print(to_json(value))


def table(rows: Sequence[Mapping[str, object]]) -> None:
    """Prints a plain listing, with a column for each key."""
    from modelspec.report.display import DisplayTable

    say(*DisplayTable(rows).lines())


def _stage_words(stage: str, done: float) -> str:
    """A stage with how far it has come: its own count, or else a percentage."""
    from modelspec.workflows.sweep.progress import CountedStage

    words = printable(stage[:1].upper() + stage[1:])
    return words if isinstance(stage, CountedStage) or not done else f"{words}: {done:.0%}"


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Bars on a terminal; elsewhere, a line now and then. No bar moves back: further work gets a bar of its own."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def report(stage: str, done: float) -> None:
            nonlocal last
            if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
                last = time.monotonic()
                note(_stage_words(stage, done), kind="")

        yield report
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(20), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        bars.add_task("Starting", total=_FULL_BAR)

        def advance(stage: str, done: float) -> None:
            current = bars.tasks[-1]
            if done < current.completed:
                finished = current.fields["stage"]
                bars.update(current.id, description=_stage_words(finished, 1), completed=_FULL_BAR)
                bars.add_task("", total=_FULL_BAR)
            if len(bars.tasks) > _MOST_BARS:
                bars.remove_task(bars.task_ids[0])
            bars.update(bars.task_ids[-1], description=_stage_words(stage, done), completed=done, stage=stage)

        yield advance
