"""Variability forms: link(rate) = intercept + time part + space part.

To add a form, write a function of a `VariabilityForm`, and enter it in TIME or SPACE. If it needs a new key, add that
to `schema.FormSpec`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from modelspec.build.parameters import define_parameter
from modelspec.build.scope import Scope
from modelspec.data.dimensions import Dimension
from modelspec.errors import Code, Faults, fault, suggest
from modelspec.formula.functions import first_cell
from modelspec.formula.syntax import Name, parse
from modelspec.graph.algebra import ZERO, apply, exp, recurrence, sqrt, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Node
from modelspec.model.cells import Cells
from modelspec.spec.schema import FormSpec
from modelspec.spec.tree import Text, Tree, place_of

# Each link, with its inverse.
LINKS: dict[str, Callable[[Node], Node]] = {
    "log": exp,
    "logit": lambda x: apply("invlogit", x),
    "identity": lambda x: x,
}


@dataclass
class VariabilityForm:
    """One rate's form. Its parameters are arrays on `dimensions`, the axes written after the rate's name."""

    scope: Scope
    name: Text
    dimensions: tuple[Dimension, ...]
    spec: FormSpec

    def given(self, key: str) -> Tree:
        """What is written for a key that the form needs."""
        value = getattr(self.spec, key)
        if value is None:
            cause = f"`{self.name}` (time: {self.spec.time}, space: {self.spec.space}) needs `{key}`"
            raise fault(Code.VARIABILITY, cause, self.name.place, f"Add `{key}:` beside its `link`.")
        return value

    def parameter(self, key: str, by: Sequence[Dimension] = ()) -> Node:
        """The coefficient that a key gives, with a value for each cell of the axes `by` too."""
        cells = Cells.read([*by, *self.dimensions], self.given(key))
        return define_parameter(self.scope, Text(f"{self.name}.{key}", self.name.place), cells)

    def deviations(self, key: str, sd: str, by: Sequence[Dimension], first: str | None = None) -> Node:
        """Independent normal random effects, whose sd is the key `sd`. If `first` is given, the first is that."""
        self.parameter(sd)
        return self.random_effects(key, f"normal(0, {self.name}.{sd})", by, first)

    def random_effects(self, key: str, prior: str, by: Sequence[Dimension], first: str | None = None) -> Node:
        """Random effects named `RATE.key`. Their `prior` is a formula, which may use the form's coefficients."""
        cells = Cells.read([*by, *self.dimensions], Text(prior, self.name.place))
        if first:
            cells.assign(0, Text(first))
        name = Text(f"{self.name}.{key}", self.name.place)
        unknowns = self.scope.unknowns
        earlier = len(unknowns)
        node = define_parameter(self.scope, name, cells)
        # Even with a fixed sd these are random effects, not parameters with a prior.
        unknowns[earlier:] = [replace(u, random_effect=True) if u.parameter == name else u for u in unknowns[earlier:]]
        return node

    def clock_dimension(self, name: str) -> Dimension:
        if name not in self.scope.clock.dimensions:
            cause = f"`time: {self.spec.time}` needs the axis `{name}`, which this clock lacks"
            raise fault(Code.VARIABILITY, cause, self.name.place, "Set a suitable `step` under `time`.")
        return self.scope.dimension(name)

    @property
    def periods(self) -> Dimension:
        """The axis of the random deviations in time."""
        return self.clock_dimension(self.spec.per or "time")

    @property
    def along(self) -> Node:
        return self.scope.node(self.given("along"))

    @property
    def sites(self) -> list[Dimension]:
        """The axes of the sites: the one that `along` names, or those that its covariate varies by."""
        scope = self.scope
        along = self.spec.along or "site"
        if along in scope.dimensions:
            return [scope.dimensions[along]]
        found = [d for d in scope.dimensions.values() if d.axis in self.along.axes and d.axis not in scope.clock.axes]
        if not found:
            cause = f"`{along}` does not vary from site to site"
            raise fault(Code.VARIABILITY, cause, self.name.place, "Let `along` name the axis of the sites.")
        return found


def _intercept(form: VariabilityForm, *by: str) -> Node:
    return form.parameter("intercept", [form.clock_dimension(name) for name in by])


def _random_walk(form: VariabilityForm) -> Node:
    steps = form.deviations("innovation", "time_sd", [form.periods], first="0")
    return recurrence(1, steps, form.periods.axis)


def _ar1(form: VariabilityForm) -> Node:
    """d[t] = rho d[t-1] + e[t], with d[0] drawn from the stationary distribution."""
    axis = form.periods.axis
    rho = form.parameter("rho")
    shocks = form.deviations("innovation", "time_sd", [form.periods])
    return recurrence(rho, where(first_cell(axis), shocks / sqrt(1 - rho**2), shocks), axis)


def _correlated(form: VariabilityForm) -> Node:
    """Normal deviations at the sites, whose correlation is exp(-distance / range)."""
    site = _sites_on_a_line(form)
    form.parameter("space_sd")
    reach = form.parameter("range")
    if reach.constant and (evaluate(reach) <= 0).any():
        cause = f"the `range` of `{form.name}` must be above 0"
        raise fault(Code.VARIABILITY, cause, place_of(form.spec.range), "For no correlation, use `space: random`.")
    along = form.given("along")
    position = along if isinstance(parse(along).tree, Name) else f"({along})"
    correlation = f"exp(-abs({position} - other({along})) / {form.name}.range)"
    return form.random_effects("site_effect", f"mvnormal(0, {form.name}.space_sd^2 * {correlation})", [site])


def _sites_on_a_line(form: VariabilityForm) -> Dimension:
    """The axis of the sites, checked to have a position of its own for each in the covariate `along`."""
    positions = form.along
    along = form.given("along")
    sites = form.sites
    if not positions.constant or positions.axes != (sites[0].axis,):
        cause = f"for `space: correlated`, `{along}` must be data with one value for each site"
        raise fault(Code.VARIABILITY, cause, along.place, "Let `along` name the sites' positions, such as `sites.km`.")
    seen: dict[float, str] = {}
    for label, position in zip(sites[0].labels, evaluate(positions).tolist()):
        if position in seen:
            cause = f"`{seen[position]}` and `{label}` are both at {position:g} in `{along}`"
            hint = "They would have the same deviation. Make them one site, or give their positions more exactly."
            raise fault(Code.VARIABILITY, cause, along.place, hint)
        seen[position] = label
    return sites[0]


# Each gives the intercept plus the time part.
TIME: dict[str, Callable[[VariabilityForm], Node]] = {
    "constant": _intercept,
    "yearly": lambda f: _intercept(f, "year"),
    "monthly": lambda f: _intercept(f, "month"),
    "seasonal": lambda f: _intercept(f, "season"),
    "trend": lambda f: _intercept(f) + f.parameter("trend") * f.scope.clock.t,
    "step": lambda f: _intercept(f) + f.parameter("shift") * f.scope.clock.from_on(f.given("at")),
    "random": lambda f: _intercept(f) + f.deviations("time_effect", "time_sd", [f.periods]),
    "random_walk": lambda f: _intercept(f) + _random_walk(f),
    "ar1": lambda f: _intercept(f) + _ar1(f),
}

SPACE: dict[str, Callable[[VariabilityForm], Node]] = {
    "constant": lambda f: ZERO,
    "gradient": lambda f: f.parameter("slope") * f.along,
    "unimodal": lambda f: f.parameter("curvature") * (f.along - f.parameter("centre")) ** 2,
    "by_site": lambda f: f.parameter("site_effect", f.sites),
    "random": lambda f: f.deviations("site_effect", "space_sd", f.sites),
    "correlated": _correlated,
}


# The keys of a form whose value is a name in a table.
FORM_CHOICES: dict[str, Collection[str]] = {"link": LINKS, "time": TIME, "space": SPACE}


def rate_from_form(form: VariabilityForm) -> Node:
    """The rate that a form describes. Its coefficients are added to the scope as parameters."""
    faults = Faults()
    for key, choices in FORM_CHOICES.items():
        chosen = getattr(form.spec, key)
        if chosen not in choices:
            cause = f"`rates.{form.name}.{key}` cannot be `{chosen}`"
            faults.add(Code.WRONG_VALUE, cause, place_of(chosen), suggest(chosen, choices))
    faults.raise_any()
    parts = []
    for part in (TIME[form.spec.time], SPACE[form.spec.space]):
        with faults.gather():
            parts.append(part(form))
    faults.raise_any()
    return LINKS[form.spec.link](apply("add", *form.scope.clock.align(parts)))
