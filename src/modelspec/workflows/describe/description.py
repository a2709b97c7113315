"""One variant written out for a reader: its axes, priors and equations.

Whatever a spec says in an engine's own words (a variability form, a transition, `mar`) becomes an equation in the
formula language. Only what the variant uses is listed. A primed axis is the second copy of that axis: where a
transition arrives, or the source of an interaction.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.data.dimensions import Dimension
from modelspec.formula.distributions import Distribution
from modelspec.formula.latex import words
from modelspec.formula.syntax import parse
from modelspec.model.cells import Cells, split_key
from modelspec.model.parts import Marked, Model
from modelspec.spec.document import base_name
from modelspec.spec.grid import Variant
from modelspec.spec.schema import FormSpec, StateSpec
from modelspec.spec.tree import Text, Tree
from modelspec.workflows.describe.equations import dynamics, form_equations
from modelspec.workflows.describe.lines import DRAWN, EQUALS, PROSE, Line, cell_lines, written_lines

STRUCTURE, DATA, PRIORS, FIXED, RATES = "Structure", "Data", "Priors", "Fixed parameters", "Rates"
DYNAMICS, OBSERVATIONS = "Dynamics", "Observations"
SECTIONS = (STRUCTURE, DATA, PRIORS, FIXED, RATES, DYNAMICS, OBSERVATIONS)


@dataclass(frozen=True)
class Description:
    """One variant's structure, priors and equations, in titled sections.

    `str()` gives it as text; in a notebook it shows as mathematics.
    """

    name: str
    title: str
    variant: Variant
    sections: list[tuple[str, list[Line]]]
    model: Model

    @property
    def heading(self) -> str:
        levels = ", ".join(f"{factor}={level}" for factor, level in self.variant.levels.items())
        return self.name + (f", {self.variant}: {levels}" if levels else "")

    def __repr__(self) -> str:
        parts = ["\n".join([title, *(f"  {line.text}" for line in lines)]) for title, lines in self.sections]
        return "\n\n".join(["\n".join(filter(None, [self.heading, self.title])), *parts])

    @property
    def latex(self) -> str:
        """The description as one `align*` environment, which needs amsmath."""
        rows = [f"& {words(self.heading)}"]
        for title, lines in self.sections:
            rows += [rf"& \textbf{{{title}}}", *(rf"& \quad {line.latex}" for line in lines)]
        return "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}"

    @property
    def code(self) -> str:
        """The source of the kernels that are generated for the model."""
        from modelspec.workflows.describe.kernel_listing import kernel_listing  # the compiler is slow to import

        return kernel_listing(self.model)

    def _repr_latex_(self) -> str:
        return self.latex

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "title": self.title,
            "variant": self.variant.number,
            "levels": dict(self.variant.levels),
            "latex": self.latex,
            "sections": [
                {"title": title, "lines": [{"text": line.text, "latex": line.latex} for line in lines]}
                for title, lines in self.sections
            ],
        }


def describe(loaded: LoadedSpec, variant: Variant, model: Model | None = None) -> Description:
    """The description of one variant. Its model is built, unless it is given."""
    model = model or loaded.model(variant, strict=False)
    parameters = list(_parameters(model))
    sections = [
        (STRUCTURE, list(_structure(model))),
        (DATA, list(_tables(model))),
        (PRIORS, [*_named_priors(model), *(line for line in parameters if line.relation == DRAWN)]),
        (FIXED, [line for line in parameters if line.relation != DRAWN]),
        (RATES, list(_rates(model, loaded.settings))),
        (DYNAMICS, [*_initial_states(model), *dynamics(_with_marked_flows(model), loaded.library)]),
        (OBSERVATIONS, list(_observations(model))),
    ]
    filled = [(title, lines) for title, lines in sections if lines]
    return Description(loaded.document.name, str(model.spec.title or ""), variant, filled, model)


def _with_marked_flows(model: Model) -> Model:
    return replace(model, flows=(*model.flows, *(flow for marked in model.marked for flow in marked.flows)))


def _structure(model: Model) -> Iterator[Line]:
    """Lines for the engine, the clock, the axes and the states."""
    if model.spec.engine:
        yield Line("engine", PROSE, model.spec.engine)
    if model.states or model.clock.dated:
        yield Line("time", PROSE, _clock(model))
    for name in model.spec.axes:
        yield Line(f"axis {name}", PROSE, _axis(model.dimensions[name]))
    for key in model.spec.states:
        name, axes = split_key(key)
        yield Line(f"state {name}", PROSE, f"by {', '.join(axes)}" if axes else "one number")


def _clock(model: Model) -> str:
    clock = model.clock
    unit = model.clock.unit or "unit"
    plural = "s" if clock.every > 1 else ""
    parts = [f"steps of {clock.every} {unit}{plural}"]
    if clock.dated:
        parts.append(f"{clock.time.labels[0]} to {clock.time.labels[-1]}")
    if model.observations and model.states:
        parts.append(f"census at the {clock.census} of a step")
    if clock.spin_up:
        parts.append(f"{clock.spin_up} steps of spin-up")
    return ", ".join(parts)


def _axis(dimension: Dimension) -> str:
    unit = f" {dimension.unit}" if dimension.unit else ""
    labels = dimension.labels
    edges = dimension.edges
    if edges is not None:
        mesh = f"{len(edges) - 1} bins, integration {dimension.integration}, eviction {dimension.eviction}"
        return f"{edges[0]:g} to {edges[-1]:g}{unit} in {mesh}"
    span = ", ".join(labels) if dimension.given_labels else f"{labels[0]} to {labels[-1]}"
    remark = ", the last a plus group" if dimension.plus_group else ""
    return span + unit + remark


def _tables(model: Model) -> Iterator[Line]:
    """A line for each data table: its file, and what is done to it."""
    for name, bound in model.tables.items():
        entry = bound.entry
        treatments = [
            entry.tally and f"tallied as {entry.tally}",
            entry.histories and "capture histories",
            "an m-array" if entry.marray else entry.rows and f"one {entry.rows} a row",
            entry.standardize and "standardized",
            entry.fill and f"gaps filled by {entry.fill}",
            entry.se and f"measurement error in {', '.join(entry.se)}",
        ]
        file = str(bound.table.file).replace("\\", "/").rpartition("/")[2]
        yield Line(f"table {name}", PROSE, ", ".join([file, *(str(each) for each in treatments if each)]))


def _named_priors(model: Model) -> list[Line]:
    """Lines for those entries of `priors` that are used, directly or through one another."""
    pending: list[Tree] = [unknown.prior_text for unknown in model.unknowns]
    pending += [text for state in model.spec.states.values() for text in (state.initial, state.noise)]
    used: set[str] = set()
    while pending:
        text = pending.pop()
        if isinstance(text, str) and text:
            found = {name.text for name in parse(text).names() if name.text in model.spec.priors} - used
            used |= found
            pending += [model.spec.priors[Text(name)] for name in found]
    return [Line(name, EQUALS, text) for name, text in model.spec.priors.items() if name in used]


def _parameters(model: Model) -> Iterator[Line]:
    """Lines for the parameters, including those that variability forms and `mar` add.

    Cells that an engine leaves at zero are not listed.
    """
    for name, quantity in model.parameters.items():
        assert quantity.written
        priors = [unknown.prior_text for unknown in model.unknowns if unknown.parameter == name]
        yield from cell_lines(name, quantity.written, priors)


def _rates(model: Model, settings: dict[str, str]) -> Iterator[Line]:
    """Lines for the rates, with the values of `--set` in place of what they replace."""
    for key, written in model.spec.rates.items():
        name = base_name(key)
        if name not in model.rates:
            continue
        dimensions = model.rates[name].dimensions
        if changes := {key: value for key, value in settings.items() if base_name(key) == name}:
            cells = Cells.empty(dimensions) if isinstance(written, FormSpec) else Cells.read(dimensions, written)
            for key_set, value in changes.items():
                cells.assign(cells.at(split_key(key_set)[1]), Text(value))
            yield from cell_lines(name, cells)
        elif isinstance(written, FormSpec):
            yield from form_equations(model, name, written)
        else:
            yield from written_lines(name, dimensions, written)


def _initial_states(model: Model) -> Iterator[Line]:
    drawn = {state.name for state in model.states if isinstance(state.initial, Distribution)}
    for key, state in model.spec.states.items():
        name, axes = split_key(key)
        if state.marked:
            yield from _first_capture(model.marked_state(name), axes, state)
            continue
        for line in written_lines(name, [model.dimensions[axis] for axis in axes], state.initial, after=["0"]):
            yield replace(line, relation=DRAWN if name in drawn else EQUALS)


def _first_capture(marked: Marked, axes: list[Text], state: StateSpec) -> Iterator[Line]:
    """A line for how a marked animal enters its state."""
    named = marked.named_axis.name if marked.named_axis else None
    parts = [f"one animal for each history of {state.marked}, from its first capture"]
    parts += [f"{named} as seen"] if named else []
    if unseen := ", ".join(axis for axis in axes if axis not in (named, marked.animal.name)):
        parts.append(f"{unseen}: {_in_words(state.initial) or 'the first'}")
    yield Line(f"state {marked.state.name}", PROSE, "; ".join(parts))


def _in_words(written: Tree) -> str:
    """Formulas by label, on one line."""
    if isinstance(written, dict):
        return "{" + ", ".join(f"{label}: {_in_words(each)}" for label, each in written.items()) + "}"
    return f"[{', '.join(map(_in_words, written))}]" if isinstance(written, list) else str(written)


def _observations(model: Model) -> Iterator[Line]:
    for key, observation in model.spec.observe.items():
        remarks = [observation.when and f"when {observation.when}", observation.zeros and "zeros are missing"]
        remarks.append(observation.weights and f"weighted by {observation.weights}")
        yield Line(key, DRAWN, observation.distribution, remark="; ".join(filter(None, remarks)))
