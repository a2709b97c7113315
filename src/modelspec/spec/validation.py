"""Turning Pydantic's findings into faults with a line and a hint."""

from __future__ import annotations

import re
import typing
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from modelspec.errors import MOST_FAULTS, Code, Fault, Place, SpecError, nearest, suggest
from modelspec.spec.schema import Spec
from modelspec.spec.tree import Text, Tree, key_in, place_of, words_in

_M = TypeVar("_M", bound=BaseModel)
_PLAIN_WORDS = {
    "dict_type": "should be a mapping of `key: value` entries",
    "model_type": "should be a mapping of `key: value` entries",
    "list_type": "should be a list",
    "int_parsing": "should be a whole number",
    "int_parsing_size": "is too large",
    "int_type": "should be a whole number",
    "float_parsing": "should be a number",
    "float_type": "should be a number",
    "bool_parsing": "should be true or false",
    "bool_type": "should be true or false",
    "too_short": "should not be empty",
}


def validate(schema: type[_M], tree: Tree, file: Place) -> _M:
    """A tree as a section of the schema. Everything that does not fit is raised as a fault."""
    try:
        return schema.model_validate(tree)
    except ValidationError as error:
        problems = error.errors()[:MOST_FAULTS]
    # A key that is missing because it is misspelt is one fault, not two.
    meant = [(*p["loc"][:-1], _meant(schema, p)) for p in problems]
    raise SpecError(
        *(_fault(schema, tree, p, file) for p in problems if p["type"] != "missing" or p["loc"] not in meant)
    )


def salvage(tree: Tree) -> tuple[Spec, set[str]] | None:
    """What can be used of a tree that is not valid, so that its other faults can be found.

    Misspelt keys are corrected and faulty entries left out. The set holds the words of what was left out.
    """
    tree = _copy(tree)
    lost = set[str]()
    for _ in range(4):
        try:
            return Spec.model_validate(tree), lost
        except ValidationError as error:
            problems = error.errors()[:MOST_FAULTS]
        if [problem for problem in problems if _respell(tree, problem)]:
            continue
        for section, *within in map(_path, problems):
            whole = not within or section in ("time", "mar", "harvest") or not isinstance(tree.get(section), dict)
            holder, key = (tree, section) if whole else (tree[section], within[0])
            removed = holder.pop(key, None)
            lost |= words_in([Text(key), removed if whole or section == "data" else None])
            lost |= {"year", "month", "season"} if section == "time" else set()
    return None


def _copy(tree: Tree) -> Tree:
    return {key: _copy(value) for key, value in tree.items()} if isinstance(tree, dict) else tree


def _path(problem: Any) -> list[Any]:
    return [part for part in problem["loc"] if part not in ("<form>", "<cells>")]


def _meant(schema: type[BaseModel], problem: Any) -> str | None:
    """The key that an unknown key is a misspelling of."""
    *within, key = _path(problem) or [""]
    return nearest(str(key), _keys_at(schema, within)) if problem["type"] == "extra_forbidden" else None


def _respell(tree: Tree, problem: Any) -> bool:
    """Corrects a misspelt key in `tree`, and says whether it could."""
    *within, key = _path(problem)
    holder = _locate(tree, within, Place(""))[1]
    meant = _meant(Spec, problem)
    if not meant or meant in holder:
        return False
    holder[Text(meant, key_in(holder, key).place)] = holder.pop(key)
    return True


def _fault(schema: type[BaseModel], tree: Tree, problem: Any, file: Place) -> Fault:
    """One of Pydantic's findings, in plain words and with its place."""
    path = _path(problem)
    place, value = _locate(tree, path, file)
    key = str(path[-1]) if path else ""
    within = ".".join(map(str, path[:-1]))
    if problem["type"] == "extra_forbidden":
        cause = f"unknown key `{key}`" + (f" in `{within}`" if within else "")
        return Fault(Code.UNKNOWN_KEY, cause, place, suggest(key, _keys_at(schema, path[:-1]), "keys"))
    if problem["type"] == "missing":
        return Fault(Code.WRONG_VALUE, f"`{within or 'the file'}` needs the key `{key}`", place, f"Add `{key}:`.")
    place = getattr(value, "place", None) or place
    name = ".".join(map(str, path)) or "the file"
    if problem["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", problem["ctx"]["expected"])
        shown = f"`{value}`" if isinstance(value, str) else "this"
        return Fault(Code.WRONG_VALUE, f"`{name}` cannot be {shown}", place, suggest(str(value), choices))
    words = _PLAIN_WORDS.get(problem["type"]) or re.sub("^(Input|Value error,) ", "", problem["msg"])
    return Fault(Code.WRONG_VALUE, f"`{name}` {words}", place, "docs/reference/spec.md describes every key.")


def _locate(tree: Tree, path: list[Any], place: Place) -> tuple[Place, Tree]:
    """The place and the value at a path of keys, as far as the tree has them."""
    for part in path:
        if isinstance(tree, dict) and part in tree:
            place = getattr(key_in(tree, part), "place", None) or place
            tree = tree[part]
        elif isinstance(tree, list) and isinstance(part, int):
            tree = tree[part]
            place = place_of(tree) or place
    return place, tree


def _keys_at(schema: type[BaseModel], path: list[Any]) -> list[str]:
    """The keys that the schema allows at a path."""
    for part in path:
        fields = {field.alias or name: field for name, field in schema.model_fields.items()}
        if part in fields and (inner := _model_in(fields[part].annotation)):
            schema = inner
    return [field.alias or name for name, field in schema.model_fields.items()]


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and not typing.get_args(annotation) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)
