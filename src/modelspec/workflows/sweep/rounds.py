"""The search for modes across a grid, in rounds.

In round 0 each variant climbs from its own starts. In each later round it climbs from the modes that its
neighbours improved in the round before, and hops if it has found many modes. A round reads only earlier
rounds, and each climb is written as it ends, so neither the order of work, nor the workers, nor an
interruption can change the result.
"""

from __future__ import annotations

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
_MANY_NEIGHBOURS = 6  # with this many, a variant finds nearly every better mode through them, so it hops less
_RESTARTING, _RESTARTING_IF_SECLUDED = (2,), (2, 4)
_MIRRORING = (3, 5, 7)  # the rounds after those let what was found spread


class Rounds:
    """A small file for each variant holds its modes after each round that it climbed in."""

    def __init__(self, folder: Path, neighbours: Callable[[Variant], Sequence[Variant]]) -> None:
        self.folder, self.neighbours = folder, neighbours

    def _read(self, variant: Variant) -> dict[int, SearchResult]:
        try:
            stored = json.loads((self.folder / f"{variant.number}.json").read_text())
            return {
                int(number): SearchResult(each["modes"] and Modes.restored(each["modes"]), each["points"])
                for number, each in stored.items()
            }
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return {}

    def record(self, task: SearchTask, result: SearchResult) -> None:
        rounds = self._read(task.variant) | {task.round: result}
        self.folder.mkdir(exist_ok=True)
        content = json.dumps(rounds, default=vars)
        write_atomically(self.folder / f"{task.variant.number}.json", content.encode())

    def latest(self, variant: Variant) -> SearchResult:
        return _before(self._read(variant), ROUNDS + 1)

    def first_round(self, variants: Sequence[Variant], leader: Variant | None = None) -> list[SearchTask]:
        """The climbs of round 0 that are still to do. Each starts from the mode of `leader` too."""
        points = self.latest(leader).points if leader else []
        return [SearchTask(variant, 0, points=points) for variant in variants if 0 not in self._read(variant)]

    def later_round(self, number: int, variants: Sequence[Variant]) -> list[SearchTask]:
        """The climbs of one round that are still to do."""
        improved, waiting = {}, {}
        for variant in variants:
            rounds = self._read(variant)
            last, earlier = _before(rounds, number), _before(rounds, number - 1)
            if last.modes and (not earlier.modes or last.modes.log_density > earlier.modes.log_density + SAME_MODE):
                improved[variant.number] = last.points
            if last.modes and number not in rounds:
                waiting[variant.number] = last.modes
        tasks = (self._task(v, number, waiting[v.number], improved) for v in variants if v.number in waiting)
        return [search for search in tasks if search.points or search.restarts or search.mirrors]

    def _task(
        self, variant: Variant, number: int, modes: Modes, improved: Mapping[int, Sequence[Elements]]
    ) -> SearchTask:
        neighbours = self.neighbours(variant)
        points = [point for other in neighbours for point in improved.get(other.number, [])]
        secluded = len(neighbours) < _MANY_NEIGHBOURS
        restarts = (
            min(modes.ruggedness, _MOST_RESTARTS)
            if number in (_RESTARTING_IF_SECLUDED if secluded else _RESTARTING)
            else 0
        )
        mirrors = number in _MIRRORING and modes.wants_mirroring and (secluded or modes.ruggedness > 0)
        return SearchTask(variant, number, modes, points, restarts, mirrors)


def _before(rounds: dict[int, SearchResult], number: int) -> SearchResult:
    return next((rounds[i] for i in range(number - 1, -1, -1) if i in rounds), SearchResult(None, []))
