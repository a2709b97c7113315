"""The names and functions of one PADRINO model, turned into a spec's parameters and rates as they are used.

There, `size_1` is size now, `size_2` size next and `d_size` the bin width. A part of a name that is an index, as
in `slope_yr`, stands for each of its levels. What depends on size next cannot be a rate, so it is written out in place.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from modelspec import limits
from modelspec.formula.syntax import Call, Expression, Label, Name, Number, OperatorChain, Pick, walk
from modelspec.importers import r_formulas as r
from modelspec.importers.padrino.database import CannotImport, Record, Row, number_in

BIN_WIDTH = "bin_width"
# PADRINO's name, the spec's distribution, and its density as a function.
DENSITIES = {
    "Norm": ("normal", "dnorm"),
    "Lognorm": ("lognormal", "dlnorm"),
    "Expo": ("exponential", "dexp"),
    "Unif": ("uniform", "dunif"),
    "Gamma": ("gamma", "dgamma"),
}
_AS_IN_R = {
    *("-", "^", "not", "exp", "log", "log10", "log1p", "sqrt", "abs", "sign", "floor", "ceiling", "sin", "cos", "tanh"),
    *("plogis", "qlogis", "pnorm", "ifelse", "pmin", "pmax", *(function for _, function in DENSITIES.values())),
}
_RESERVED = {"t", "pi", "time", "year", "month", "season", "and", "or", "not", "predicted", "else", BIN_WIDTH}
_OWN_POINT = "at"  # marks a density whose first argument is where it is evaluated
_RANGE = re.compile(r"(-?\d{1,9})\s*:\s*(-?\d{1,9})")


@dataclass(frozen=True)
class Mesh:
    """A model's continuous state, and the bins that it is cut into."""

    name: str
    lower: float
    upper: float
    bins: int

    @property
    def width(self) -> float:
        return (self.upper - self.lower) / self.bins


def levels_of(text: str) -> list[str]:
    """The levels of an index, written as `2004:2006` or as `c('wet', 'dry')`."""
    if ends := _RANGE.fullmatch(text):
        limits.enforce(abs(int(ends[2]) - int(ends[1])), 1_000, "levels of one index")
        return [str(level) for level in range(int(ends[1]), int(ends[2]) + 1)]
    tree = r.read(text)
    levels = [r.written(part) for part in (tree.parts if isinstance(tree, Call) and tree.function == "c" else [tree])]
    if not all(re.fullmatch(r"[\w.]+", level) for level in levels):
        raise CannotImport(f"cannot read the levels `{text}`")
    return levels


def formula_in(text: str) -> tuple[str, Expression]:
    """Both sides of `name = formula`."""
    defined, equals, formula = text.partition("=")
    if not equals:
        raise CannotImport(f"`{text}` is not of the form `name = formula`")
    formula = re.sub(r",\s*first_arg\s*=\s*(?:TRUE|T)\b", f", '{_OWN_POINT}'", formula)
    return defined.strip(), r.read(formula)


class Vocabulary:
    """Translates one model's formulas, and collects the `parameters`, `rates` and `notes` that they need."""

    def __init__(self, record: Record, mesh: Mesh, states: Sequence[str]) -> None:
        self.mesh = mesh
        self.indices = {row["vr_expr_name"]: levels_of(row["range"]) for row in record["ParSetIndices"]}
        limits.enforce(math.prod(map(len, self.indices.values())), 1_000, "parameter sets in one model")
        self.parameters: dict[str, Any] = {}
        self.rates: dict[str, Any] = {}
        self.notes: list[str] = []
        self.random = False
        self._taken = {*_RESERVED, mesh.name, f"{mesh.name}_next"}
        self.size = r.name(mesh.name)
        self.size_next = r.name(f"{mesh.name}_next")
        self.states = {state: self.fresh(f"n_{state}") for state in states}
        self._known: dict[str, Expression] = {f"{mesh.name}_1": self.size, f"{mesh.name}_2": self.size_next}
        self._known |= {f"n_{state}_t": r.name(ours) for state, ours in self.states.items()}
        self._known[f"d_{mesh.name}"] = r.name(BIN_WIDTH)
        self._by_size = {mesh.name, self.states[mesh.name]}
        self._resolving: list[str] = []
        self._read(record)

    def _read(self, record: Record) -> None:
        """Sorts the record's names into numbers, formulas and random draws."""
        self._numbers: dict[str, str] = {}
        self._formulas: dict[str, str] = {}
        self._draws: dict[str, str] = {}
        self.purposes: dict[str, str] = {}

        def enter(among: dict[str, str], name: str, text: str, row: Row) -> None:
            if "".join(among.setdefault(name, text).split()) != "".join(text.split()):
                raise CannotImport(f"`{name}` is defined twice, in different ways")
            self.purposes[name] = row.get("demographic_parameter", "")

        for row in record["ParameterValues"]:
            enter(self._numbers, row["parameter_name"], row["parameter_value"], row)
        for row in record["VitalRateExpr"]:
            if row["formula"]:
                enter(self._formulas, row["formula"].partition("=")[0].strip(), row["formula"], row)
        for row in record["EnvironmentalVariables"]:
            among, column = (self._draws, "env_function") if row["env_function"] else (self._numbers, "env_range")
            enter(among, row["vr_expr_name"], row[column], row)

    def fresh(self, name: str) -> str:
        """A name like `name` that a spec allows, and that nothing else has."""
        name = re.sub(r"\W", "_", name if name[:1].isalpha() else f"x{name}", flags=re.ASCII)
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def depends_on_next(self, tree: Expression) -> bool:
        return self.size_next in walk(tree)

    def _depends_on_size(self, tree: Expression) -> bool:
        return any(isinstance(part, Name) and part.text in self._by_size for part in walk(tree))

    def translate(self, tree: Expression) -> Expression:
        """A formula of the database, in the spec's names and functions."""
        match tree:
            case Name(text=text):
                return self._named(text)
            case Call():
                return self._called(tree)
            case Pick(array=Name(text=text), choices=((None, Number(value=position)),)) if text in self._draws:
                return self._part_of_draw(text, int(position))
            case OperatorChain() | Number():
                return r.as_invlogit(r.with_parts(tree, self.translate))
        raise CannotImport(f"`{r.written(tree)}` is R that has no counterpart in a spec")

    def _named(self, name: str) -> Expression:
        """What stands for `name` in the spec. It is defined when it is first used."""
        if name not in self._known:
            if name in self._resolving:
                raise CannotImport(f"`{name}` is defined in terms of itself")
            self._resolving.append(name)
            self._known[name] = self._defined(name)
            self._resolving.pop()
        return self._known[name]

    def _defined(self, name: str) -> Expression:
        """Makes `name` a rate or a parameter of the spec, and returns what stands for it."""
        if name in self._formulas:
            return self._rate(name, self.translate(formula_in(self._formulas[name])[1]))
        if name in self._draws:
            return self._drawn(name)
        value = f"${name}" if name in self.indices else self._value(name, list(self.indices))
        if value is None and name == "pi":
            return r.name(name)
        if value is None:
            raise CannotImport(f"`{name}` is used, and the database does not define it")
        ours = self.fresh(name)
        self.parameters[ours] = value
        return r.name(ours)

    def _rate(self, name: str, formula: Expression) -> Expression:
        """The name of a new rate for `formula`; or the formula itself, if it depends on size next."""
        if self.depends_on_next(formula):
            limits.enforce(len(r.written(formula)), limits.FORMULA_LENGTH, "characters in a formula")
            return formula
        ours = self.fresh(name)
        self.rates[ours] = r.written(formula)
        if self._depends_on_size(formula):
            self._by_size.add(ours)
        return r.name(ours)

    def _value(self, name: str, indices: list[str]) -> Any:
        """A number, or the grid's choice among numbers. None if there is none."""
        if name in self._numbers:
            return number_in(self._numbers[name], f"`{name}`")
        parts = name.split("_")
        for index in (index for index in indices if index in parts):
            rest = [other for other in indices if other != index]
            values = {
                level: self._value("_".join(level if part == index else part for part in parts), rest)
                for level in self.indices[index]
            }
            given = {level: value for level, value in values.items() if value is not None}
            return {f"${index}": given} if given else None
        return None

    def _called(self, tree: Call) -> Expression:
        """The translation of a call to one of R's functions, or to one of PADRINO's densities."""
        function = tree.function
        match tree:
            case Call(function="c"):
                return self._by_bin(tree)
            case Call(function="ifelse", arguments=(Call(function="is.na", arguments=(x,)), _, same)) if x == same:
                return self.translate(x)  # an undefined value is then reported, not replaced
            case Call(arguments=(*arguments, Label(text=mark))) if function in DENSITIES and mark == _OWN_POINT:
                return r.call(DENSITIES[function][1], *map(self.translate, arguments))
        if function in DENSITIES:
            return r.call(DENSITIES[function][1], self.size_next, *map(self.translate, tree.arguments))
        if function not in (*_AS_IN_R, "sum", "max", "min"):
            raise CannotImport(f"it uses R's `{function}`, which has no counterpart in a spec")
        arguments = [self.translate(argument) for argument in tree.arguments]
        if function in _AS_IN_R or (function != "sum" and not any(map(self._varies, arguments))):
            return r.call(function, *arguments)
        if function != "sum" or len(arguments) != 1 or self.depends_on_next(arguments[0]):
            raise CannotImport(f"`{r.written(tree)}` is taken over the whole kernel, which a spec cannot do")
        return r.call("sum", arguments[0], self.size) if self._depends_on_size(arguments[0]) else arguments[0]

    def _varies(self, tree: Expression) -> bool:
        return self.depends_on_next(tree) or self._depends_on_size(tree)

    def _by_bin(self, vector: Call) -> Expression:
        """`c(rep(a, n), rep(b, n), ...)` fills the kernel row by row, so it is a step function of size next."""
        mesh = self.mesh
        runs = list(_runs(vector))
        if sum(length for _, length in runs) != mesh.bins**2 or any(length % mesh.bins for _, length in runs):
            raise CannotImport("it has a vector that is not one value for each bin of size next")
        rows = [(value, sum(n for _, n in same) / mesh.bins) for value, same in itertools.groupby(runs, lambda x: x[0])]
        tops = mesh.lower + mesh.width * np.cumsum([count for _, count in rows])
        steps: Expression = r.number(rows[-1][0])
        for (value, _), top in reversed(list(zip(rows[:-1], tops))):
            steps = r.call("where", r.joined(self.size_next, "<", r.number(top)), r.number(value), steps)
        return steps

    def _yearly(self, name: str, distribution: Expression) -> Expression:
        """A parameter that is drawn anew at each step."""
        self.random = True
        ours = self.fresh(name)
        self.parameters[f"{ours}[time]"] = r.written(distribution)
        return r.name(ours)

    def _drawn(self, name: str) -> Expression:
        """The translation of an environmental variable, which is random."""
        match r.read(self._draws[name]):
            case Call(function=function, arguments=arguments) if function in DENSITIES:
                return self._yearly(name, r.call(DENSITIES[function][0], *map(self.translate, arguments)))
            case Call(function="sample", arguments=(Name(text=among),)):
                if ends := _RANGE.fullmatch(self._numbers.get(among, "")):
                    uniform = r.call("uniform", r.number(int(ends[1])), r.number(int(ends[2]) + 1))
                    return self._rate(name, r.call("floor", self._yearly(f"{name}_draw", uniform)))
        raise CannotImport(f"the environment `{name} = {self._draws[name]}` has no counterpart in a spec")

    def _part_of_draw(self, name: str, position: int) -> Expression:
        """One element of a multivariate normal draw.

        A multivariate normal is its means plus its Cholesky factor times independent standard normals.
        """
        match r.read(self._draws[name]):
            case Call(function="MVN", arguments=(Name(text=centre), Name(text=spread))):
                means, cells = (list(map(_constant, r.read(self._numbers.get(x, "")).parts)) for x in (centre, spread))
            case _:
                raise CannotImport(f"`{name}` is not a vector")
        try:
            factor = np.linalg.cholesky(np.reshape(cells, (len(means), len(means))))
            weights = factor[range(len(means)).index(position - 1)]
        except ValueError:
            raise CannotImport(f"`{name}[{position}]` is no part of a valid multivariate normal") from None
        total: Expression = r.number(means[position - 1])
        for i, weight in enumerate(weights[:position], 1):
            key = f"{name} score {i}"
            if key not in self._known:
                self._known[key] = self._yearly(key, r.call("normal", r.number(0), r.number(1)))
            total = r.joined(total, "+", r.joined(r.number(weight), "*", self._known[key]))
        return total


def _runs(vector: Call) -> Iterator[tuple[float, float]]:
    """Each value of `c(...)`, and how often it is repeated."""
    for part in vector.arguments:
        match part:
            case Call(function="rep", arguments=(value, times)):
                yield _constant(value), _constant(times)
            case _:
                yield _constant(part), 1


def _constant(tree: Expression) -> float:
    """The number that `tree` spells out."""
    match tree:
        case Number(value=value):
            return value
        case Call(function="-", arguments=(x,)):
            return -_constant(x)
        case OperatorChain(operands=operands, operators=operators) if set(operators) == {"*"}:
            return math.prod(map(_constant, operands))
    raise CannotImport(f"`{r.written(tree)}` stands where a plain number is needed")
