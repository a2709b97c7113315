"""The `modelspec` command, and how its errors end."""

from __future__ import annotations

import contextlib
import gc
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from modelspec.cli import (
    comparing,
    fetching,
    fitting,
    importing,
    inspecting,
    projecting,
    reporting,
    running,
    validating,
    writing,
)
from modelspec.compiler.blas import ONE_THREAD
from modelspec.errors import ComputationError, Fault, SpecError, printable
from modelspec.version import __version__

app = typer.Typer(
    help="Population models written in YAML: check, analyse, simulate, fit, rank and compare them.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (
    inspecting,
    writing,
    running,
    fitting,
    validating,
    projecting,
    comparing,
    reporting,
    importing,
    fetching,
):
    for name, command in module.COMMANDS.items():
        app.command(name)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"modelspec {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    return None


def _as_json(fault: Fault) -> dict[str, object]:
    place = {"file": fault.place.file, "line": fault.place.line} if fault.place else {}
    return {"code": fault.code.value, **place, "cause": fault.cause, "hint": fault.hint}


def _fail(message: str, status: int, arguments: list[str], faults: Sequence[Fault] = ()) -> int:
    """Reports an error, as JSON too if that was asked for, and returns `status`."""
    print(printable(message), file=sys.stderr)
    if "--json" in arguments:
        import json

        errors = list(map(_as_json, faults)) or [{"code": None, "cause": message}]
        print(json.dumps({"ok": False, "errors": errors}))
    return status


def run(arguments: list[str]) -> int:
    """Runs one command, and returns its exit status."""
    try:
        app(arguments, prog_name="modelspec")
    except SystemExit as ended:
        if ended.code == 130:
            print("Stopped. If this was a sweep with --out, the same command resumes it.", file=sys.stderr)
        return int(ended.code or 0)
    except SpecError as error:
        return _fail(str(error), 2, arguments, error.faults)
    except ComputationError as error:
        return _fail(f"Failed: {error}", 1, arguments)
    except MemoryError:
        return _fail("Failed: out of memory. Use fewer bins, particles or --jobs.", 1, arguments)
    except OSError as error:
        what = f"{error.strerror or error}" + (f": {error.filename}" if error.filename else "")
        return _fail(f"Failed: {what}. Whatever was finished is kept, and the same command resumes.", 1, arguments)
    except Exception as error:
        if os.environ.get("MODELSPEC_DEBUG"):
            raise
        advice = "This is a fault in modelspec, not in your spec. MODELSPEC_DEBUG=1 shows where."
        return _fail(f"Failed: {type(error).__name__}: {error}. {advice}", 1, arguments)
    return 0


def main() -> None:
    """The entry point: sets the process up for speed, runs the command and exits."""
    # Variants and chains run in parallel; threads inside BLAS would only compete with them.
    for variable, value in ONE_THREAD.items():
        os.environ.setdefault(variable, value)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            # A file or a pipe gets UTF-8. Windows would give it a code page, which lacks most letters.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="replace")  # type: ignore[union-attr]
    # Pydantic would search every installed package for plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    # Most objects come from imports and last to the end, so searching them for cycles, then or often, is wasted.
    gc.set_threshold(50_000)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
