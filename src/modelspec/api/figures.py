"""Figures and pages, for whatever has them."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from modelspec.api import options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from modelspec.report.context import ReportContext
    from modelspec.report.gallery import Gallery


class Illustrated(ABC):
    """The methods that draw the figures of a fit or of results, which docs/reference/report.md lists.

    matplotlib is imported only when one is asked for.
    """

    @cached_property
    @abstractmethod
    def _report_context(self) -> ReportContext: ...

    @cached_property
    def _gallery(self) -> Gallery:
        from modelspec.report.gallery import Gallery

        return Gallery(self._report_context)

    def figures(self) -> list[str]:
        """The names of the figures that suit this model."""
        return list(self._gallery.plots)

    def plot(self, name: str) -> Figure:
        """One of `figures()`, to look at, change or save."""
        return self._gallery.draw(name)

    def save_figures(self, folder: str | Path, format: str = options.FORMAT.default) -> list[Path]:
        """Writes every figure as `png`, `svg` or `pdf`, and warns of any that cannot be drawn."""
        files, problems = self._gallery.save(Path(folder), format)
        for problem in problems:
            warnings.warn(problem, stacklevel=2)
        return files
