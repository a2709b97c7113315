"""Writing to the terminal. Results go to standard output; notes and progress to standard error."""

from __future__ import annotations

import math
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


def shown(value: Any, digits: int = 4) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return " ".join(str(value).split())


def table(
    rows: Sequence[Mapping[str, Any]],
    columns: Sequence[str] | None = None,
    formats: Mapping[str, str] | None = None,
) -> None:
    """Columns that are empty in every row are left out. Numbers are aligned right."""
    formats = formats or {}
    columns = columns or list(dict.fromkeys(name for row in rows for name in row))
    filled = [name for name in columns if any(row.get(name) not in (None, "") for row in rows)]
    for line in zip(*(_column(name, [row.get(name) for row in rows], formats.get(name)) for name in filled)):
        say("  ".join(line).rstrip())


def _column(heading: str, values: Sequence[Any], form: str | None) -> list[str]:
    """Its lines, all of one width."""
    cells = [format(value, form) if form and value is not None else shown(value) for value in values]
    width = max(map(len, [heading, *cells]))
    justify = str.rjust if any(isinstance(value, int | float) for value in values) else str.ljust
    return [justify(text, width) for text in (heading, "-" * width, *cells)]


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
