"""Notices as strict JSON, and back.

A notice is `{"kind": ..., "fields": {...}}`. A number that JSON lacks is `{"number": "inf"}`, not null, since the
notice must read the same when it is opened again.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from modelspec.notices import Kind, Notice
from modelspec.results.wording import words


def encoded(value: Any) -> Any:
    """A notice, a list of them, or the value of a field, in the types that JSON has."""
    if isinstance(value, Notice):
        return {"kind": value.kind.value, "fields": {name: encoded(each) for name, each in value.fields.items()}}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": str(value)}
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, Collection) and not isinstance(value, str):
        return [encoded(each) for each in value]
    return str(value)


def decoded(value: Any) -> Any:
    """The inverse of `encoded`. A notice that this release cannot word raises ValueError or TypeError."""
    if isinstance(value, list):
        return [decoded(each) for each in value]
    if not isinstance(value, Mapping):
        return value
    if "number" in value:
        return float(value["number"])
    found = Notice(Kind(value["kind"]), {name: decoded(each) for name, each in value["fields"].items()})
    words(found)  # so that unknown fields are found now, while the stored words can still stand in
    return found
