"""Reading a YAML file into a tree, with a place for every scalar and a hint for every common slip."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from modelspec import limits
from modelspec.errors import MOST_FAULTS, Code, Faults, Place, SpecError, fault
from modelspec.spec.tree import Text, Tree, key_in
from modelspec.text import read_text

_NULLS = ("", "~", "null", "Null", "NULL")
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def read_tree(path: Path, named_at: Place | None = None) -> Tree:
    """The tree of a YAML file. `named_at` is where the file was named, for errors."""
    source = read_text(path, limits.SPEC_BYTES, place=named_at or Place(str(path)))[0]
    # What pasting from a web page brings along: no-break spaces, a Markdown fence, accents apart from their letters.
    source = re.sub(r"(?m)^```.*", "", unicodedata.normalize("NFC", source.replace("\xa0", " ")))
    builder = _Builder(source, str(path))
    try:
        tree = builder.document()
    except yaml.YAMLError as error:
        raise SpecError(*builder.faults.found, *builder.syntax_error(error).faults) from None
    builder.faults.raise_any()
    return tree


class _Builder:
    """Builds from the parser's events, so that limits apply before anything is expanded."""

    def __init__(self, source: str, file: str) -> None:
        self.source = source
        self.file = file
        self.lines = source.split("\n")
        self.anchors: dict[str, tuple[Tree, int, int]] = {}
        self.nodes = self.deepest = 0
        self.faults = Faults()

    def place(self, mark: Any, width: int = 0, skip: int = 0) -> Place:
        line = min(mark.line, len(self.lines) - 1)
        return Place(self.file, line + 1, self.lines[line], mark.column + skip, width)

    def document(self) -> Tree:
        self.events = yaml.parse(self.source, Loader=_Loader)
        documents = []
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                documents.append(self.node(next(self.events), 0))
                if len(documents) > 1 and documents[-1] is not None:
                    hint = "Keep one spec in a file, and remove the `---`."
                    raise fault(Code.YAML_SYNTAX, "a second document starts here", self.place(event.start_mark), hint)
        return documents[0] if documents else None

    def node(self, event: Any, depth: int, is_key: bool = False) -> Tree:
        """The tree that starts at a YAML event, or that an alias stands for, within the limits on size and depth."""
        nodes_before = self.nodes
        deepest_before = self.deepest
        tree, nodes, levels_below = None, 1, 0
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                cause = f"`*{event.anchor}` refers to no finished anchor"
                raise fault(
                    Code.YAML_SYNTAX, cause, self.place(event.start_mark, 1), "Quote text that starts with `*`."
                )
            tree, nodes, levels_below = self.anchors[str(event.anchor)]
        self.nodes = self.nodes + nodes
        self.deepest = depth + levels_below
        if self.nodes > limits.YAML_NODES or self.deepest > limits.YAML_DEPTH:
            place = self.place(event.start_mark)
            limits.enforce(self.nodes, limits.YAML_NODES, "YAML values, with aliases expanded,", place)
            limits.enforce(self.deepest, limits.YAML_DEPTH, "levels of nesting in YAML", place)
        if not isinstance(event, yaml.AliasEvent):
            tree = self.content(event, depth, is_key)
            if event.anchor:
                self.anchors[event.anchor] = (tree, self.nodes - nodes_before, self.deepest - depth)
        self.deepest = max(self.deepest, deepest_before)
        return tree

    def content(self, event: Any, depth: int, is_key: bool) -> Tree:
        """The scalar, list or mapping that starts at a YAML event."""
        if event.tag and event.tag.rpartition(":")[2] not in ("str", "int", "float", "!"):
            hint = "Specs hold plain text, numbers, lists and mappings. Quote text that starts with `!`."
            raise fault(
                Code.YAML_SYNTAX, f"the tag `{event.tag}` is not allowed", self.place(event.start_mark, 1), hint
            )
        if isinstance(event, yaml.ScalarEvent):
            if not event.style and event.value in _NULLS and not is_key:
                return None
            quote = 1 if event.style in ("'", '"') else 0
            return Text(event.value, self.place(event.start_mark, len(event.value), quote))
        if isinstance(event, yaml.SequenceStartEvent):
            items = [self.node(e, depth + 1) for e in self.until(yaml.SequenceEndEvent)]
            if event.flow_style:
                self.check_commas(items)
            return items
        return self.mapping(depth, event.flow_style)

    def until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def mapping(self, depth: int, flow: bool) -> dict[Text, Tree]:
        """The entries of a mapping, with those of any `<<` merged in. A repeated key is a fault."""
        entries: dict[Text, Tree] = {}
        merged: dict[Text, Tree] = {}
        for event in self.until(yaml.MappingEndEvent):
            key = self.node(event, depth + 1, is_key=True)
            value = self.node(next(self.events), depth + 1)
            if not isinstance(key, Text):
                hint = "Quote a key that starts with `[` or `{`."
                raise fault(Code.YAML_SYNTAX, "a key must be plain text", self.place(event.start_mark, 1), hint)
            if flow:
                self.check_commas([value])
            if key == "<<" and isinstance(value, dict):
                merged |= value
            elif len(self.faults.found) >= MOST_FAULTS:
                self.faults.raise_any()
            elif key in entries and key.count(")") <= key.count("("):  # else it is the tail of a split formula
                cause = f"the key `{key}` is repeated; it is also at {key_in(entries, key).place}"
                self.faults.add(Code.REPEATED_KEY, cause, key.place, "Remove one, or join their contents.")
            else:
                entries[key] = value
        return {key: value for key, value in merged.items() if key not in entries} | entries

    def check_commas(self, values: list[Tree]) -> None:
        for value in values:
            if isinstance(value, Text) and value.count("(") > value.count(")") and _followed_by_comma(value):
                cause = f"inside {{...}} or [...], YAML splits `{value}, ...)` at the comma"
                hint = "Quote the formula, or use the block form, one entry a line:\n    a: normal(0, 1)"
                self.faults.add(Code.SPLIT_AT_COMMA, cause, value.place, hint)

    def syntax_error(self, error: yaml.YAMLError) -> SpecError:
        """The parser's error as a fault, with a hint for the likeliest slip."""
        mark = getattr(error, "problem_mark", None)
        if mark is None:
            odd = next((i for i, line in enumerate(self.lines) if not line.replace("\t", " ").isprintable()), 0)
            return fault(
                Code.YAML_SYNTAX, "the file holds a control character", Place(self.file, odd + 1), "Remove it."
            )
        place = self.place(mark, 1)
        if "depth" in str(getattr(error, "problem", "")):  # the parser looks ahead, and has a limit of its own
            limits.enforce(self.source.count("[") + self.source.count("{"), limits.YAML_DEPTH, "open brackets", place)
        hint = "Check the indentation, and quote text that holds `: ` or ` #`, or starts with `[`, `{` or `*`."
        if "\t" in place.text:
            hint = "YAML is indented with spaces, not tabs."
        elif "flow" in str(getattr(error, "context", "")):
            hint = "Inside {...} or [...], quote formulas and names that hold brackets, or write one entry a line."
        return fault(Code.YAML_SYNTAX, f"this is not valid YAML: {getattr(error, 'problem', '')}", place, hint)


def _followed_by_comma(value: Text) -> bool:
    place = value.place
    return place is not None and place.text[place.column + len(value) :].lstrip().startswith(",")
