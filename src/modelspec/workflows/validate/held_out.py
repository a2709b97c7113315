"""The two models of a split: one of the training data, and one of those and the values to predict.

Both are one rebuilding of the spec, in which every summary of the data is taken without what is held out. They differ
only in which cells count. A training value that depends on a held-out one, as through `lag`, counts in neither. So the
training likelihood is no function of the held-out values, and

    p(scored | training, θ) = p(training, scored | θ) / p(training | θ)

whatever is hidden in the model. A scored value may be a predictor of another, as the chain rule allows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.observations import sources
from modelspec.build.probing import somewhere
from modelspec.build.scope import BuildOptions
from modelspec.equations.trajectory import independent_axes
from modelspec.errors import Code, SpecError, fault, listing
from modelspec.graph.algebra import substitute
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Array, Axes, Constant, Mask, Node, constant, depends_on, shape
from modelspec.graph.structure import presence
from modelspec.model.parts import Model, Observation
from modelspec.spec.grid import Variant
from modelspec.spec.tree import Text
from modelspec.workflows.validate.hidden_columns import HiddenColumns
from modelspec.workflows.validate.splits import Split, Splits, indivisible_along


class HeldOut:
    """The `training` model and the `scoring` model of one split.

    `scored` says, for each observation, how often each value is predicted. `dropped` counts the training values that
    depend on held-out ones, and `unpredictable` the held-out values that need a summary of held-out ones alone.
    """

    def __init__(
        self, loaded: LoadedSpec, variant: Variant, splits: Splits, split: Split, options: BuildOptions | None = None
    ) -> None:
        whole = splits.model
        columns = HiddenColumns(whole, _hidden_cells(splits, split), splits.responses.total_axes)
        columns.require_no_labels(whole)
        options = replace(options or BuildOptions(), amend=columns.amend, summarised=columns.summarised)
        self._model = model = loaded.model(variant, options, strict=False)
        self._scope = columns.scope
        self._blanked = dict(columns.blanked)
        self._blank_driven_states()

        training = [times * each.counted for each, times in zip(model.observations, split.training)]
        scored = [times * each.counted for each, times in zip(model.observations, split.scored)]
        untouched = [times * ~self._touched(each, times > 0) for each, times in zip(model.observations, training)]
        self.dropped = _total(split.training) - _total(untouched)
        self.unpredictable = _total(split.scored) - _total(scored)
        self.scored = scored
        self.training = _counting(model, untouched)
        self.scoring = _counting(model, [own + more for own, more in zip(untouched, scored)])
        self._meant_for_training = training
        self._looks_ahead = splits.looks_ahead

    def uses_held_out(self, node: Node, axes: Axes) -> Mask:
        """The cells, on `axes`, at which `node` depends on a held-out value."""
        if not depends_on(node, self._blanked):
            return np.zeros(shape(axes), dtype=bool)
        lost = presence(node) - presence(substitute(node, self._blanked))
        lost = self._model.clock.align([lost, constant(0, axes)])[0]
        return somewhere(evaluate(lost) > 0, lost.axes, axes)

    def _touched(self, observation: Observation, among: Mask) -> Mask:
        """Those of some cells whose value, distribution, weight or `when` depends on a held-out value."""
        nodes = [observation.observed, observation.when, *observation.distribution.nodes]
        entry = self._model.spec.observe.get(Text(observation.name))
        if self._scope and entry and entry.weights is not None:
            nodes.append(self._scope.node(entry.weights))
        touched = among & np.any([self.uses_held_out(node, observation.axes) for node in nodes], axis=0)
        if along := indivisible_along(observation):
            touched = touched | touched.any(axis=observation.axes.index(along), keepdims=True)
        return np.asarray(touched)

    def _blank_driven_states(self) -> None:
        """Counts a population's states as held out from the first census that a held-out value has driven."""
        model = self._model
        clock = model.clock
        starts = [clock.at_step(node, 0) for state in model.states for node in state.initial_nodes]
        steps = [node for state in model.states for node in (*state.step_nodes, state.floor) if node]
        self._drivers = [column.name for _, column in sources(model.tables, *starts, *steps) if column in self._blanked]
        if not self._drivers:
            return
        axes = (clock.axis, *independent_axes(model, observed=False))
        driven = np.logical_or.accumulate(np.any([self.uses_held_out(node, axes) for node in steps], axis=0))
        if clock.spin_up:  # which runs in the mean of all the steps
            driven[:] = driven[-1]
        elif clock.census == "start":
            driven = np.concatenate([np.zeros_like(driven[:1]), driven[:-1]])
        driven |= np.any([self.uses_held_out(node, axes) for node in starts], axis=0)
        gaps = constant(np.where(driven, np.nan, 0), axes)
        self._blanked |= {variable: variable + gaps for variable in model.variables}

    def leak(self) -> SpecError | None:
        """The fault, if held-out values would reach the fit in a way that leaving out a few more cannot stop."""
        model = self._model
        priors = [node for unknown in model.unknowns for node in unknown.prior.nodes]
        if any(self.uses_held_out(node, ()).any() for node in priors):
            hint = "Give the prior a number, or a summary such as `mean(d.count, time)`."
            return fault(Code.OPTION, "a prior is made from values that would be held out", hint=hint)
        if not self._drivers or (self._looks_ahead and not model.clock.spin_up):
            return None
        for observation, times in zip(model.observations, self._meant_for_training):
            seen = [node for node in observation.distribution.nodes if depends_on(node, model.variables)]
            if any((self.uses_held_out(node, observation.axes) & (times > 0)).any() for node in seen):
                names = listing(f"`{name}`" for name in self._drivers)
                cause = f"{names} is observed and also drives the states, so held-out values would reach the fit"
                hint = "Use `--folds future`, `--peels`, or an axis of separate populations."
                if self._looks_ahead:
                    hint = "A spin-up runs in the mean of every step. Take it out, or drive it by other data."
                return fault(Code.OPTION, cause, observation.place, hint)
        return None


def require_no_leak(loaded: LoadedSpec, variant: Variant, splits: Splits) -> None:
    """Refuses, before anything is fitted, splits of which the first shows that they cannot be kept apart."""
    try:
        held_out = HeldOut(loaded, variant, splits, splits.split(0))
    except SpecError:
        return  # it may be this one split's fault, and so is left to its status
    if leak := held_out.leak():
        raise leak


def _hidden_cells(splits: Splits, split: Split) -> dict[Constant, Mask]:
    """By column, the cells behind what is held out; and those `beside` it, unless another observation fits them."""
    behind = splits.responses.behind
    hidden = behind([(whole > 0) & (times == 0) for whole, times in zip(splits.times, split.training)])
    fitted = behind([times > 0 for times in split.training])
    for column, beside in behind(split.beside).items():
        unused = beside & ~fitted[column] if column in fitted else beside
        hidden[column] = unused | hidden.get(column, False)
    return hidden


def _total(times: Sequence[Array]) -> float:
    return round(float(sum(each.sum() for each in times)), 6)


def _counting(model: Model, times: Sequence[Array]) -> Model:
    """`model`, with each observed cell counting so many `times`."""
    observations = []
    for observation, own in zip(model.observations, times):
        counted = own > 0
        weights = np.where(counted, own, 1.0)
        observations.append(replace(observation, counted=counted, weights=weights if (weights != 1).any() else None))
    return replace(model, observations=tuple(observations))
