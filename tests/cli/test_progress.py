"""Progress is in plain words, and only moves forwards."""

import io
import re

from support import load

from modelspec.cli import screen

SPEC = """
    modelspec: 1
    data:
      d: {file: d.csv, rows: plot}
    parameters:
      level: normal(0, $width)
    observe:
      d.y: normal(level, 1)
    grid:
      factors: {width: [1, 2, 5]}
"""


def test_a_sweep_counts_upwards_in_each_stage(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(screen, "_SECONDS_BETWEEN_LINES", -1)
    with screen.progress() as progress:
        load(tmp_path, SPEC, d="y\n1\n2\n4\n").sweep(starts=1, jobs=1, progress=progress)
    lines = capsys.readouterr().err.splitlines()
    assert lines[:4] == [f"Searching for best fits: {done} of 3" for done in range(4)]
    counts = {}
    for stage, done in re.findall(r"^(.*): (\d+) of \d+$", "\n".join(lines), re.MULTILINE):
        counts.setdefault(stage, []).append(int(done))
    assert len(counts) > 1 and all(each == sorted(each) for each in counts.values())
    assert not any("%" in line for line in lines)


def test_further_work_gets_a_bar_of_its_own(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with screen.progress() as progress:
        progress("warm-up", 0.9)
        progress("sampling [red]", 0.1)
    assert "Warm-up: 100%" in terminal.getvalue() and "Sampling [red]: 10%" in terminal.getvalue()
