"""The search for modes across a grid, in rounds.

In round 0 each variant optimises from its own starts. In each later round it optimises from the modes that its
neighbours improved in the round before, and restarts at random if it has found many modes. A round reads only earlier
rounds, and each search is written as it ends, so neither the order of work, nor the workers, nor an
interruption can change the result.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from modelspec.data.writing import write_atomically
from modelspec.inference.estimate import Elements
from modelspec.inference.optimisation.modes import SAME_MODE, Modes
from modelspec.spec.grid import Variant
from modelspec.workflows.sweep.tasks import SearchResult, SearchTask

ROUNDS = 9
_MOST_RESTARTS = 4
_MANY_NEIGHBOURS = 6  # with this many, a variant finds nearly every better mode through them, so it restarts less

# The rounds in which a variant restarts, and those in which it tries mirror images of its best mode.
# The rounds between them let what was found spread.
_RESTARTING = (2,)
_RESTARTING_WITH_FEW_NEIGHBOURS = (2, 4)
_MIRRORING = (3, 5, 7)

History = dict[int, SearchResult]  # one variant's results, by the number of each round that it searched in


class Rounds:
    """The progress of the search, from which it works out each round's tasks.

    A small file for each variant holds its history. That is read at most once, and then kept in memory.
    """

    def __init__(self, folder: Path, neighbours: Callable[[Variant], Sequence[Variant]]) -> None:
        self.folder = folder
        self.neighbours = neighbours
        self._histories: dict[int, History] = {}

    def record(self, task: SearchTask, result: SearchResult) -> None:
        """Adds the result of a search to its variant's history."""
        history = self._history(task.variant) | {task.round: result}
        self.folder.mkdir(exist_ok=True)
        write_atomically(self._file(task.variant), json.dumps(history, default=_stored).encode())
        self._histories[task.variant.number] = history

    def latest(self, variant: Variant) -> SearchResult:
        """All that has been found for a variant. It is a copy, since a fit goes on to change the modes."""
        return copy.deepcopy(_before(self._history(variant), ROUNDS + 1))

    def first_round(self, variants: Sequence[Variant], leader: Variant | None = None) -> list[SearchTask]:
        """The searches of round 0 that are still to do. Each starts from the mode of `leader` too."""
        points = self.latest(leader).points if leader else []
        return [SearchTask(variant, 0, points=points) for variant in variants if 0 not in self._history(variant)]

    def later_round(self, number: int, variants: Sequence[Variant]) -> list[SearchTask]:
        """The searches of one round that are still to do."""
        improved = {}  # the points of the variants that did better in the round before
        waiting = []
        for variant in variants:
            history = self._history(variant)
            last = _before(history, number)
            earlier = _before(history, number - 1)
            if last.modes is None:
                continue
            if earlier.modes is None or last.modes.log_density > earlier.modes.log_density + SAME_MODE:
                improved[variant.number] = last.points
            if number not in history:
                waiting.append((variant, last.modes))
        tasks = [self._task(variant, number, modes, improved) for variant, modes in waiting]
        return [task for task in tasks if task]

    def _task(
        self, variant: Variant, number: int, modes: Modes, improved: Mapping[int, Sequence[Elements]]
    ) -> SearchTask | None:
        """A variant's search in round `number`, unless it has nothing to try."""
        neighbours = self.neighbours(variant)
        points = [point for other in neighbours for point in improved.get(other.number, [])]
        has_few_neighbours = len(neighbours) < _MANY_NEIGHBOURS
        restarting = _RESTARTING_WITH_FEW_NEIGHBOURS if has_few_neighbours else _RESTARTING
        restarts = min(modes.ruggedness, _MOST_RESTARTS) if number in restarting else 0
        mirrors = number in _MIRRORING and modes.wants_mirroring and (has_few_neighbours or modes.ruggedness > 0)
        if not (points or restarts or mirrors):
            return None
        # A search changes its modes in place, and the history must stay as it was written.
        return SearchTask(variant, number, copy.deepcopy(modes), points, restarts, mirrors)

    def _file(self, variant: Variant) -> Path:
        return self.folder / f"{variant.number}.json"

    def _history(self, variant: Variant) -> History:
        if variant.number not in self._histories:
            self._histories[variant.number] = _read(self._file(variant))
        return self._histories[variant.number]


def _stored(part: SearchResult | Modes) -> object:
    """A part of a history, in the types that JSON has."""
    return part.stored() if isinstance(part, Modes) else vars(part)


def _read(path: Path) -> History:
    """The history in a file. If that is missing or damaged, the search starts again."""
    try:
        return {
            int(number): SearchResult(each["modes"] and Modes.restored(each["modes"]), each["points"])
            for number, each in json.loads(path.read_bytes()).items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def _before(history: History, number: int) -> SearchResult:
    """The result of the last round before `number` in which the variant searched."""
    earlier = [each for each in history if each < number]
    return history[max(earlier)] if earlier else SearchResult(None, [])
