"""Engines translate a field's vocabulary into each state's predicted next value.

To add one, write a function of a scope that returns `Dynamics`, enter it in ENGINES with the keys that
it reads, and add its name to `schema.Spec.engine`.
"""

from __future__ import annotations

from modelspec.build.builder import Dynamics, Engine, build_model
from modelspec.build.engines.age import age_dynamics
from modelspec.build.engines.mar import mar_dynamics
from modelspec.build.engines.numbers_and_traits import check_guessed_counts
from modelspec.build.engines.transitions import transition_dynamics
from modelspec.build.scope import BuildOptions, Scope
from modelspec.data.library import Library
from modelspec.errors import Code, Faults
from modelspec.model.parts import Model
from modelspec.spec.schema import Spec
from modelspec.spec.tree import Tree, place_of

ENGINES: dict[str, tuple[Engine, set[str]]] = {
    "ipm": (transition_dynamics, {"transitions"}),
    "matrix": (transition_dynamics, {"transitions"}),
    "mar": (mar_dynamics, {"mar"}),
    "age": (age_dynamics, {"newborn", "plus_group"}),
}


def build(spec: Spec, library: Library, options: BuildOptions) -> Model:
    model = build_model(spec, _dynamics, library, options)
    check_guessed_counts(model)
    return model


def _dynamics(scope: Scope, faults: Faults) -> Dynamics:
    spec = scope.spec
    if spec.engine is None and spec.states:
        hint = f"Add one of: {', '.join(ENGINES)}."
        faults.add(Code.WRONG_VALUE, "a spec with states needs an `engine`", place_of(spec.states), hint)
        return Dynamics()
    engine, keys = ENGINES[spec.engine or "matrix"]
    written = _engine_keys(spec)
    for key in sorted(written.keys() - keys):
        others = " or ".join(f"`engine: {name}`" for name, (_, own) in ENGINES.items() if key in own)
        cause = f"the {spec.engine} engine has no `{key}`" if spec.engine else f"`{key}` needs an engine and a state"
        faults.add(Code.UNKNOWN_KEY, cause, place_of(written[key]), f"It belongs to {others}.")
    return engine(scope, faults)


def _engine_keys(spec: Spec) -> dict[str, Tree]:
    """The keys of a spec that only some engines read, each with some text that stands near it."""
    written: dict[str, Tree] = {"transitions": spec.transitions} if spec.transitions else {}
    if spec.mar:
        written["mar"] = [spec.mar.growth, spec.mar.density, spec.mar.covariates, spec.states]
    for name, state in spec.states.items():
        written |= dict.fromkeys(state.model_fields_set & {"newborn", "plus_group"}, name)
    return written
