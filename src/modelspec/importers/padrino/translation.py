"""One PADRINO record as a spec.

A kernel is a product. Its factors that do not depend on size next are the transition's rate; the rest, most often
one density, are its destination.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from typing import Any

from modelspec.errors import Code, Fault, printable
from modelspec.formula.syntax import Call, Expression, Name, walk
from modelspec.importers import r_formulas as r
from modelspec.importers.padrino.database import CannotImport, Record, Row, number_in
from modelspec.importers.padrino.vocabulary import BIN_WIDTH, DENSITIES, Mesh, Vocabulary, formula_in
from modelspec.spec.schema import FORMAT

_EVICTION = {"": "lose", "stretched_domain": "lose", "truncated_distributions": "truncate", "discrete_extrema": "edge"}
_DISTRIBUTIONS = {function: distribution for distribution, function in DENSITIES.values()}
_RANDOM_STEPS = 20
_WIDTH = r.name(BIN_WIDTH)


def spec_of(identifier: str, record: Record) -> dict[str, Any]:
    """The sections of the spec for one model, ready to be written as YAML."""
    about = _only(record["Metadata"], "row of metadata")
    mesh = _mesh(record)
    states = [row["expression"].removeprefix("n_") for row in record["StateVectors"]]
    _require_translatable(record, about)
    words = Vocabulary(record, mesh, states)
    eviction = _EVICTION[about.get("evict_type", "")]
    transitions = {_transition_name(row): _transition(row, words, eviction) for row in record["IpmKernels"]}
    if len(transitions) < max(len(record["IpmKernels"]), 1):
        raise CannotImport("two of its kernels have one name" if transitions else "it has no kernels")
    if any(re.search(rf"\b{BIN_WIDTH}\b", str(part)) for part in (transitions, words.rates)):
        words.parameters[BIN_WIDTH] = mesh.width
    axis = {"from": mesh.lower, "to": mesh.upper, "bins": mesh.bins, "integration": "midpoint", "eviction": eviction}
    time: dict[str, Any] = {"from": 1, "to": _RANDOM_STEPS} if words.random else {}
    state_keys = [f"{ours}[{state}]" if state == mesh.name else ours for state, ours in words.states.items()]
    spec = {
        "modelspec": FORMAT,
        "name": identifier,
        "title": _title(about),
        "source": _citation(about),
        "notes": [_as_text(note) for note in _notes(record, about, words)],
        "engine": "ipm",
        "time": time | ({"step": "year"} if about.get("periodicity") == "1" else {}),
        "axes": {mesh.name: axis},
        "parameters": words.parameters,
        "rates": words.rates,
        "states": {key: {"initial": 1} for key in state_keys},
        "transitions": transitions,
        "grid": _grid(record, words),
    }
    return {key: value for key, value in spec.items() if value}


def floor_rates(spec: dict[str, Any], faults: Iterable[Fault]) -> bool:
    """Cuts off at zero the rates that `faults` found negative, and says whether there were any.

    A regression may dip below zero at the edge of the mesh.
    """
    out_of_range = [fault for fault in faults if fault.code is Code.RATE_OUT_OF_RANGE]
    below_zero = {name for fault in out_of_range if fault.value is not None and fault.value < 0 for name in fault.names}
    negative = [name for name in spec["transitions"] if name in below_zero]
    for name in negative:
        spec["transitions"][name]["rate"] = f"max({spec['transitions'][name]['rate']}, 0)"
        spec.setdefault("notes", []).append(f"In the database `{name}` is negative in places. Here it is 0 there.")
    return bool(negative)


def _only(rows: list[Row], what: str) -> Row:
    if len(rows) != 1:
        raise CannotImport(f"it needs exactly one {what}, and has {len(rows)}")
    return rows[0]


def _mesh(record: Record) -> Mesh:
    domain = _only(record["ContinuousDomains"], "continuous state")
    name = domain["state_variable"]
    vector = _only([row for row in record["StateVectors"] if row["expression"] == f"n_{name}"], f"vector `n_{name}`")
    lower, upper = (number_in(domain[end], f"the {end} bound") for end in ("lower", "upper"))
    bins = number_in(vector["n_bins"], "the number of bins")
    if bins < 1 or bins % 1:
        raise CannotImport(f"it cannot have {bins:g} bins")
    if any(row["n_bins"] != "1" for row in record["StateVectors"] if row is not vector):
        raise CannotImport("one of its discrete states has several classes")
    return Mesh(name, lower, upper, int(bins))


def _require_translatable(record: Record, about: Row) -> None:
    for column, what in (("has_age", "ages"), ("has_time_lag", "a time lag"), ("is_periodic", "seasons")):
        if about.get(column) == "TRUE":
            raise CannotImport(f"it has {what}, which the importer does not translate")
    for row in record["IntegrationRules"]:
        if row["integration_rule"] != "midpoint":
            raise CannotImport(f"it integrates by the rule `{row['integration_rule']}`")
    if about.get("evict_type", "") not in _EVICTION:
        raise CannotImport(f"it treats eviction by `{about['evict_type']}`")


def _transition_name(kernel: Row) -> str:
    return re.sub(r"\W", "_", kernel["kernel_id"]) or "K"


def _transition(kernel: Row, words: Vocabulary, eviction: str) -> dict[str, Any]:
    """One kernel as an entry of `transitions`."""
    name = _transition_name(kernel)
    start = kernel["domain_start"]
    end = kernel["domain_end"]
    for state in (start, end):
        if state not in words.states:
            raise CannotImport(f"the kernel `{name}` joins `{state}`, which is not among its states")
    formula = formula_in(kernel["formula"])[1]
    factors = r.factors(words.translate(formula))
    landing = [factor for factor in factors if words.depends_on_next(factor[0])]
    rate = [factor for factor in factors if factor not in landing]
    transition: dict[str, Any] = {"kind": "reproduction"} if _is_reproduction(kernel, formula, words) else {}
    transition["from"] = words.states[start]
    if end != start:
        transition["into"] = words.states[end]
    # States hold numbers, so the bin width belongs to arriving on the mesh, and a destination supplies it.
    has_width = (_WIDTH, False) in rate
    if has_width:
        rate.remove((_WIDTH, False))
    if end != words.mesh.name:
        if landing:
            raise CannotImport(f"the kernel `{name}` depends on size next, and leads to a state with no size")
        if has_width:
            words.notes.append(
                f"The database multiplies `{name}` by the bin width. That is left out: `{end}` has no bins."
            )
        return transition | {"rate": r.written(r.product(rate))}
    if not has_width and _WIDTH in walk(r.product(landing)):
        landing.append((_WIDTH, True))
    destination = _destination(r.product(landing), words, eviction)
    return transition | {"rate": r.written(r.product(rate)), "to": {end: destination}}


def _is_reproduction(kernel: Row, formula: Expression, words: Vocabulary) -> bool:
    """Whether a kernel makes new individuals.

    The database does not say. By custom P is survival, F fecundity and C clonal; other kernels go by their rates.
    """
    initial = kernel["kernel_id"][:1]
    if kernel["domain_start"] != words.mesh.name or initial == "P":
        return False
    purposes = {words.purposes.get(part.text) for part in walk(formula) if isinstance(part, Name)}
    return initial in ("F", "C") or not purposes.isdisjoint({"Fecundity", "Clone", "Clonal"})


def _destination(density: Expression, words: Vocabulary, eviction: str) -> str | dict[str, str]:
    """What stands under a transition's `to`: a distribution if `density` is one, or else the density itself."""
    match density:
        case Call(function=function, arguments=(point, *arguments)) if function in _DISTRIBUTIONS:
            distribution = r.call(_DISTRIBUTIONS[function], *arguments)
            if not words.depends_on_next(distribution):
                if point == words.size_next:
                    return r.written(distribution)
                if point == r.joined(words.size_next, "-", words.size):
                    return r.written(r.joined(words.size, "+", distribution))
    if eviction != "lose" and any(isinstance(part, Call) and part.function in _DISTRIBUTIONS for part in walk(density)):
        raise CannotImport("it corrects for eviction in a kernel that is not a single distribution")
    return {"density": r.written(density)}


def _grid(record: Record, words: Vocabulary) -> dict[str, Any]:
    """The spec's `grid`: a factor for each index of the parameter sets, without the combinations that are dropped."""
    if not words.indices:
        return {}
    dropped = {level for row in record["ParSetIndices"] for level in re.findall(r"[\w.]+", row.get("drop_levels", ""))}
    combinations = (dict(zip(words.indices, levels)) for levels in itertools.product(*words.indices.values()))
    excluded = [each for each in combinations if "_".join(each.values()) in dropped]
    return {"factors": words.indices} | ({"exclude": excluded} if excluded else {})


def _title(about: Row) -> str:
    species = (about.get("species_accepted") or about.get("species_author", "")).replace("_", " ")
    treatment = about.get("treatment", "").replace("Unmanipulated", "")
    return _as_text(", ".join(filter(None, [species, about.get("population_name"), treatment])))


def _citation(about: Row) -> str:
    short = " ".join(filter(None, (about.get(column) for column in ("authors", "pub_year", "journal"))))
    link = about.get("doi", "")
    if link.startswith("10."):
        link = f"doi:{link}"
    return _as_text(f"{about.get('apa_citation') or short} {link}")


def _notes(record: Record, about: Row, words: Vocabulary) -> list[str]:
    notes = list(words.notes)
    if targets := [f"{row['target_name']} = {row['target_value']}" for row in record["TestTargets"]]:
        notes.append(f"Published: {', '.join(targets)}.")
    if words.random:
        notes.append("The environment is random. Lambda is at its medians; `--stochastic years` draws it.")
    if about.get("periodicity", "") not in ("1", ""):
        notes.append(f"A step is not a year: the database gives its periodicity as {about['periodicity']}.")
    if about.get("remark"):
        notes.append(f"The database remarks: {about['remark']}")
    return notes


def _as_text(text: str) -> str:
    """One printable line, with nothing that a spec would take for a factor of its grid."""
    return " ".join(printable(text).split()).replace("$", "＄")
