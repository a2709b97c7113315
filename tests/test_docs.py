"""Runs the examples of README.md and of every page under docs/, each page in an empty folder.

In page order: a `yaml` or `csv` block that starts with `# file: NAME` is written to that file; each `$ modelspec ...`
line of a `console` block must exit with 0, or with N if it ends in `# exit N`; and `python` blocks are run in one
namespace. Other blocks, and the output that a `console` block shows, are for reading only.
"""

import re
import shlex
import textwrap
from pathlib import Path

import pytest
from support import ROOT, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
FILE = re.compile(r"# file: (\S+) *\n")


def steps(page):
    """What there is to do, as (kind, text)."""
    found = []
    for _, language, block in BLOCK.findall(page):
        text = textwrap.dedent(block)
        if language == "console":
            found += [("command", line[2:]) for line in text.replace("\\\n", " ").splitlines() if line.startswith("$ ")]
        elif language == "python":
            found.append(("python", text))
        elif language in ("yaml", "csv") and FILE.match(text):
            found.append((language, text))
    return found


def run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    assert program == "modelspec", f"`{line}` belongs in an `sh` block"
    target = None
    if arguments[-2:-1] == [">"]:
        *arguments, _, target = arguments
    expected = re.search(r"# exit (\d)$", line.strip())
    outcome = command(*arguments)
    assert outcome.status == (int(expected[1]) if expected else 0), f"$ {line}\n{outcome.err}"
    if target:
        Path(target).write_text(outcome.out, encoding="utf-8")


def run_page(page):
    namespace = {}
    for kind, text in steps(page):
        if kind == "command":
            run_command(text)
        elif kind == "python":
            exec(compile(text, "<example>", "exec"), namespace)
        else:
            heading = FILE.match(text)
            path = Path(heading[1])
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text if kind == "yaml" else text[heading.end() :], encoding="utf-8")


def name(path):
    return path.relative_to(ROOT).as_posix()


@pytest.mark.slow
@pytest.mark.parametrize("path", [path for path in PAGES if steps(path.read_text(encoding="utf-8"))], ids=name)
def test_the_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(path.read_text(encoding="utf-8"))


def test_a_failing_example_fails_its_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = "```yaml\n# file: a.yaml\nmodelspec: 1\nenjine: mar\n```\n\n```console\n$ modelspec check a.yaml{}\n```\n"
    run_page(page.format("  # exit 2"))
    with pytest.raises(AssertionError, match="enjine"):
        run_page(page.format(""))


def anchors(path):
    """The anchors that GitHub gives a page's headings."""
    headings = re.findall(r"(?m)^#+ (.+)$", BLOCK.sub("", path.read_text(encoding="utf-8")))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(path):
    """A page's relative links, as (file, anchor)."""
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", path.read_text(encoding="utf-8")))
    parts = [link.partition("#") for link in re.findall(r"\]\(([^)\s]+)\)", prose) if "://" not in link]
    return [((path.parent / file).resolve() if file else path, anchor) for file, _, anchor in parts]


@pytest.mark.parametrize("path", PAGES, ids=name)
def test_every_relative_link_resolves(path):
    broken = [
        (file, anchor) for file, anchor in links(path) if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_every_page_that_the_source_names_exists():
    sources = [*(ROOT / "src").rglob("*.py"), *(ROOT / "catalogue").rglob("*.yaml")]
    named = {page for source in sources for page in re.findall(r"docs/[\w/-]+\.md", source.read_text(encoding="utf-8"))}
    assert "docs/reference/formulas.md" in named
    assert [page for page in named if not (ROOT / page).exists()] == []
