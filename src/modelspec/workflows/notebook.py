"""How a workflow's result is shown in a notebook.

Its tables are defined in `report`, which lies above the workflows and so cannot be imported here. `api` therefore
registers the function that makes the HTML.
"""

from __future__ import annotations

from collections.abc import Callable

_render: Callable[[object], str] | None = None


def register(render: Callable[[object], str]) -> None:
    global _render
    _render = render


def html_of(result: object) -> str | None:
    """A result's `_repr_html_`. None, if nothing is registered, makes a notebook show its `repr`."""
    return _render(result) if _render else None
