"""A spec's sections as YAML, laid out as a person would write them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import yaml

from modelspec.spec.schema import Spec

_FRONT_MATTER = ("modelspec", "name", "title", "source", "notes", "engine")
# Sections whose entries each fit on a line.
_BY_LINE = ("axes", "parameters", "states")


class _Inline(dict[Any, Any]):
    """A mapping to write on one line."""


class _Dumper(yaml.SafeDumper):
    """Writes YAML with indented lists, no aliases, and lists of single words on one line."""

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def inline(self, mapping: _Inline) -> yaml.Node:
        return self.represent_mapping("tag:yaml.org,2002:map", mapping, flow_style=True)

    def listed(self, items: list[Any]) -> yaml.Node:
        words = all(isinstance(item, int | str) and " " not in str(item) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=words)


_Dumper.add_representer(_Inline, _Dumper.inline)
_Dumper.add_representer(list, _Dumper.listed)


def spec_text(spec: Mapping[str, Any], heading: str) -> str:
    """The text of a spec file, with its sections in the schema's order under the comment `heading`."""
    parts = [f"# {heading}\n"]
    for section in (section for section in Spec.model_fields if section in spec):
        value = _with_integers(spec[section])
        if section in _BY_LINE:
            value = {name: _Inline(entry) if isinstance(entry, dict) else entry for name, entry in value.items()}
        entry = {section: _Inline(value) if section == "time" else value}
        text = yaml.dump(entry, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=math.inf)
        parts.append(text if section in _FRONT_MATTER else f"\n{text}")
    return "".join(parts)


def _with_integers(value: Any) -> Any:
    """`value` with its whole numbers as integers, so that they are written without quotes or a point."""
    if isinstance(value, dict):
        return {_with_integers(key): _with_integers(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_integers(each) for each in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return int(value) if isinstance(value, str) and re.fullmatch("0|[1-9][0-9]{0,14}", value) else value
