"""What many tests need: the shared folder, the command line, and specs written on the spot."""

import contextlib
import io
import json
import textwrap
from dataclasses import dataclass
from pathlib import Path

import pytest

import modelspec
from modelspec.cli.main import run

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
DATA = SHARED / "data"
needs_shared = pytest.mark.needs_shared  # conftest.py acts on it


def shared_files(pattern):
    """A test case for each file of ../shared that matches. If none does, one case remains, to be skipped or to fail."""
    paths = sorted(SHARED.glob(pattern)) or [SHARED / pattern]
    return [pytest.param(path, marks=needs_shared) for path in paths]


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not strict JSON"))


def command(*arguments):
    """Runs `modelspec ...` in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = run([str(argument) for argument in arguments])
    return Outcome(status, out.getvalue(), err.getvalue())


def write(folder, name, text):
    path = folder / name
    path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8", newline="")
    return path


def load(folder, text, **tables):
    """A spec from indented YAML, with each keyword written beside it as NAME.csv."""
    for name, content in tables.items():
        write(folder, f"{name}.csv", content)
    return modelspec.load(write(folder, "spec.yaml", text))
