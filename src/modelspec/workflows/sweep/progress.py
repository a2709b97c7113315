"""A sweep's progress as a count of its tasks, which only rises."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable


class CountedStage(str):
    """The words of a stage that end in its count, such as `140 of 216`, and so need no percentage."""

    __slots__ = ()


class Tally:
    """Tells `progress` how many tasks of each stage are done. A stage that is taken up again goes on counting."""

    def __init__(self, progress: Callable[[str, float], None]) -> None:
        self._progress = progress
        self._done = Counter[str]()
        self._total = Counter[str]()

    def expect(self, stage: str, tasks: int) -> None:
        """Adds tasks to a stage."""
        self._total[stage] += tasks
        if tasks:
            self._tell(stage)

    def finish_one(self, stage: str) -> None:
        self._done[stage] += 1
        self._tell(stage)

    def _tell(self, stage: str) -> None:
        done = self._done[stage]
        total = self._total[stage]
        self._progress(CountedStage(f"{stage}: {done:,} of {total:,}"), done / total)
