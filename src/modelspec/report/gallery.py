"""Choosing, drawing and saving the figures of a report."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from modelspec.data.writing import write_atomically
from modelspec.errors import Code, ModelspecError, fault, listing, suggest
from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.plots import (
    across_variants,
    dynamics,
    graphs,
    harvest,
    kernels,
    observations,
    posterior,
    rates,
    regressions,
    residuals,
    retrospective,
    scenarios,
    structure,
    support,
)
from modelspec.report.plots.plot import Plot
from modelspec.results.folder_names import without_folders
from modelspec.results.storage.folder import writable_folder

FORMATS = ("png", "svg", "pdf")
# The functions that offer plots, by the section of the page that those stand in.
KINDS: dict[str, tuple[Callable[[ReportContext], Iterable[Plot]], ...]] = {
    "ranking": (support.plots, across_variants.plots),
    "scenarios": (scenarios.plots,),
    "data": (regressions.plots, observations.plots),
    "checks": (residuals.plots, retrospective.plots),
    "population": (
        graphs.life_cycle_plots,
        graphs.web_plots,
        harvest.plots,
        kernels.plots,
        structure.plots,
        rates.plots,
        dynamics.plots,
    ),
    "estimates": (posterior.plots,),
}


def reason(error: Exception) -> str:
    """Why something could not be shown, on one line."""
    text = str(error) if isinstance(error, ModelspecError) else f"{type(error).__name__}: {error}"
    return " ".join(without_folders(text).split()).rstrip(".")


def require_format(kind: str) -> None:
    if kind not in FORMATS:
        raise fault(Code.OPTION, f"figures cannot be saved as `{kind}`", hint=f"Give one of: {listing(FORMATS)}.")


def _raise(error: Exception) -> Figure:
    raise error


class Gallery:
    """The figures that suit a model or a fit, by name. A second of a kind is named like `series-2`."""

    def __init__(self, context: ReportContext) -> None:
        self.context = context
        self.plots: dict[str, Plot] = {}
        self.sections: dict[str, str] = {}
        seen = Counter[str]()
        for section, kinds in KINDS.items():
            if context.failed and section != "ranking":
                continue
            for plot in itertools.chain.from_iterable(map(self._offered_by, kinds)):
                seen[plot.name] += 1
                name = plot.name if seen[plot.name] == 1 else f"{plot.name}-{seen[plot.name]}"
                self.plots[name] = plot
                self.sections[name] = plot.section or section

    def _offered_by(self, kind: Callable[[ReportContext], Iterable[Plot]]) -> list[Plot]:
        try:
            return list(kind(self.context))
        except Exception as error:  # one kind's fault must not cost the others; it is raised when drawn
            name = kind.__module__.rpartition(".")[2]
            return [Plot(name, name.capitalize(), "", partial(_raise, error))]

    def draw(self, name: str) -> Figure:
        """The figure of that name, with its title and any warnings on it."""
        if name not in self.plots:
            raise fault(Code.OPTION, f"there is no figure `{name}`", hint=suggest(str(name), self.plots, "figures"))
        context = self.context
        plot = self.plots[name]
        doubtful = context.fit is not None and not context.fit.record.ok and self.sections[name] != "ranking"
        stamps = ["DOUBTFUL FIT"] if doubtful else []
        if context.simulated:
            stamps.append("SIMULATED DATA")
        with np.errstate(all="ignore"), panels.own_settings():
            figure = plot.draw()
            panels.place_labels(figure)
            panels.add_heading(figure, plot.title, stamps)
        return figure

    def save(self, folder: Path, kind: str) -> tuple[list[Path], list[str]]:
        """Writes each figure as NAME.KIND. Gives the files, and a line for each that could not be drawn."""
        require_format(kind)
        files = []
        problems = []
        writable_folder(folder)
        for name in self.plots:
            try:
                content = panels.encoded(self.draw(name), kind)
            except Exception as error:
                problems.append(f"The figure `{name}` could not be made: {reason(error)}.")
                continue
            files.append(folder / f"{name}.{kind}")
            write_atomically(files[-1], content)
        return files, problems
