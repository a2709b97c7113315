"""Filling a template and writing the page."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from modelspec.data.writing import write_atomically
from modelspec.errors import Code, fault
from modelspec.report.display import prose
from modelspec.report.naming import capitalised
from modelspec.results.storage.folder import writable_folder
from modelspec.version import __version__


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("modelspec.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["prose"] = lambda text: Markup(prose(text))
    environment.filters["capitalised"] = capitalised
    return environment


def require_page_name(file: Path) -> None:
    """Refuses a name that is not an HTML file's, so that a slip such as `--out spec.yaml` overwrites nothing."""
    if file.suffix.lower() not in (".html", ".htm") or file.is_dir():
        cause = f"a report cannot be written to {file}"
        raise fault(Code.OPTION, cause, hint="Give the name of a file that ends in .html.")


def write_page(template: str, file: Path, **content: Any) -> Path:
    """Fills a template with `content`, and writes the page."""
    text = _templates().get_template(template).render(version=__version__, **content)
    writable_folder(file.parent)
    write_atomically(file, text.encode("utf-8", errors="replace"))
    return file
