"""The arguments that several public functions share, and their checks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypedDict

from modelspec.errors import Code, fault, suggest

if TYPE_CHECKING:
    from modelspec.inference.estimate import Settings

Which = int | str | None
Changes = Mapping[str, Any] | None
Progress = Callable[[str, float], None]


class Tuning(TypedDict, total=False):
    """Options of the fitting methods. docs/fitting.md describes them."""

    starts: int | None
    chains: int | None
    warmup: int | None
    draws: int | None
    max_draws: int | None
    target_accept: float | None
    particles: int | None
    proposal: str | None
    imputations: int | None


_RANGES = {
    "chains": (1, 64),
    "warmup": (20, 1e7),
    "draws": (8, 1e7),
    "max_draws": (8, 1e7),
    "target_accept": (0.3, 0.9999),
}


def require_positive(**counts: float | None) -> None:
    for name, count in counts.items():
        if count is not None and not 0 < count < 1e9:
            hint = "Give a number above zero, and below a billion."
            raise fault(Code.OPTION, f"`{name}` cannot be {count}", hint=hint)


def require_count(**counts: int) -> None:
    for name, count in counts.items():
        if not 0 <= count < 2**63:
            raise fault(Code.OPTION, f"`{name}` cannot be {count}", hint="Give a whole number, zero or more.")


def _require_allowed(name: str, value: Any) -> None:
    if name == "proposal":
        allowed, words = value in ("block", "single"), "`block` or `single`"
    else:
        low, high = _RANGES.get(name, (1, 1e7))
        allowed, words = low <= value <= high, f"from {low:g} to {high:,.10g}"
    if not allowed:
        raise fault(Code.OPTION, f"`{name}` cannot be {value}", hint=f"It must be {words}.")


def settings_for(seed: int, jobs: int | None, progress: Progress | None, tuning: Tuning) -> Settings:
    from modelspec.inference.estimate import Settings
    from modelspec.workflows.sweep.workers import cores

    given: dict[str, Any] = {name: value for name, value in tuning.items() if value is not None}
    for name in sorted(given.keys() - Tuning.__annotations__):
        raise fault(Code.OPTION, f"unknown option `{name}`", hint=suggest(name, Tuning.__annotations__, "options"))
    given["jobs"] = cores() if jobs is None else jobs
    for name, value in given.items():
        _require_allowed(name, value)
    require_count(seed=seed)
    return Settings((seed,), progress=progress or (lambda stage, done: None), **given)
