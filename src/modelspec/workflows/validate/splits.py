"""The ways of splitting a model's observed values into those to fit and those to predict.

A split depends on which cells are observed and on the seed, never on the values or on the model's parameters. So
the variants of a grid are split alike.
"""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from modelspec.build.observations import sources
from modelspec.errors import Code, fault, how_many, listing, suggest
from modelspec.formula.distributions import Multivariate, MultivariateNormal
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axes, Axis, Integers, Mask, constant, shape
from modelspec.model.parts import Model, Observation
from modelspec.workflows.validate.responses import Responses, numbering

FUTURE = "future"
NO_LABEL = -1
_FEWEST_STEPS = 3  # that a peel must leave
_MOST_REPEATS = 10_000_000  # that are dealt out one by one
_DEALING = 31  # tells the folds' random numbers from a fit's


@dataclass(frozen=True)
class Split:
    """For each observation, how many times each cell counts in `training`, and how many in the `scored` values.

    A cell in neither is held out too, as the steps after the one to predict are. `beside` marks cells that do not count
    but lie where the rest are held out, such as the first year at a site, which has no lagged predictor.
    """

    label: str
    training: Sequence[Array]
    scored: Sequence[Array]
    beside: Sequence[Mask] = ()


def times_counted(observation: Observation) -> Array:
    """How many times each cell counts."""
    return np.where(observation.counted, 1.0 if observation.weights is None else observation.weights, 0.0)


def indivisible_along(observation: Observation) -> Axis | None:
    """The axis of a vector from which no one cell can be left out, as of a composition or a capture history."""
    distribution = observation.distribution
    if isinstance(distribution, Multivariate) and not isinstance(distribution, MultivariateNormal):
        return distribution.along
    return None


def steps_of(model: Model, observation: Observation) -> Integers:
    """The step of each cell, which for a year of several steps is its last; `NO_LABEL` if the data have no time."""
    clock = model.clock
    times = tuple(axis for axis in observation.axes if axis in clock.axes)
    if not any(axis.name in ("time", "year") for axis in times):
        return np.full(shape(observation.axes), NO_LABEL)
    last = np.full(shape(times), NO_LABEL)
    at_step = evaluate_on(clock.stepwise(numbering(times)), (clock.axis,)).astype(np.int64)
    np.maximum.at(last.reshape(-1), at_step, np.arange(clock.steps))
    return evaluate_on(constant(last, times), observation.axes).astype(np.int64)


class Splits(ABC):
    """A numbered set of splits of one model. `movable` marks, for each observation, the values that can be held out."""

    noun: ClassVar[str] = "fold"
    looks_ahead: ClassVar[bool] = False  # whether all that is held out comes after all that is fitted

    labels: Sequence[str]

    def __init__(self, model: Model) -> None:
        self.model = model
        self.responses = Responses(model)
        self.needed = self.responses.needed_at_start()
        self.times = [times_counted(observation) for observation in model.observations]
        self.movable = [each.counted & ~needed for each, needed in zip(model.observations, self.needed)]

    def __len__(self) -> int:
        return len(self.labels)

    @abstractmethod
    def split(self, index: int) -> Split: ...

    def called(self, *labels: str) -> str:
        """Some splits in words, such as `peels 1, 2` or `fold site E1`."""
        return f"{self.noun}{'s' * (len(labels) > 1)} {listing(labels, 6)}"

    def always_fitted(self) -> list[str]:
        """The observations of which no split holds out anything."""
        kept = {i for i, observation in enumerate(self.model.observations) if observation.counted.any()}
        for split in (self.split(index) for index in range(len(self)) if kept):
            kept = {i for i in kept if (split.training[i] == self.times[i]).all()}
        return [self.model.observations[i].name for i in sorted(kept)]

    def _of_masks(self, index: int, held: Sequence[Mask], scored: Sequence[Mask], place: Sequence[Mask]) -> Split:
        """The split that has these cells `held` out and `scored`, and sees nothing at all of the cells of `place`."""
        beside = [mask & (times == 0) & ~needed for mask, times, needed in zip(place, self.times, self.needed)]
        training = [times * ~(mask & free) for times, mask, free in zip(self.times, held, self.movable)]
        predicted = [times * (mask & free) for times, mask, free in zip(self.times, scored, self.movable)]
        return Split(self.labels[index], training, predicted, beside)

    def fingerprint(self) -> str:
        """The same for two models whose folds predict the same values from as many others."""
        values = [evaluate_on(each.observed, each.axes) for each in self.model.observations]
        digests = []
        for split in map(self.split, range(len(self))):
            pairs = zip(values, split.scored)
            products = np.concatenate([own[times > 0] * times[times > 0] for own, times in pairs])
            summary = np.append(np.sort(products), sum(times.sum() for times in split.training))
            digests.append(hashlib.sha256((summary.astype(np.float32) + np.float32(0)).tobytes()).digest())
        return hashlib.sha256(b"".join([self._drawn_by().encode(), *sorted(digests)])).hexdigest()[:16]

    def _drawn_by(self) -> str:
        """What else tells these folds from others. Counts of 0 and 1 can be alike in folds of different cells."""
        return ""


class _InTime(Splits):
    """Splits at a step. `steps` are those at which anything is observed, and `ranks` each cell's place among them."""

    looks_ahead = True

    def __init__(self, model: Model, option: str) -> None:
        super().__init__(model)
        self._of_cells = of_cells = [steps_of(model, observation) for observation in model.observations]
        observed = np.concatenate([steps[free] for steps, free in zip(of_cells, self.movable)])
        self.steps = np.unique(observed[observed != NO_LABEL])
        if not len(self.steps):
            hint = "Use `--folds 10`, or `--folds` with the name of an axis or a column."
            raise fault(Code.OPTION, f"`{option}` needs a series, and nothing here is observed through time", hint=hint)
        self.ranks = [np.where(steps == NO_LABEL, NO_LABEL, np.searchsorted(self.steps, steps)) for steps in of_cells]

    def _from_on(self, rank: int) -> list[Mask]:
        """The cells from one of `steps` on."""
        return [steps >= self.steps[rank] for steps in self._of_cells]

    def _label(self, rank: int) -> str:
        time = self.model.clock.time
        return f"{time.name} {time.label(int(self.steps[rank]))}"


class Peels(_InTime):
    """Peel k lacks the last k steps of each series, counted back from that series' own end, and predicts the first."""

    noun = "peel"

    def __init__(self, model: Model, count: int) -> None:
        super().__init__(model, "--peels")
        self._ends = [int(ranks[free].max(initial=NO_LABEL)) for ranks, free in zip(self.ranks, self.movable)]
        if not self._can_bear(count):
            most = next((each for each in range(len(self.steps), 0, -1) if self._can_bear(each)), 0)
            cause = f"the data, observed at {how_many(len(self.steps), 'step')}, cannot bear {how_many(count, 'peel')}"
            hint = f"Each must leave {_FEWEST_STEPS} steps, and more values than there are parameters. "
            raise fault(
                Code.OPTION, cause, hint=hint + (f"Use `--peels {most}` or fewer." if most else "Use `--folds`.")
            )
        self.labels = [str(peel) for peel in range(1, count + 1)]

    def _held(self, peel: int) -> list[Mask]:
        return [ranks > max(end - peel, NO_LABEL) for ranks, end in zip(self.ranks, self._ends)]

    def _can_bear(self, count: int) -> bool:
        """Whether enough is left. Parameters by time go with their steps, and so are not counted."""
        if count >= len(self.steps):
            return False
        model = self.model
        kept = [free & ~held for free, held in zip(self.movable, self._held(count))]
        ranks = np.concatenate([ranks[mask] for ranks, mask in zip(self.ranks, kept)])
        fixed = (each for each in model.unknowns if not each.random_effect)
        timeless = [each for each in fixed if model.clock.axes.isdisjoint(model.parameters[each.parameter].axes)]
        values = sum(times[mask].sum() for times, mask in zip(self.times, kept))
        has_steps = len(set(ranks.tolist()) - {NO_LABEL}) >= _FEWEST_STEPS
        return bool(has_steps and values > sum(unknown.reported.sum() for unknown in timeless))

    def split(self, index: int) -> Split:
        held = self._held(index + 1)
        first_held = [mask & ~later for mask, later in zip(held, self._held(index))]
        return self._of_masks(index, held, first_held, self._from_on(len(self.steps) - 1 - index))

    def last_step(self, index: int) -> int:
        """The last step at which a peel still has data."""
        kept = zip(self.ranks, self.movable, self._held(index + 1))
        return int(self.steps[max(ranks[free & ~held].max(initial=0) for ranks, free, held in kept)])


class FutureFolds(_InTime):
    """Each of the last `count` steps is predicted from all the steps before it. By default, the later half are."""

    def __init__(self, model: Model, count: int | None) -> None:
        super().__init__(model, f"--folds {FUTURE}")
        total = len(self.steps)
        count = total // 2 if count is None else count
        if not 0 < count < total:
            cause = f"the data are observed at {how_many(total, 'step')}, so the last {count or 1} cannot be predicted"
            raise fault(Code.OPTION, cause, hint="Leave at least one step to fit, and one to predict.")
        self._first = total - count
        self.labels = [self._label(rank) for rank in range(self._first, total)]

    def split(self, index: int) -> Split:
        rank = self._first + index
        held = self._from_on(rank)
        return self._of_masks(index, held, [each == rank for each in self.ranks], held)


class RandomFolds(Splits):
    """`count` folds, as equal as can be, dealt at random.

    What is dealt is a record: the values that lie at one cell of the same axes, with a vector whole. A record with a
    whole number as its weight stands for that many, as in WAIC and LOO, and each is dealt apart.
    """

    def __init__(self, model: Model, count: int, seed: int) -> None:
        super().__init__(model)
        self._seed = seed
        self._records = self._numbered_records()
        self._repeats = self._repeats_of_records()
        dealt = np.repeat(np.arange(len(self._repeats)), self._repeats)
        if not 2 <= count <= len(dealt):
            cause = f"{how_many(len(dealt), 'record')} cannot be dealt into {how_many(count, 'fold')}"
            raise fault(Code.OPTION, cause, hint="Give at least 2 folds, and at most one for each record.")
        self._dealt = np.random.default_rng([seed, _DEALING]).permutation(dealt)
        self.labels = [str(fold) for fold in range(1, count + 1)]

    def _numbered_records(self) -> list[Integers]:
        """For each observation, the number of each cell's record."""
        firsts: dict[Axes, int] = {}
        total = 0
        records = []
        for observation in self.model.observations:
            distribution = observation.distribution
            vector = distribution.along if isinstance(distribution, Multivariate) else None
            numbers = numbering(tuple(axis for axis in observation.axes if axis != vector))
            if numbers.axes not in firsts:
                firsts[numbers.axes] = total
                total += numbers.values.size
            records.append(firsts[numbers.axes] + evaluate_on(numbers, observation.axes).astype(np.int64))
        return records

    def _repeats_of_records(self) -> Integers:
        """How many each record stands for: its weight, if its values agree on a whole number; else 1, or 0 if empty."""
        records = np.concatenate([own[free] for own, free in zip(self._records, self.movable)])
        times = np.concatenate([own[free] for own, free in zip(self.times, self.movable)])
        most = np.zeros(max(int(own.max()) for own in self._records) + 1)
        np.maximum.at(most, records, times)
        is_single = (times != most[records]) | (times % 1 != 0) | (times.sum() > _MOST_REPEATS)
        most[records[is_single]] = 1
        return most.astype(np.int64)

    def split(self, index: int) -> Split:
        held = np.bincount(self._dealt[index :: len(self)], minlength=len(self._repeats))
        repeats = np.maximum(self._repeats, 1)
        parts = zip(self.times, self._records, self.movable)
        scored = [free * times * held[records] / repeats[records] for times, records, free in parts]
        return Split(self.labels[index], [times - own for times, own in zip(self.times, scored)], scored)

    def _drawn_by(self) -> str:
        return "" if len(self) == len(self._dealt) else str(self._seed)


class LabelFolds(Splits):
    """A fold for each label of an axis, or of a column. Values that have no such label are always fitted."""

    def __init__(self, model: Model, name: str) -> None:
        super().__init__(model)
        self._numbers: dict[str, int] = {}
        self._folds = [self._folds_of(observation, name) for observation in model.observations]
        used = np.concatenate([folds[free] for folds, free in zip(self._folds, self.movable)])
        self._used = np.unique(used[used != NO_LABEL])
        if len(self._used) < 2:
            raise self._too_few_labels(name)
        labels = list(self._numbers)
        self.labels = [f"{name} {labels[number]}" for number in self._used]

    def _folds_of(self, observation: Observation, name: str) -> Integers:
        """The number of each cell's label."""
        labels, positions = self._by_axis(observation, name) or self._by_column(observation, name) or ([], None)
        if positions is None:
            return np.full(shape(observation.axes), NO_LABEL)
        numbers = [self._numbers.setdefault(label, len(self._numbers)) for label in labels]
        folds = np.array([*numbers, NO_LABEL])[positions.astype(np.int64)]
        along = indivisible_along(observation)
        if along and np.ptp(folds, axis=observation.axes.index(along)).any():
            cause = f"`{observation.name}` counts whole along `{along.name}`, so no one `{name}` can be left out"
            raise fault(Code.OPTION, cause, observation.place, "Give `--folds` another axis, or a number.")
        return np.asarray(folds)

    def _by_axis(self, observation: Observation, name: str) -> tuple[Sequence[str], Array] | None:
        """The labels of the axis `name`, and each cell's position among them; None if the cells have none."""
        clock = self.model.clock
        dimension = self.model.dimensions.get(name)
        if dimension is None:
            return None
        positions = numbering((dimension.axis,))
        if name == "time" and dimension.axis not in observation.axes:
            steps = steps_of(self.model, observation)
            return (dimension.labels, steps.astype(float)) if (steps != NO_LABEL).any() else None
        aligned = clock.align([positions, constant(0, observation.axes)])[0]
        is_laid_on_it = set(aligned.axes) <= set(observation.axes)
        return (dimension.labels, evaluate_on(aligned, observation.axes)) if is_laid_on_it else None

    def _by_column(self, observation: Observation, name: str) -> tuple[Sequence[str], Array] | None:
        """The same for a column: `table.column`, or one of that name in a table that the response comes from."""
        model = self.model
        table_name, _, column = name.partition(".")
        tables = [table for table, _ in sources(model.tables, observation.datum)]
        if table_name in model.tables and column:
            tables = [model.tables[table_name]]
            name = column
        for table in (table for table in tables if not table.entry.tally):
            if header := table.table.find(name):
                codes, labels = table.table.labels(header)
                kept = table.cell_of_row >= 0
                positions = np.full(shape(table.axes), NO_LABEL)
                positions.reshape(-1)[table.cell_of_row[kept]] = codes[kept]
                aligned = model.clock.align([constant(positions, table.axes), constant(0, observation.axes)])[0]
                if set(aligned.axes) <= set(observation.axes):
                    return labels, evaluate_on(aligned, observation.axes)
        return None

    def _too_few_labels(self, name: str) -> Exception:
        model = self.model
        axes = dict.fromkeys(axis.name for each in model.observations for axis in each.axes if axis.size > 1)
        hint = f"Give a number of folds, `{FUTURE}`, a column, or an axis of the data ({listing(axes) or 'none'})."
        if len(self._used):
            return fault(
                Code.OPTION, f"the observed values have only one `{name}`, so it cannot be left out", hint=hint
            )
        if name not in model.dimensions:
            hint = f"{suggest(name, [*axes, FUTURE], 'choices')} {hint}"
        return fault(Code.OPTION, f"`--folds {name}`: no observed value has a `{name}`", hint=hint)

    def split(self, index: int) -> Split:
        held = [folds == self._used[index] for folds in self._folds]
        return self._of_masks(index, held, held, held)


@dataclass(frozen=True)
class Holdout:
    """What a call asks to have held out: `peels`, `folds` as `--folds` writes them, or both."""

    peels: int | None = None
    folds: str | None = None
    seed: int = 1

    def splits(self, model: Model) -> list[Splits]:
        """The peels and then the folds, as far as they are asked for. Whatever the data cannot bear is refused."""
        found: list[Splits] = [] if self.peels is None else [Peels(model, self.peels)]
        return found if self.folds is None else [*found, self._folds(model, self.folds)]

    def _folds(self, model: Model, text: str) -> Splits:
        name, colon, count = text.partition(":")
        if _is_whole(text):
            return RandomFolds(model, int(text), self.seed)
        if name == FUTURE and (_is_whole(count) or not colon):
            return FutureFolds(model, int(count) if colon else None)
        return LabelFolds(model, text)


def _is_whole(text: str) -> bool:
    digits = text.removeprefix("-")
    return digits.isascii() and digits.isdigit() and len(digits) < 19
