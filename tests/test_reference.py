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


def text_of(*pages):
    return "".join((ROOT / "docs" / "reference" / f"{page}.md").read_text(encoding="utf-8") for page in pages)


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return set(typing.get_args(annotation))
    return set().union(*map(choices, typing.get_args(annotation)))


def test_every_key_and_choice_of_the_schema_is_described():
    sections = [each for each in schema.Section.__subclasses__() if each.__module__ == schema.__name__]
    fields = [(name, field) for section in sections for name, field in section.model_fields.items()]
    words = {field.alias or name for name, field in fields}.union(*(choices(field.annotation) for _, field in fields))
    words = words.union(ENGINES, *FORM_CHOICES.values())
    described = set(re.findall(r"`(\w+)`", text_of("spec", "tables", "mar", "harvest")))
    assert {"eviction", "overflow", "yield"} <= words
    assert words - described == {".", ","}  # the decimal marks, which are no words


def test_every_function_and_distribution_is_described():
    described = set(re.findall(r"`(\w+)\(", text_of("formulas")))
    assert {*FUNCTIONS, *OVER_AXES, *ALONG_AN_AXIS, *SPECIAL_FUNCTIONS, *DISTRIBUTIONS} - described == set()
