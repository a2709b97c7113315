"""The record of one variant's fit: all that is known of it but its draws.

Every reader of a fit, from the ranking to the screen, takes this one form. `to_dict` gives the JSON of `modelspec fit`,
which is also what a results folder stores, and `from_dict` reads that back, as any release wrote it.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from modelspec.inference.estimate import CRITERIA
from modelspec.notices import Kind, Notice, has_kind, notice
from modelspec.results import notice_json, wording
from modelspec.results.checks import verdict_json
from modelspec.results.checks.verdicts import FitVerdict, failures
from modelspec.results.folder_names import without_folders_in
from modelspec.results.notes import as_notice, from_released
from modelspec.results.sign_evidence import SignEvidence
from modelspec.spec.grid import Variant

PARAMETER_COLUMNS = ("estimate", "sd", "lower", "upper", "rhat", "ess")
_RANKING_FLAGS = ("dic_doubtful", "improper_posterior")  # the diagnostics that a sweep reads of every variant
CROSS_VALIDATION, RETROSPECTIVE = "cross_validation", "retrospective"  # the diagnostics that folds and peels add
_RELEASED_FAILURE = "failed: "


@dataclass(frozen=True)
class ParameterRow:
    """What a fit says of one estimated element. A number that is undefined or infinite is None.

    `extra` holds the columns that only some methods give, such as `ess_tail` and `mcse`.
    """

    estimate: float | None = None
    sd: float | None = None
    lower: float | None = None
    upper: float | None = None
    rhat: float | None = None
    ess: float | None = None
    extra: Mapping[str, float | None] = field(default_factory=dict)
    sign: SignEvidence | None = None

    def to_dict(self) -> dict[str, Any]:
        columns = {name: getattr(self, name) for name in PARAMETER_COLUMNS}
        return {**columns, **self.extra, **(asdict(self.sign) if self.sign else {})}

    @classmethod
    def from_dict(cls, columns: Mapping[str, Any]) -> ParameterRow:
        extra = dict(columns)
        usual = {name: extra.pop(name, None) for name in PARAMETER_COLUMNS}
        sign = None
        if "odds_ratio" in extra:
            sign = SignEvidence(**{each.name: extra.pop(each.name) for each in fields(SignEvidence)})
        return cls(**usual, extra=extra, sign=sign)


@dataclass(frozen=True)
class FitRecord:
    """One variant's fit, or its failure. A number that is undefined or infinite is None.

    `integrated_by` says how hidden quantities were integrated out; it is None for a failure, and in the files of
    releases that did not record it. `problems` are reasons not to trust the fit. `warnings` are those of the model's
    notes that may tell of a mistake. A `transient` failure is tried again when a sweep resumes.
    `criteria` has every name in `CRITERIA`, and whatever a method gives beside them, such as the penalty `p_dic`.

    The fingerprints are of the values observed and of the cells left out, and `discrete` says of each observation
    whether it has probabilities rather than densities: criteria compare only fits that agree in these, and `cv`
    only those that agree in their folds too.
    `screened` is the first fit that this one replaced in a sweep.
    `checks` are the verdicts on its residuals, which have no say in its status; None in files that lack them.
    """

    variant: int
    name: str | None
    levels: Mapping[str, str]
    method: str
    integrated_by: str | None = None
    failure: Notice | None = None
    transient: bool = False
    problems: tuple[Notice, ...] = ()
    notes: tuple[Notice, ...] = ()
    warnings: tuple[str, ...] = ()
    k: int | None = None
    n: int | None = None
    loglik: float | None = None
    logpost: float | None = None
    criteria: Mapping[str, float | None] = field(default_factory=lambda: dict.fromkeys(CRITERIA))
    r_squared: float | None = None
    parameters: Mapping[str, ParameterRow] = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    data_fingerprint: str | None = None
    left_out_fingerprint: str | None = None
    folds_fingerprint: str | None = None
    discrete: tuple[bool, ...] | None = None
    screened: FitRecord | None = None
    checks: tuple[FitVerdict, ...] | None = None

    def __post_init__(self) -> None:
        """A record travels, so its texts name files without their folders."""
        for name in ("failure", "problems", "notes", "warnings"):
            object.__setattr__(self, name, without_folders_in(getattr(self, name)))

    @classmethod
    def of_failure(cls, variant: Variant, method: str, failure: Notice, transient: bool = False) -> FitRecord:
        """The record of a variant that could not be fitted."""
        levels = {str(factor): str(level) for factor, level in variant.levels.items()}
        name = variant.name and str(variant.name)
        return cls(variant.number, name, levels, method, failure=failure, transient=transient)

    @property
    def failed(self) -> bool:
        return self.failure is not None

    @property
    def ok(self) -> bool:
        """Whether there is a fit, and it passed its checks."""
        return not (self.failed or self.problems)

    @property
    def caution(self) -> str:
        """A sentence of warning, for a fit that is not `ok`. An estimate at its bound is a result all the same."""
        status = self.status.rstrip(".")
        if self.problems and all(problem.kind is Kind.AT_BOUND for problem in self.problems):
            return f"Read this fit with care: {status}."
        return f"Do not trust this fit: {status}."

    @property
    def screened_out(self) -> bool:
        """Whether this is a sweep's first look at a variant, which was not checked."""
        return has_kind(self.problems, Kind.SCREENED_OUT)

    @property
    def status(self) -> str:
        """In words: why the fit failed, or its problems, or `ok`."""
        return wording.failed(self.failure) if self.failure else wording.status(self.problems)

    @property
    def worded_notes(self) -> list[str]:
        return [wording.words(note) for note in self.notes]

    @property
    def dic_doubtful(self) -> bool:
        return bool(self.diagnostics.get("dic_doubtful"))

    @property
    def improper_posterior(self) -> bool:
        return bool(self.diagnostics.get("improper_posterior"))

    @property
    def has_signed_priors(self) -> bool:
        """Whether some prior leans towards a sign without fixing it, as an expert's expectation does."""
        chances = (row.sign.prior_p_positive for row in self.parameters.values() if row.sign)
        return any(0.1 < chance < 0.9 and not math.isclose(chance, 0.5) for chance in chances)

    def for_ranking(self) -> FitRecord:
        """This record without its parameters, notes, passed checks and most diagnostics, to save memory."""
        flags = {flag: bool(self.diagnostics.get(flag)) for flag in _RANKING_FLAGS}
        return replace(self, parameters={}, notes=(), diagnostics=flags, checks=self.checks and failures(self.checks))

    def to_dict(self) -> dict[str, Any]:
        """The JSON of `modelspec fit`. The status and the notes are in words, and again under `codes`."""
        diagnostics = copy.deepcopy(dict(self.diagnostics))
        if self.screened:
            diagnostics["screened"] = _flattened(self.screened.to_dict())
        found: dict[str, Any] = {
            "variant": self.variant,
            "name": self.name,
            "levels": dict(self.levels),
            "method": self.method,
            "integrated_by": self.integrated_by,
            "status": self.status,
            "k": self.k,
            "n": self.n,
            "loglik": self.loglik,
            "logpost": self.logpost,
            **self.criteria,
            "r_squared": self.r_squared,
            "checks": verdict_json.encoded(self.checks),
            "parameters": {name: row.to_dict() for name, row in self.parameters.items()},
            "diagnostics": diagnostics,
            "notes": self.worded_notes,
            "warnings": list(self.warnings),
            "data_fingerprint": self.data_fingerprint,
            "codes": {
                "failure": self.failure and notice_json.encoded(self.failure),
                "problems": notice_json.encoded(self.problems),
                "notes": notice_json.encoded(self.notes),
            },
        }
        if self.failed or self.transient:
            found["transient"] = self.transient
        if self.discrete is not None:
            found["left_out_fingerprint"] = self.left_out_fingerprint
            found["discrete"] = list(self.discrete)
        if self.folds_fingerprint:
            found["folds_fingerprint"] = self.folds_fingerprint
        return found

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> FitRecord:
        """Reads what `to_dict` gives, or gave in an earlier release, when there were fewer keys."""
        diagnostics = dict(stored.get("diagnostics", {}))
        diagnostics |= {flag: stored[flag] for flag in _RANKING_FLAGS if flag in stored}
        screened = diagnostics.pop("screened", None)
        failure, problems, notes = _notices_of(stored)
        return cls(
            variant=stored["variant"],
            name=stored["name"],
            levels=stored["levels"],
            method=stored["method"],
            integrated_by=stored.get("integrated_by"),
            failure=failure,
            transient=stored.get("transient", False),
            problems=problems,
            notes=notes,
            warnings=tuple(stored.get("warnings", ())),
            k=stored["k"],
            n=stored["n"],
            loglik=stored["loglik"],
            logpost=stored["logpost"],
            criteria=_criteria_of(stored),
            r_squared=stored["r_squared"],
            parameters={name: ParameterRow.from_dict(row) for name, row in stored.get("parameters", {}).items()},
            diagnostics=diagnostics,
            data_fingerprint=stored["data_fingerprint"],
            left_out_fingerprint=stored.get("left_out_fingerprint"),
            folds_fingerprint=stored.get("folds_fingerprint"),
            discrete=tuple(stored["discrete"]) if "discrete" in stored else None,
            screened=cls.from_dict(screened) if screened else None,
            checks=verdict_json.decoded(stored.get("checks")),
        )


def _criteria_of(stored: Mapping[str, Any]) -> dict[str, float | None]:
    """A stored fit's criteria and the numbers that go with them, which are all the keys that mean nothing else."""
    others = {*(each.name for each in fields(FitRecord)), *_RANKING_FLAGS}
    numbers = {key: value for key, value in stored.items() if value is None or isinstance(value, int | float)}
    return dict.fromkeys(CRITERIA) | {key: value for key, value in numbers.items() if key not in others}


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    """A record as the JSON of its refit holds it: without the bulk, and with its flags at the top level."""
    kept = {key: value for key, value in record.items() if key not in ("parameters", "diagnostics", "notes", "checks")}
    return kept | {flag: bool(record["diagnostics"].get(flag)) for flag in _RANKING_FLAGS}


def _notices_of(stored: Mapping[str, Any]) -> tuple[Notice | None, tuple[Notice, ...], tuple[Notice, ...]]:
    """A stored fit's failure, problems and notes.

    They come from its words if it has no codes, as in released files, or has codes that only a later release knows.
    """
    try:
        codes = stored["codes"]
        failure = notice_json.decoded(codes["failure"])
        problems = tuple(notice_json.decoded(codes["problems"]))
        notes = tuple(notice_json.decoded(codes["notes"]))
    except (KeyError, ValueError, TypeError):
        return _notices_from_words(stored["status"], stored.get("notes", ()))
    return failure, problems, notes


def _notices_from_words(status: str, notes: list[str]) -> tuple[Notice | None, tuple[Notice, ...], tuple[Notice, ...]]:
    """The migration of a released record. Nothing else reads the words of a status."""
    as_text = tuple(map(as_notice, from_released(notes)))
    if status.startswith(_RELEASED_FAILURE):
        return notice(Kind.TEXT, text=status.removeprefix(_RELEASED_FAILURE)), (), as_text
    if status == wording.OK:
        return None, (), as_text
    return None, (notice(Kind.TEXT, text=status),), as_text
