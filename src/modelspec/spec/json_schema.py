"""The JSON Schema that editors use to complete and check specs, generated from `schema.Spec`.

`Spec` describes one variant after everything is resolved. A file may say both less and more: short forms, empty
entries, keys left to the spec that it `extends`, and `$factor` in place of a value or among the keys of a mapping.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from modelspec.spec.schema import FORMAT, Spec

Schema = dict[str, Any]
FILE = "modelspec.schema.json"
_SCALAR: Schema = {"type": ["string", "number", "boolean"]}
_FACTOR: Schema = {"type": "string", "pattern": r"\$\w"}
# Pydantic leaves its own names for these on a field that has a validator.
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_NOT_BY_FACTOR = ("modelspec", "extends", "engine", "axes", "time", "grid", "labels")
# Entries that may be written as just the value of their main key.
_SHORT_FORMS: dict[str, Schema] = {
    "AxisSpec": {"type": ["array", "string"], "items": _SCALAR, "minItems": 1},
    "TableSpec": {"type": "string"},
    "ObservationSpec": {"type": "string"},
}


def json_schema(engines: Iterable[str], form_choices: Mapping[str, Iterable[str]]) -> Schema:
    """The schema of a spec file, given the names of the engines and the choices for some keys of a rate's form."""
    resolved = Spec.model_json_schema(by_alias=True)
    _restrict(resolved["properties"], "engine", engines)
    for key, names in form_choices.items():
        _restrict(resolved["$defs"]["FormSpec"]["properties"], key, names)
    resolved["properties"]["modelspec"] |= {"enum": [FORMAT]}
    writer = _Writer(resolved.pop("$defs"))
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": f"A modelspec model, format {FORMAT}",
        "type": "object",
        "allOf": [
            writer.written(resolved, "spec", by_factor=True),
            {"if": {"required": ["extends"]}, "else": {"required": ["modelspec"]}},
            # With a parent or a grid, a key that is missing in one place may be given in another.
            {"if": {"anyOf": [{"required": ["extends"]}, {"required": ["grid"]}]}, "else": writer.required(resolved)},
        ],
        "definitions": writer.definitions,
    }


def _restrict(properties: Schema, key: str, names: Iterable[str]) -> None:
    """Lets a key take only these names."""
    properties[key] = {"description": properties[key]["description"], "enum": list(names), "type": "string"}


class _Writer:
    """Writes the definitions of a schema.

    Each place in a spec gets one, named by its path, so that a choice by factor can refer back to it.
    """

    def __init__(self, sections: dict[str, Schema]) -> None:
        self.sections = sections
        self.definitions: dict[str, Schema] = {}

    def written(self, schema: Schema, path: str, by_factor: bool) -> Schema:
        """Adds the definition of the place `path`, and returns a reference to it."""
        itself = {"$ref": f"#/definitions/{path}"}
        choice = {"patternProperties": {r"^\$\w+$": {"type": "object", "additionalProperties": itself}}}
        forms = self._forms(schema, path, by_factor)
        if by_factor:
            forms = [form | choice if "additionalProperties" in form else form for form in forms]
            forms += [_FACTOR, {"type": "object", "additionalProperties": False, **choice}]
        described = {"description": schema["description"]} if "description" in schema else {}
        self.definitions[path] = described | {"anyOf": [*forms, {"type": "null"}]}
        return itself

    def _forms(self, schema: Schema, path: str, by_factor: bool) -> list[Schema]:
        """The ways in which one value may be written."""
        if "$ref" in schema:
            name = schema["$ref"].rpartition("/")[2]
            short = [_SHORT_FORMS[name]] if name in _SHORT_FORMS else []
            return [*self._forms(self.sections[name], path, by_factor), *short]
        if "oneOf" in schema:  # a rate: a mapping with `link` or `intercept` is a form, and any other is by label
            form, cells = schema["oneOf"]
            by_label = {"not": {"type": "object", "anyOf": [{"required": ["link"]}, {"required": ["intercept"]}]}}
            return [*self._forms(form, path, by_factor), cells | by_label]
        if "anyOf" in schema:
            options = [option for option in schema["anyOf"] if option.get("type") != "null"]
            return [form for option in options for form in self._forms(option, path, by_factor)]
        if "properties" in schema:
            properties = {
                key: self.written(value, f"{path}.{key}", by_factor and not (path == "spec" and key in _NOT_BY_FACTOR))
                for key, value in schema["properties"].items()
            }
            return [{"type": "object", "properties": properties, "additionalProperties": False}]
        if isinstance(entry := schema.get("additionalProperties"), dict):
            return [{"type": "object", "additionalProperties": self.written(entry, f"{path}.entry", by_factor)}]
        form = {
            _BOUNDS.get(key, key): value
            for key, value in schema.items()
            if key not in ("title", "default", "description")
        }
        if "items" not in schema:
            return [form]
        one_will_do = schema["items"] == _SCALAR and "minItems" not in schema and not path.endswith(".labels")
        return [form | {"items": self.written(schema["items"], f"{path}.item", by_factor)}, *[_SCALAR] * one_will_do]

    def required(self, schema: Schema) -> Schema:
        """Only the keys that must be there, at every depth."""
        if "$ref" in schema:
            return self.required(self.sections[schema["$ref"].rpartition("/")[2]])
        if "anyOf" in schema:
            return self.required(schema["anyOf"][0])
        found = {"required": schema.get("required")}
        if isinstance(entry := schema.get("additionalProperties"), dict):
            found["additionalProperties"] = self.required(entry)
        inner = {key: self.required(value) for key, value in schema.get("properties", {}).items()}
        found["properties"] = {key: value for key, value in inner.items() if value}
        return {key: value for key, value in found.items() if value}
