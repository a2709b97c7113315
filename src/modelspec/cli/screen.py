"""Writing to the terminal. Results go to standard output; notes, warnings and progress to standard error."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from modelspec.errors import printable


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


def as_json(value: Any) -> None:
    from modelspec.results.strict_json import to_json

    print(to_json(value))


def table(rows: Sequence[Mapping[str, object]]) -> None:
    """Prints a plain listing, with a column for each key."""
    from modelspec.report.display import DisplayTable

    say(*DisplayTable(rows).lines())


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """A bar on a terminal; elsewhere, a line now and then."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def report(stage: str, done: float) -> None:
            nonlocal last
            if time.monotonic() - last > 10:
                last = time.monotonic()
                note(f"{stage}: {done:.0%}", kind="")

        yield report
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1.0001)
        yield lambda stage, done: bar.update(task, description=printable(stage), completed=done)
