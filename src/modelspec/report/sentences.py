"""Sentences that the screen, notebooks and pages share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from modelspec.report.display import screen_text

if TYPE_CHECKING:
    from modelspec.workflows.profile.profiles import Profile

# By a fit's `integrated_by`. An exact likelihood needs no remark, and older files do not say.
_INTEGRATION: dict[str | None, str] = {
    None: "",
    "exact": "",
    "laplace": "Hidden quantities were integrated out by the Laplace approximation.",
    "moments": "Hidden quantities were integrated out by the moment filter, which is an approximation.",
    "particles": "Hidden quantities were integrated out by a particle filter, which has Monte Carlo error.",
    "none": "Random effects were not integrated out: the criteria count them as parameters.",
}


def of_integration(integrated_by: str | None) -> list[str]:
    """The sentence, if one is needed, that says how hidden quantities were integrated out."""
    sentence = _INTEGRATION.get(integrated_by, f"Hidden quantities were integrated out by `{integrated_by}`.")
    return [sentence] if sentence else []


def of_profile(profile: Profile) -> str:
    """A profile's best value and its interval."""
    lower, upper = ("beyond this range" if end is None else screen_text(end) for end in (profile.lower, profile.upper))
    return f"The best value is {screen_text(profile.best)}. The 95% interval runs from {lower} to {upper}."
