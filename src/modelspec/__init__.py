"""Population models written in YAML, compiled, fitted and ranked. docs/reference/python.md describes this interface.

Only the names below are public. They are imported on first use, so that the command starts quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from modelspec.errors import ComputationError, ModelspecError, SpecError
from modelspec.version import __version__ as __version__

if TYPE_CHECKING:
    from modelspec.api.comparing import compare
    from modelspec.api.fetching import fetch
    from modelspec.api.results import Fit, Results, open_results
    from modelspec.api.specs import ModelSpec, load
    from modelspec.api.systems import sweep_catalogue
    from modelspec.api.validating import validate

__all__ = [
    "ComputationError",
    "Fit",
    "ModelSpec",
    "ModelspecError",
    "Results",
    "SpecError",
    "compare",
    "fetch",
    "load",
    "open_results",
    "sweep_catalogue",
    "validate",
]
_HOMES = {
    "compare": "comparing",
    "fetch": "fetching",
    "load": "specs",
    "ModelSpec": "specs",
    "sweep_catalogue": "systems",
    "validate": "validating",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'modelspec' has no attribute {name!r}")
    return getattr(import_module(f"modelspec.api.{_HOMES.get(name, 'results')}"), name)


def __dir__() -> list[str]:
    return __all__
