"""Choosing, drawing and saving the figures of a context."""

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
from modelspec.report.plots import dynamics, graphs, harvest, kernels, observations, posterior, rates, support
from modelspec.report.plots.plot import Plot
from modelspec.results.storage.folder import writable_folder

FORMATS = ("png", "svg", "pdf")
# By the section of the page that they stand in.
KINDS: dict[str, tuple[Callable[[ReportContext], Iterable[Plot]], ...]] = {
    "ranking": (support.plots,),
    "data": (observations.plots,),
    "population": (
        graphs.life_cycle_plots,
        graphs.web_plots,
        harvest.plots,
        kernels.plots,
        rates.plots,
        dynamics.plots,
    ),
    "estimates": (posterior.plots,),
}


def reason(error: Exception) -> str:
    """Why something could not be shown, on one line."""
    text = str(error) if isinstance(error, ModelspecError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split()).rstrip(".")


def require_format(kind: str) -> None:
    if kind not in FORMATS:
        raise fault(Code.OPTION, f"figures cannot be saved as `{kind}`", hint=f"Give one of: {listing(FORMATS)}.")


def _raise(error: Exception) -> Figure:
    raise error


class Gallery:
    """The plots that suit a context, by name. A second of a kind is named like `series-2`."""

    def __init__(self, context: ReportContext) -> None:
        self.context, self.plots, self.sections = context, dict[str, Plot](), dict[str, str]()
        seen = Counter[str]()
        for section, kinds in KINDS.items():
            if context.failed and section != "ranking":
                continue
            for plot in itertools.chain.from_iterable(map(self._of, kinds)):
                seen[plot.name] += 1
                name = plot.name if seen[plot.name] == 1 else f"{plot.name}-{seen[plot.name]}"
                self.plots[name], self.sections[name] = plot, section

    def _of(self, kind: Callable[[ReportContext], Iterable[Plot]]) -> list[Plot]:
        try:
            return list(kind(self.context))
        except Exception as error:  # one kind's fault must not cost the others; it is raised when drawn
            name = kind.__module__.rpartition(".")[2]
            return [Plot(name, name.capitalize(), "", partial(_raise, error))]

    def draw(self, name: str) -> Figure:
        if name not in self.plots:
            raise fault(Code.OPTION, f"there is no figure `{name}`", hint=suggest(str(name), self.plots, "figures"))
        context, plot = self.context, self.plots[name]
        doubtful = (
            context.fit is not None and context.fit.summary["status"] != "ok" and self.sections[name] != "ranking"
        )
        with np.errstate(all="ignore"), panels.own_settings():
            figure = plot.draw()
            panels.place_labels(figure)
            panels.head(figure, plot.title, ["DOUBTFUL FIT"] * doubtful + ["SIMULATED DATA"] * bool(context.simulated))
        return figure

    def save(self, folder: Path, kind: str) -> tuple[list[Path], list[str]]:
        """Writes each figure as NAME.KIND. Gives the files, and a line for each that could not be drawn."""
        require_format(kind)
        files, problems = [], []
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
