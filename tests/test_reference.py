"""The reference pages name every key, choice, function and distribution."""

import re
import typing

from support import ROOT

from modelspec.build.distribution_calls import DISTRIBUTIONS
from modelspec.build.engines import ENGINES
from modelspec.build.translate import SPECIAL_FUNCTIONS
from modelspec.build.variability import FORM_CHOICES
from modelspec.formula.functions import ALONG_AN_AXIS, FUNCTIONS, OVER_AXES
from modelspec.spec import schema


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return set(typing.get_args(annotation))
    return set().union(*map(choices, typing.get_args(annotation)))


def test_every_key_and_choice_of_the_schema_is_described():
    sections = [each for each in schema.Section.__subclasses__() if each.__module__ == schema.__name__]
    fields = [(name, field) for section in sections for name, field in section.model_fields.items()]
    words = {field.alias or name for name, field in fields}.union(*(choices(field.annotation) for _, field in fields))
    words = words.union(ENGINES, *FORM_CHOICES.values())
    described = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "reference" / "spec.md").read_text()))
    assert {"eviction", "overflow", "yield"} <= words
    assert words - described == {
        ".",
        ",",
        "dmy",
        "mdy",
        "ymd",
    }  # the reader's, which docs/reference/tables.md describes


def test_every_function_and_distribution_is_described():
    described = set(re.findall(r"`(\w+)\(", (ROOT / "docs" / "reference" / "formulas.md").read_text()))
    assert {*FUNCTIONS, *OVER_AXES, *ALONG_AN_AXIS, *SPECIAL_FUNCTIONS, *DISTRIBUTIONS} - described == set()
