"""YAML as a tree that remembers where everything was written.

Every scalar is kept as `Text`, exactly as spelt, and the schema decides what is a number. So `no`, `on`,
`1982-03` and `007` stay what they look like, and `1e-11` is a number wherever one is wanted.
"""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import BaseModel

from modelspec import limits
from modelspec.errors import MOST_FAULTS, Code, Faults, Place, SpecError, fault
from modelspec.text import read_text


class Text(str):
    """A scalar and its place."""

    place: Place | None

    def __new__(cls, text: str, place: Place | None = None) -> Self:
        self = super().__new__(cls, text)
        self.place = place
        return self


# A tree is Text, None, a list of trees, or a dict from Text to trees.
Tree = Any

_NULLS = ("", "~", "null", "Null", "NULL")
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORD = re.compile(r"\w+")
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


def place_of(tree: Tree) -> Place | None:
    """The place of the first thing written in `tree`."""
    return next((place for text in scalars(tree) if (place := getattr(text, "place", None))), None)


def scalars(tree: Tree) -> Iterator[Text]:
    """Every key and value."""
    if isinstance(tree, dict):
        for key, value in tree.items():
            yield key
            yield from scalars(value)
    elif isinstance(tree, list):
        for item in tree:
            yield from scalars(item)
    elif tree is not None:
        yield tree


def frozen(tree: Tree) -> Hashable:
    """What tells a tree, or a validated part of a spec, from any other: its content and its places."""
    if isinstance(tree, Text):
        return tree, tree.place and (tree.place.file, tree.place.line)
    if tree is None or isinstance(tree, (str, int, float)):
        return tree
    if isinstance(tree, (list, tuple)):
        return tuple(map(frozen, tree))
    if isinstance(tree, dict):
        return dict, tuple(map(frozen, tree)), tuple(map(frozen, tree.values()))
    stated = _stated(tree)
    return tuple(stated), tuple(map(frozen, stated.values()))


def _stated(section: BaseModel) -> dict[str, Tree]:
    stated = section.model_fields_set
    return {name: value for name, value in vars(section).items() if name in stated}


def words_in(tree: Tree) -> set[str]:
    """Every word that may be a name."""
    if isinstance(tree, Text):
        return set(_WORD.findall(tree))
    if isinstance(tree, list | tuple | dict):
        return set().union(*map(words_in, tree.items() if isinstance(tree, dict) else tree))
    return words_in(list(_stated(tree).values())) if isinstance(tree, BaseModel) else set()


def key_in(mapping: Mapping[Any, Any], name: str) -> Text:
    """The key of `mapping` that equals `name`, with its place."""
    return next((key for key in mapping if key == name), Text(name))


def read_tree(path: Path, named_at: Place | None = None) -> Tree:
    source = read_text(path, limits.SPEC_BYTES, place=named_at or Place(str(path)))[0]
    # What pasting from a web page brings along: no-break spaces, a Markdown fence, accents apart from their letters.
    source = re.sub(r"(?m)^```.*", "", unicodedata.normalize("NFC", source.replace("\xa0", " ")))
    return parse_tree(source, str(path))


def parse_tree(source: str, file: str) -> Tree:
    builder = _Builder(source, file)
    try:
        tree = builder.document()
    except yaml.YAMLError as error:
        raise SpecError(*builder.faults.found, *builder.syntax_error(error).faults) from None
    builder.faults.raise_any()
    return tree


class _Builder:
    """Builds from the parser's events, so that limits apply before anything is expanded."""

    def __init__(self, source: str, file: str) -> None:
        self.source, self.file, self.lines = source, file, source.split("\n")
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
        nodes_before, deepest_before = self.nodes, self.deepest
        tree, nodes, height = None, 1, 0
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                cause = f"`*{event.anchor}` refers to no finished anchor"
                raise fault(
                    Code.YAML_SYNTAX, cause, self.place(event.start_mark, 1), "Quote text that starts with `*`."
                )
            tree, nodes, height = self.anchors[str(event.anchor)]
        self.nodes, self.deepest = self.nodes + nodes, depth + height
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


def from_python(source: Any, file: str) -> Tree:
    """A tree from Python's dicts, lists, text and numbers."""
    place, count = Place(file), itertools.count(1)

    def convert(value: Any, depth: int) -> Tree:
        limits.enforce(depth, limits.YAML_DEPTH, "levels of nesting", place)
        limits.enforce(next(count), limits.YAML_NODES, "values in a spec", place)
        if isinstance(value, Mapping):
            return {Text(str(key), place): convert(each, depth + 1) for key, each in value.items()}
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
            return [convert(item, depth + 1) for item in value]
        if value is None or isinstance(value, Text):
            return value
        return Text(str(value).lower() if isinstance(value, bool) else str(value), place)

    return convert(source, 0)


def to_python(tree: Tree) -> Any:
    """`tree` as plain Python, with numbers as numbers wherever that keeps their spelling."""
    if isinstance(tree, dict):
        return {str(key): to_python(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [to_python(item) for item in tree]
    if tree is not None and is_number(tree) and len(tree) < 30:
        number = int(tree) if tree.strip().lstrip("+-").isdigit() else float(tree)
        return number if repr(number) == tree else str(tree)
    return None if tree is None else str(tree)


def to_yaml(tree: Tree) -> str:
    return yaml.safe_dump(to_python(tree), sort_keys=False, allow_unicode=True, width=1000)
