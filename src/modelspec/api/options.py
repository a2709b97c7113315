"""Every option, declared once: its name, its help, its default and the values that it allows.

The Python interface takes its defaults and checks from here, and the command line makes its flags from here. Nothing
heavy is imported, so that `--help` is quick.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, Generic, TypedDict, TypeVar

from modelspec.errors import Code, fault, suggest

if TYPE_CHECKING:
    from modelspec.inference.estimate import Settings
    from modelspec.workflows.validate.splits import Holdout

Which = int | str | None  # a variant, by number or by name
Changes = Mapping[str, Any] | None  # values by parameter, or files by table
Progress = Callable[[str, float], None]  # is told what is going on, and the share done

_Default = TypeVar("_Default")


@dataclass(frozen=True)
class AllowedValues:
    """A test of an option's value, with what to tell someone whose value fails it."""

    accepts: Callable[[Any], bool]
    hint: str


@dataclass(frozen=True)
class Option(Generic[_Default]):
    """One option. `name` is its keyword in Python; its flag is the same with hyphens, unless `spelling` is given."""

    name: str
    default: _Default
    help: str
    metavar: str | None = None
    allowed: AllowedValues | None = None
    spelling: str | None = None

    @property
    def flag(self) -> str:
        return self.spelling or "--" + self.name.replace("_", "-")

    def check(self, value: Any) -> None:
        """Raises `SpecError` for a value that is not allowed. None stands for "not given", and passes."""
        if value is not None and self.allowed and not self.allowed.accepts(value):
            raise fault(Code.OPTION, f"`{self.name}` cannot be {value}", hint=self.allowed.hint)


def _between(low: float, high: float) -> AllowedValues:
    return AllowedValues(lambda value: low <= value <= high, f"It must be from {low:g} to {high:,.10g}.")


def _one_of(*choices: str) -> AllowedValues:
    quoted = " or ".join(f"`{choice}`" for choice in choices)
    return AllowedValues(lambda value: value in choices, f"It must be {quoted}.")


_POSITIVE = AllowedValues(lambda value: 0 < value < 1e9, "Give a number above zero, and below a billion.")
_COUNT = AllowedValues(lambda value: 0 <= value < 2**63, "Give a whole number, zero or more.")
_AT_LEAST_ONE = _between(1, 1e7)

# Shared by most commands.
VARIANT = Option("variant", None, "Which variant; by default, the first.", "N_OR_NAME")
PICK = Option("pick", None, "Choose a level. May be repeated.", "FACTOR=LEVEL")
SET = Option("set", None, "Fix a parameter. May be repeated.", "NAME=VALUE")
DATA = Option("data", None, "Use another file. May be repeated.", "TABLE=FILE")
REAL = Option("real", False, "Use the real tables that `fetch` has downloaded, in place of the bundled ones.")
SEED = Option("seed", 1, "The same seed gives the same result.", allowed=_COUNT)
JOBS = Option("jobs", None, "Cores to use; by default, all.", allowed=_AT_LEAST_ONE)
JSON = Option("json", False, "Print one JSON document.")
OUT = Option("out", None, "The folder to write to.", "DIR")
OVERWRITE = Option("overwrite", False, "Replace another run in that folder.")
FIT = Option("fit", None, "Use the fit in a results folder.", "DIR")
CATALOGUE = Option("catalogue", None, "A catalogue of your own.", "DIR")
# Commands with no use for these accept them, so that a script can give every command the same options.
UNUSED_SEED = replace(SEED, help="Has no effect on this command.")
UNUSED_JOBS = replace(JOBS, help=UNUSED_SEED.help)

# Likelihoods and fitting.
METHOD = Option("method", "auto", "auto, mle, laplace, nuts, smc or pmcmc.", "M")
INTEGRATE = Option(
    "integrate",
    "auto",
    "How hidden quantities are integrated out where there is no exact way: auto, laplace, moments, particles or none.",
    "HOW",
)
STARTS = Option("starts", None, "Dispersed starts in the search for modes.", allowed=_AT_LEAST_ONE)
CHAINS = Option("chains", 4, "Chains to sample.", allowed=_between(1, 64))
WARMUP = Option("warmup", None, "Warm-up iterations in each chain.", allowed=_between(20, 1e7))
DRAWS = Option(
    "draws", None, "Draws in each chain. Without it, sampling goes on until converged.", allowed=_between(8, 1e7)
)
MAX_DRAWS = Option("max_draws", None, "The cap on draws in each chain.", allowed=DRAWS.allowed)
TARGET_ACCEPT = Option("target_accept", 0.8, "The acceptance rate that nuts aims at.", allowed=_between(0.3, 0.9999))
PARTICLES = Option("particles", None, "Particles for each independent population.", allowed=_AT_LEAST_ONE)
LOGLIK_PARTICLES = replace(PARTICLES, allowed=_POSITIVE)  # one run of the filter can afford more than a fit
PROPOSAL = Option(
    "proposal", "block", "For pmcmc; single is delayed rejection.", "block|single", _one_of("block", "single")
)
IMPUTATIONS = Option("imputations", 10, "Completed data sets, for `fill: draw` and `se`.", allowed=_AT_LEAST_ONE)
STORE_POINTWISE = Option(
    "store_pointwise", False, "Keep each draw's log-likelihood terms and new data, for ArviZ. Files grow."
)
TUNING: tuple[Option[Any], ...] = (
    STARTS,
    CHAINS,
    WARMUP,
    DRAWS,
    MAX_DRAWS,
    TARGET_ACCEPT,
    PARTICLES,
    PROPOSAL,
    IMPUTATIONS,
)

# sweep
ALL = Option("all", False, "Run the whole catalogue, and write an index page.")
BY = Option("by", None, "What to rank fits by: dic, waic, looic, aic, aicc, bic, evidence or cv.", "CRITERION")
STEPWISE = Option("stepwise", False, "Move from the first variant to better neighbours.")
REFITS = Option("refits", 20, "Under auto, the most contenders to sample.", allowed=_COUNT)
TIME_LIMIT = Option("time_limit", None, "Give up on a variant after this.", "SECONDS", _POSITIVE)
SCHEDULER = Option("scheduler", None, "Run on this Dask cluster.", "ADDRESS")
TOP = Option("top", 20, "Rows of the ranking to show.")

# validate, and sweep by cv
PEELS = Option("peels", None, "Refit without the last 1 to N steps of each series.", "N", _between(1, 1000))
FOLDS = Option(
    "folds", None, "Cross-validate: by K random folds, by each label of an axis or column, or `future`.", "K_OR_AXIS"
)

# analyze
AT = Option("at", "mean", "Which rates to analyse, if they vary in time.", "mean|LABEL|last|mean-inputs")
ANALYSIS_DRAWS = Option("draws", None, "With --fit, how many draws the intervals use.", allowed=_POSITIVE)
SOLVE = Option("solve", None, "Find the value that meets --for.", "PARAMETER")
TARGET = Option("target", "lambda=1", "What --solve aims at.", "MEASURE=VALUE", spelling="--for")
AGAINST = Option("against", None, "An LTRE, with this variant as the reference.", "N_OR_NAME")
STOCHASTIC = Option("stochastic", None, "Growth when these are drawn at random.", "years|variants")
STOCHASTIC_STEPS = Option("steps", 100_000, "Steps for --stochastic.", allowed=_POSITIVE)
THRESHOLD = Option("threshold", None, "A total below which the population is quasi-extinct.")
HORIZON = Option("horizon", 50, "Steps for --threshold.", allowed=_POSITIVE)
FULL = Option("full", False, "Leave nothing out for a model of over 2,000 classes.")

# simulate
SIMULATION_STEPS = Option("steps", None, "Run this many steps, whatever `time` says.", allowed=_POSITIVE)
PRIOR = Option("prior", False, "Draw the parameters from their priors.")
RANDOM_REPLICATES = 100  # the default where each run has parameters of its own
REPLICATES = Option(
    "replicates", None, f"How many runs; with --prior or --fit, {RANDOM_REPLICATES}.", allowed=_POSITIVE
)

# profile
VALUES = Option("values", None, "The values to fix it at.", "A,B,...")
FROM = Option("from", None, "Or the first value,")
TO = Option("to", None, "and the last.")
POINTS = Option("points", 11, "How many values.", allowed=_POSITIVE)

# forecast
FORECAST_STEPS = Option("steps", 10, "Steps past the data.", allowed=_POSITIVE)
SCENARIOS = Option("scenarios", None, "A scenario of the spec; by default, all.", "NAME", spelling="--scenario")
CHANGE = Option("change", None, "In a scenario of your own, change this,", "NAME=FORMULA")
ADD = Option("add", None, "add this to a state in each step,", "STATE=FORMULA")
HOLD = Option("hold", None, "and keep this rate as it was fitted.", "RATE")
BELOW = Option("below", None, "Give the chance of falling below this.", "QUANTITY=VALUE")
FORECAST_DRAWS = Option("draws", None, "Futures to draw; by default, 400.", allowed=_POSITIVE)
FORECAST_CSV = Option("csv", None, "Write every step's summary here.", "FILE")

# compare
WAY = Option("way", None, "fits, specs or systems; by default, what suits the arguments.", "WAY", spelling="--as")
COMPARISON_DRAWS = Option("draws", None, "Draws behind the intervals of systems.", allowed=_POSITIVE)
COMPARISON_CSV = Option("csv", None, "Also write the main table to a file.", "FILE")

# report
REPORT_FILE = Option("out", None, "By default, report.html in the folder, or NAME.html for a spec.", "FILE")
REPORT_VARIANT = replace(VARIANT, help="Which to show in detail; by default, the best or the first.")
FIGURES = Option("figures", None, "Also save each figure in this folder.", "DIR")
FORMAT = Option("format", "png", "For --figures.", "png|svg|pdf")

# fetch
MIRROR = Option("mirror", None, "Download from this folder of the same files; by default, MODELSPEC_MIRROR.", "URL")

# show and import
LATEX = Option("latex", False, "Print LaTeX.")
CODE = Option("code", False, "Print the generated kernels.")
OVERWRITE_SPECS = replace(OVERWRITE, help="Replace specs of the same names.")


class Tuning(TypedDict, total=False):
    """The types of the options in `TUNING`, for a type checker. docs/reference/fitting.md describes them."""

    starts: int | None
    chains: int | None
    warmup: int | None
    draws: int | None
    max_draws: int | None
    target_accept: float | None
    particles: int | None
    proposal: str | None
    imputations: int | None


def settings_for(
    seed: int,
    jobs: int | None,
    progress: Progress | None,
    integrate: str,
    tuning: Tuning,
    store_pointwise: bool = False,
) -> Settings:
    """What a fitting method is asked: the options that were given, once checked, and the defaults of the rest."""
    from modelspec.inference.estimate import Settings
    from modelspec.workflows.sweep.workers import cores

    declared = {option.name: option for option in TUNING}
    values: dict[str, Any] = {option.name: option.default for option in TUNING}
    for name, value in tuning.items():
        if value is None:
            continue
        if name not in declared:
            raise fault(Code.OPTION, f"unknown option `{name}`", hint=suggest(name, declared, "options"))
        declared[name].check(value)
        values[name] = value
    JOBS.check(jobs)
    SEED.check(seed)
    if progress:
        values["progress"] = progress
    return Settings((seed,), jobs=jobs or cores(), integrate=integrate, store_pointwise=store_pointwise, **values)


def holdout_for(peels: int | None, folds: int | str | None, seed: int) -> Holdout | None:
    """What is to be held out, once checked; None if nothing is."""
    from modelspec.workflows.validate.splits import Holdout

    if peels is not None and not isinstance(peels, Integral):
        raise fault(Code.OPTION, f"`peels` cannot be {peels!r}", hint="Give a whole number, such as 5.")
    PEELS.check(peels)
    if peels is None and folds is None:
        return None
    return Holdout(peels and int(peels), None if folds is None else str(folds).strip(), seed)
