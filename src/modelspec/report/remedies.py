"""What to do about each problem of a fit or a ranking: a sentence, and a command that does it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from modelspec.inference.methods import METHODS
from modelspec.inference.posterior import is_proper
from modelspec.notices import Kind, Notice
from modelspec.report.commands import Commands
from modelspec.report.display import wrapped
from modelspec.results.ranking import CV
from modelspec.results.record import FitRecord

if TYPE_CHECKING:
    from modelspec.report.context import ReportContext


Remedy = tuple[str, str]  # the sentence, which ends in a colon, and the command

_PEELS = 5
_FOLDS = 5
# What is asked of a second try, if the first was given no number.
_MORE = {"starts": 64, "max_draws": 40_000, "warmup": 2_000, "particles": 4_000}


@dataclass(frozen=True)
class Advice:
    """A warning, with what to do next."""

    text: str
    step: str
    command: str

    def __str__(self) -> str:
        """For the screen, where the command has a line to itself."""
        return "\n".join([self.text, *wrapped(self.step, "  ", "  "), f"    {self.command}"])


class Remedies:
    """The remedies for one report's fit and ranking. Each command repeats the choices that made them."""

    def __init__(self, context: ReportContext, commands: Commands, options: Mapping[str, Any] | None = None) -> None:
        self._context = context
        self.commands = commands
        self._run: dict[str, Any] = context.results.manifest["run"] if context.results else dict(options or {})

    @cached_property
    def _may_temper(self) -> bool:
        return all(map(is_proper, self._context.model.unknowns))

    def _more(self, *options: str) -> list[object]:
        """Options that ask for four times as much as the run had."""
        amounts = {name: max(4 * (self._run.get(name) or 0), _MORE[name]) for name in options}
        return [word for name, amount in amounts.items() for word in (f"--{name.replace('_', '-')}", amount)]

    def _method(self, method: str) -> list[object]:
        integrate = self._run.get("integrate", "auto")
        is_kept = integrate != "auto" and method == self._run.get("method")
        return [*(["--method", method] if method != "auto" else []), *(["--integrate", integrate] if is_kept else [])]

    def variant(self, number: int) -> list[object]:
        return ["--variant", number] if len(self._context.loaded.document.grid.variants) > 1 else []

    def refit(self, number: int, method: str, *options: object) -> str:
        return self.commands.line(
            "fit", *self.variant(number), *self._method(method), *options, "--out", f"refit-{number}"
        )

    def resweep(self, by: str | None = None) -> str:
        """The command of the same sweep, into a new folder; with `by`, ranked by another criterion."""
        results = self._context.results
        assert results
        picks: list[object] = []
        for factor, levels in results.factors.items() if self._run.get("variants", "all") != "all" else ():
            variants = results.loaded.document.grid.variants
            chosen = dict.fromkeys(variants[number - 1].levels[factor] for number in self._run["variants"])
            picks += ["--pick", f"{factor}={','.join(chosen)}"] if len(chosen) < len(levels) else []
        method = self._run["method"]
        criterion = by or results.criterion
        ranks: list[object] = (
            ["--by", criterion] if method == "auto" or criterion in (*METHODS[method].criteria, CV) else []
        )
        ranks += ["--folds", self._run.get("folds") or _FOLDS] if criterion == CV or self._run.get("folds") else []
        return self.commands.line("sweep", *picks, *self._method(method), *ranks, "--out", "resweep")

    def after_a_change(self) -> Remedy:
        """The remedy for a fault that only a change to the spec can mend."""
        step = "Make the change in a copy of the spec, and name the copy in this command:"
        if self._context.ranked or not self._context.stored:
            return step, self.resweep() if self._context.results else self.commands.line("check")
        return step, self.refit(self._context.variant.number, self._context.stored.record.method)

    def validation(self, record: FitRecord, *options: object) -> str:
        """The command that tests a fit's predictions: on the run's own folds and peels, if it had any."""
        held_out = [word for key in ("peels", "folds") if self._run.get(key) for word in (f"--{key}", self._run[key])]
        model = self._context.model
        peels = min(_PEELS, model.clock.steps // 4) if model.latent else 0
        usual = ["--peels", peels] if peels else ["--folds", min(_FOLDS, model.n)]
        return self.commands.line(
            "validate", *self.variant(record.variant), *self._method(record.method), *(held_out or usual), *options
        )

    def of_fit(self, record: FitRecord, problems: Sequence[Notice]) -> Remedy:
        """The remedy for the first of a fit's problems. A failure has one too."""
        problem = problems[0]
        if problem.kind is Kind.TROUBLED_IMPUTATIONS:
            return self.of_fit(record, problem.fields["problems"])
        if problem.kind in _OF_PROBLEMS:
            return _OF_PROBLEMS[problem.kind](self, record, problem)
        step = "Fit it alone, which shows any error in full and tries a surer method if the first fails its checks:"
        return step, self.refit(record.variant, "auto")

    def of_ranking(self, caution: Notice) -> Remedy:
        """The remedy for one of the cautions of a results folder."""
        if caution.kind is Kind.TEXT:
            return "If that is a mistake, mend the spec or its data. This lists every such doubt:", self.commands.line(
                "check"
            )
        if caution.kind in (Kind.OVERDISPERSED_LEADER, Kind.PROBABILITIES_AND_DENSITIES):
            return self.after_a_change()
        step, by = _OF_RANKINGS.get(caution.kind, ("After any change to the spec, rank again:", None))
        if caution.kind is Kind.UNRANKED_LEVELS and self._context.results:
            row = next(row for row in self._context.results.ranking if not row.ranked)
            return self.of_fit(row.record, row.problems)
        return step, self.resweep(by=by)

    def search_harder(self, record: FitRecord, problem: Notice) -> Remedy:
        step = "The search may have missed the best fit. Search from more starts:"
        return step, self.refit(record.variant, record.method, *self._more("starts"))

    def profile(self, record: FitRecord, problem: Notice) -> Remedy:
        name = problem.fields["names"][0]
        words = self._context.names.labelled(name)
        what = f"`{name}` ({words})" if words else f"`{name}`"
        step = f"The data do not pin down {what}, so do not quote it. See which values they allow; then fix it, or give"
        step += " it a prior:"
        if problem.kind is Kind.AT_BOUND:
            step = f"The estimate of {what} is at the edge of its range, such as a variance of zero. That can be a true"
            step += " result, but intervals that depend on it may be too narrow. See which values the data allow:"
        is_profiled = any(note.kind is Kind.PROFILED and name in note.fields["names"] for note in record.notes)
        if is_profiled and problem.kind is Kind.AT_BOUND:
            step = (
                f"The data allow {what} to be at the edge of its range, such as a variance of zero. That can be a true"
            )
            step += (
                " result, but intervals that depend on it may be too narrow. Give it a proper prior in a copy of the"
            )
            return f"{step} spec, and name the copy in this command:", self.refit(record.variant, "auto")
        method = self._method(record.method if METHODS[record.method].optimises else "auto")
        return step, self.commands.line("profile", name, *self.variant(record.variant), *method)

    def sample(self, record: FitRecord, problem: Notice) -> Remedy:
        step = "The intervals and criteria rest on an approximation, and may be off. Sample the posterior instead:"
        if problem.kind is Kind.MISPLACED_INTERVALS and len(record.problems) == 1:
            idle = {name for note in record.notes if note.kind is Kind.IDLE for name in note.fields["names"]}
            minor = ", and the data have no bearing on what is named" if idle >= set(problem.fields["names"]) else ""
            step = f"The other parameters' intervals passed this check{minor}. To be sure, sample the posterior:"
        return step, self.refit(record.variant, problem.fields.get("exact_by", "nuts"))

    def temper(self, record: FitRecord, problem: Notice) -> Remedy:
        if not self._may_temper or not METHODS[record.method].uses_gradient:
            step = "Quite different values fit about as well. Search harder, or give priors that rule some out:"
            return step, self.refit(record.variant, record.method, *self._more("starts"))
        return "Quite different values fit about as well. Weigh them all:", self.refit(record.variant, "smc")

    def sample_longer(self, record: FitRecord, problem: Notice) -> Remedy:
        step = "Another run could give other numbers. Sample for longer:"
        return step, self.refit(record.variant, record.method, *self._more("warmup", "max_draws"))

    def take_smaller_steps(self, record: FitRecord, problem: Notice) -> Remedy:
        step = "The sampler may have missed part of the posterior. Give it smaller steps:"
        return step, self.refit(record.variant, record.method, "--target-accept", 0.99)

    def add_particles(self, record: FitRecord, problem: Notice) -> Remedy:
        return "Use more particles:", self.refit(record.variant, record.method, *self._more("particles"))

    def list_refits(self, record: FitRecord, problem: Notice) -> Remedy:
        return "This gives the status of each fold and peel:", self.validation(record, "--json")

    def show_priors(self, record: FitRecord, problem: Notice) -> Remedy:
        return "This lists the priors to change:", self.commands.line("show", *self.variant(record.variant))


_OF_PROBLEMS: dict[Kind, Callable[[Remedies, FitRecord, Notice], Remedy]] = {
    Kind.OPTIMISER_NOT_CONVERGED: Remedies.search_harder,
    Kind.NOT_A_MAXIMUM: Remedies.search_harder,
    Kind.MODES_STILL_APPEARING: Remedies.search_harder,
    Kind.NOT_IDENTIFIED: Remedies.profile,
    Kind.AT_BOUND: Remedies.profile,
    Kind.HEAVY_WEIGHTS: Remedies.sample,
    Kind.UNEVEN_WEIGHTS: Remedies.sample,
    Kind.MISPLACED_INTERVALS: Remedies.sample,
    Kind.MISJUDGED_EVIDENCE: Remedies.sample,
    Kind.LARGE_APPROXIMATION_ERROR: Remedies.sample,
    Kind.UNCHECKED_APPROXIMATION: Remedies.sample,
    Kind.SHIFTED_ESTIMATES: Remedies.sample,
    Kind.RIVAL_MODE: Remedies.temper,
    Kind.CHAINS_IN_DIFFERENT_MODES: Remedies.temper,
    Kind.OTHER_MODES_FOUND: Remedies.temper,
    Kind.CHAINS_NOT_CONVERGED: Remedies.sample_longer,
    Kind.UNSTEADY_SDS: Remedies.sample_longer,
    Kind.RUNS_DISAGREE: Remedies.sample_longer,
    Kind.MANY_DIVERGENCES: Remedies.take_smaller_steps,
    Kind.FILTER_COLLAPSED: Remedies.add_particles,
    Kind.ROUGH_CRITERIA: Remedies.add_particles,
    Kind.TROUBLED_REFIT: Remedies.list_refits,
    Kind.COUNT_UNBOUNDED: Remedies.show_priors,
}

# The sentence, and the criterion to rank by if it is another.
_OF_RANKINGS: dict[Kind, tuple[str, str | None]] = {
    Kind.UNFINISHED: ("The command that made this folder resumes it. This one starts afresh:", None),
    Kind.STEPWISE_WEIGHTS: ("For weights over the whole grid, fit every variant:", None),
    Kind.DOUBTFUL_DIC_OF_VARIANTS: ("Rank by a criterion that allows for that:", "looic"),
}
