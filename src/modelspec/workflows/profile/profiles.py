"""`profile`: fixing one parameter at a series of values, and refitting the rest at each.

Near its peak a profile is a parabola, so the signed root of its drop is a straight line in the parameter. The peak
and the ends of the interval are interpolated on that understanding, and each is then checked by further fits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.errors import Code, ModelspecError, fault
from modelspec.graph.nodes import in_order
from modelspec.inference import methods
from modelspec.inference.estimate import Elements, Estimate, Settings
from modelspec.inference.optimisation.gaussian import gaussian_at
from modelspec.inference.optimisation.modes import SAME_MODE, Search, confirmed_modes
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.explain import require_valid_run
from modelspec.model.cells import split_key
from modelspec.model.parts import Model
from modelspec.results import wording
from modelspec.results.points import one_cell
from modelspec.results.strict_json import json_ready
from modelspec.spec.grid import Variant
from modelspec.workflows import notebook

if TYPE_CHECKING:
    import pandas as pd

_DROP = 1.920729410347062  # half the 95% point of chi-squared on one degree of freedom


@dataclass(frozen=True)
class Profile:
    """The best fit at each of a series of values of one parameter, and the 95% interval that follows.

    `of` names the column that is profiled, and `best` is where it peaks. `lower` and `upper` are where it falls 1.92
    below that; None if it does not within the range.
    """

    parameter: str
    method: str
    of: str
    points: list[dict[str, Any]]
    best: float
    lower: float | None
    upper: float | None
    notes: list[str]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each value, with the estimates of the other parameters there."""
        import pandas as pd

        own = pd.DataFrame(self.points).drop(columns="parameters")
        estimates = pd.DataFrame([row["parameters"] for row in self.points])
        return own.join(estimates.rename(columns={name: f"{name}_estimate" for name in own}))

    def _repr_html_(self) -> str | None:
        return notebook.html_of(self)

    def to_dict(self) -> dict[str, Any]:
        return dict(json_ready(vars(self)))


def profile(
    loaded: LoadedSpec,
    variant: Variant,
    parameter: str,
    values: Sequence[float] | None,
    count: int,
    method: str,
    settings: Settings,
) -> Profile:
    """Profiles `parameter` over `values`, or else over `count` values around its estimate."""
    model = loaded.model(variant)
    posterior = Posterior.of(model, settings.integrate)
    method = _optimising_method(method, posterior)
    element, current = one_cell(model, variant, parameter, posterior.first_point)
    require_valid_run(model, posterior.first_point)
    full_fit = methods.METHODS[method].run(posterior, settings, None)
    if values is None:
        values = _span(posterior, full_fit, element, current, count)
    ordered = sorted(set(map(float, values)))
    with_prior = methods.METHODS[method].uses_priors
    of = "loglik"
    if with_prior:
        of = "marginal" if _sets_a_prior(model, parameter) else "logpost"
    refits = _Refits(loaded, variant, parameter, with_prior, of, settings, full_fit.point)
    refits.along(ordered)
    if not refits.log_densities:
        cause = f"no value of `{parameter}` could be fitted; the first {refits.found[ordered[0]].status}"
        raise fault(Code.OPTION, cause, hint="Check the range.")
    best = refits.peak(full_fit.point.get(element))
    lower = refits.crossing(best, -1)
    upper = refits.crossing(best, 1)
    rows = [refits.row(value, best) for value in ordered]
    peaks_at_an_end = best in (min(refits.log_densities), max(refits.log_densities))
    notes = [*model.notes, *_notes(model, parameter, of, peaks_at_an_end)]
    return Profile(parameter, method, of, rows, best, lower, upper, notes)


def _optimising_method(method: str, posterior: Posterior) -> str:
    """The method to profile with. One that samples is refused."""
    if method == "auto":
        chosen, _ = methods.choose(posterior)
        method = chosen if methods.METHODS[chosen].optimises else "laplace"
    if not methods.require(method, posterior).optimises:
        cause = f"a profile is of maxima, which `{method}` does not find"
        raise fault(Code.METHOD, cause, hint="Use `mle` or `laplace`.")
    return method


def _sets_a_prior(model: Model, parameter: str) -> bool:
    """Whether others are drawn given it. Their joint maximum would then favour an sd of 0, whatever the data."""
    in_priors = in_order(node for unknown in model.unknowns for node in unknown.prior.nodes)
    return model.parameters[split_key(parameter)[0]].node in in_priors


def _span(posterior: Posterior, full_fit: Estimate, parameter: str, current: float, count: int) -> list[float]:
    """The values to profile over when none are given.

    They reach somewhat beyond an estimate's interval, evenly on its unconstrained scale; or else a factor of four each
    way.
    """
    if parameter in full_fit.names:
        current = full_fit.point[parameter]
        i = list(full_fit.names).index(parameter)
        ends = [float(full_fit.table[end][i]) for end in ("lower", "upper")]
        if np.isfinite(ends).all() and parameter not in posterior.coordinates.names:  # it is a random effect
            return list(ends[0] + (ends[1] - ends[0]) * np.linspace(-0.3, 1.3, count))
        if np.isfinite(ends).all():
            low, high = (posterior.position_of(full_fit.point | {parameter: end}) for end in ends)
            return [posterior.elements_of(low + x * (high - low))[parameter] for x in np.linspace(-0.3, 1.3, count)]
    return list(current * 4.0 ** np.linspace(-1, 1, count) if current else np.linspace(-1, 1, count))


def _notes(model: Model, parameter: str, of: str, peaks_at_an_end: bool) -> list[str]:
    notes = {
        f"`{of}` leaves out any prior on `{parameter}` itself.": of != "loglik",
        f"`{parameter}` sets the prior of others, so `marginal` integrates them out, by Laplace.": of == "marginal",
        "Covariates that a fit would draw are held at their means.": model.imputed,
        "The profile is highest at an end of the range, so its peak may lie beyond.": peaks_at_an_end,
    }
    return [note for note, applies in notes.items() if applies]


@dataclass(frozen=True)
class _Refit:
    """The fit at one value of the parameter. One that failed has only its `status`."""

    status: str
    log_densities: dict[str, float] = field(default_factory=dict)
    point: Elements = field(default_factory=dict)


@dataclass
class _Refits:
    """The best fit found so far at each value. `estimates` are those of the fit in which nothing more was fixed."""

    loaded: LoadedSpec
    variant: Variant
    parameter: str
    with_prior: bool
    of: str
    settings: Settings
    estimates: Elements
    found: dict[float, _Refit] = field(default_factory=dict)

    @property
    def log_densities(self) -> dict[float, float]:
        """The profiled quantity at each value that could be fitted, in order of the values."""
        return {
            value: refit.log_densities[self.of] for value, refit in sorted(self.found.items()) if refit.log_densities
        }

    def along(self, values: Sequence[float]) -> None:
        """Fits `values` there and back, so that a better mode that turns up late is carried to the earlier ones."""
        for i, value in enumerate([*values, *values[-2::-1]]):
            self.settings.progress(f"{self.parameter} = {value:.4g}", i / (2 * len(values)))
            self.fit(value)

    def fit(self, value: float) -> None:
        """Fits at `value` from the fits on either side; and, the first time, from the model's own starts too."""
        loaded = self.loaded.changed(settings={self.parameter: value})
        with_prior = self.with_prior
        below = [x for x in self.log_densities if x < value]
        above = [x for x in self.log_densities if x > value]
        earlier = self.found.get(value)
        near = [self.found[x].point for x in (*below[-1:], *above[:1])]
        try:
            posterior = Posterior.of(loaded.model(self.variant), self.settings.integrate)
            search = Search(posterior, with_prior)
            search.from_neighbours(near[-1:] if earlier else near or [self.estimates])
            if earlier and earlier.log_densities:
                if search.modes.log_density < earlier.log_densities["logpost" if with_prior else "loglik"] + SAME_MODE:
                    return
            else:
                search.from_own_starts(Settings(self.settings.seed, starts=self.settings.starts or 2))
            self.found[value] = self._polished(posterior, search)
        except ModelspecError as error:
            self.found.setdefault(value, _Refit(f"failed: {str(error).splitlines()[0]}"))

    def _polished(self, posterior: Posterior, search: Search) -> _Refit:
        """The fit at the best mode of `search`, once that is refined."""
        with_prior = search.with_prior
        modes = confirmed_modes(posterior, with_prior, self.settings, search.modes)
        gaussian = gaussian_at(posterior, modes, with_prior)
        density = posterior.density(with_prior)
        log_density = density.value(gaussian.mode)
        log_densities = {"loglik": density.loglik}
        if with_prior:
            log_densities["logpost"] = log_density
        if self.of == "marginal":
            widths = np.linalg.svd(gaussian.root, compute_uv=False)
            log_densities["marginal"] = log_density + float(np.log(widths[widths > 0] * math.sqrt(2 * math.pi)).sum())
        return _Refit(wording.status(gaussian.problems), log_densities, posterior.elements_of(gaussian.mode))

    def peak(self, estimate: float | None) -> float:
        """The best value, having tried the estimate and the top of a parabola through the highest three."""
        if estimate is not None and estimate not in self.found:
            self.fit(estimate)
        values, log_densities = np.array(list(self.log_densities.items())).T
        is_exact = not self.with_prior and estimate is not None
        i = int(np.argmax(log_densities))
        if not is_exact and 0 < i < len(values) - 1:
            curvature, slope, _ = np.polyfit(values[i - 1 : i + 2] - values[i], log_densities[i - 1 : i + 2], 2)
            if curvature < 0 and (top := float(values[i] - slope / (2 * curvature))) not in self.found:
                self.fit(top)
        return max(self.log_densities, key=self.log_densities.__getitem__)

    def crossing(self, best: float, side: int) -> float | None:
        """The furthest value on this side of `best` that is within the 95% interval."""
        for _ in range(5):
            guess = self._interpolated(best, side)
            if guess is None or guess in self.found:
                return guess
            self.fit(guess)
            if abs(self.log_densities[best] - self.log_densities.get(guess, math.nan) - _DROP) < 0.05:
                break
        return self._interpolated(best, side)

    def _interpolated(self, best: float, side: int) -> float | None:
        """Where the drop reaches `_DROP` on this side of `best`, by interpolating its root; None if it never does."""
        log_densities = self.log_densities
        values = [value for value in log_densities if side * (value - best) >= 0][::side]
        roots = [math.sqrt(max(log_densities[best] - log_densities[value], 0)) for value in values]
        last = max(i for i, root in enumerate(roots) if root <= math.sqrt(_DROP))
        if last == len(values) - 1:
            return None
        return float(np.interp(math.sqrt(_DROP), roots[last : last + 2], values[last : last + 2]))

    def row(self, value: float, best: float) -> dict[str, Any]:
        """The row of the profile's table for `value`."""
        refit = self.found[value]
        log_densities = dict.fromkeys(("loglik", "logpost", self.of), math.nan) | refit.log_densities
        drop = self.log_densities[best] - log_densities[self.of]
        return {"value": value, **log_densities, "drop": drop, "status": refit.status, "parameters": refit.point}
