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


def as_json(value: Any) -> None:
    from modelspec.study.plain import to_json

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
    kept = [
        c
        for c in columns or dict.fromkeys(c for row in rows for c in row)
        if any(row.get(c) not in (None, "") for row in rows)
    ]
    text = [
        [format(row[c], formats[c]) if c in formats and row.get(c) is not None else shown(row.get(c)) for c in kept]
        for row in rows
    ]
    widths = [max(len(line[i]) for line in [kept, *text]) for i in range(len(kept))]
    numeric = [any(isinstance(row.get(c), int | float) for row in rows) for c in kept]
    for line in [kept, ["-" * width for width in widths], *text] if kept else []:
        say(
            "  ".join(
                cell.rjust(w) if right else cell.ljust(w) for cell, w, right in zip(line, widths, numeric)
            ).rstrip()
        )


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
