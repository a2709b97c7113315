"""Engines translate a field's vocabulary into each state's predicted next value.

To add one, write a function of a scope that returns `Dynamics`, and enter it in ENGINES.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from modelspec.build.builder import Dynamics, build_model
from modelspec.build.engines.age import age_dynamics
from modelspec.build.engines.mar import mar_dynamics
from modelspec.build.engines.numbers_and_traits import check_guessed_counts
from modelspec.build.engines.transitions import transition_dynamics
from modelspec.build.scope import BuildOptions, Scope
from modelspec.build.trial import check_fates, trial_run
from modelspec.data.library import Library
from modelspec.equations.point import starting_point
from modelspec.errors import Code, Faults, fault, suggest
from modelspec.model.parts import Model
from modelspec.spec.schema import Spec
from modelspec.spec.tree import Tree, place_of


@dataclass(frozen=True)
class Engine:
    """One way of writing dynamics. `keys` are those of a spec that it reads and some other engines do not.

    The flags become the properties of `Model` that have the same names.
    """

    dynamics: Callable[[Scope, Faults], Dynamics]
    keys: tuple[str, ...] = ()
    states_are_logs: bool = False
    has_cohorts: bool = False
    has_kernel: bool = False


ENGINES: dict[str, Engine] = {
    "ipm": Engine(transition_dynamics, ("transitions",), has_kernel=True),
    "matrix": Engine(transition_dynamics, ("transitions",), has_kernel=True),
    "mar": Engine(mar_dynamics, ("mar",), states_are_logs=True),
    "age": Engine(age_dynamics, ("newborn", "plus_group"), has_cohorts=True),
}
_NO_ENGINE = Engine(transition_dynamics, ("transitions",))  # for a spec without states, such as a regression


def build(spec: Spec, library: Library, options: BuildOptions) -> Model:
    """The model that one variant's spec describes."""
    engine = _engine_of(spec)
    model = replace(
        build_model(spec, _dynamics, library, options),
        states_are_logs=engine.states_are_logs,
        has_cohorts=engine.has_cohorts,
        has_kernel=engine.has_kernel,
    )
    check_guessed_counts(model)
    is_forecast = options.fitted_steps is not None  # it has no use for starting values
    if model.demographic_noise and not is_forecast and (known := trial_run(model, starting_point(model))):
        check_fates(model, known)
    return model


def _engine_of(spec: Spec) -> Engine:
    if spec.engine is None:
        return _NO_ENGINE
    if spec.engine not in ENGINES:
        cause = f"`engine` cannot be `{spec.engine}`"
        raise fault(Code.WRONG_VALUE, cause, place_of(spec.engine), suggest(spec.engine, ENGINES))
    return ENGINES[spec.engine]


def _dynamics(scope: Scope, faults: Faults) -> Dynamics:
    """What the spec's engine makes of it, once any keys of other engines are refused."""
    spec = scope.spec
    if spec.engine is None and spec.states:
        hint = f"Add one of: {', '.join(ENGINES)}."
        faults.add(Code.WRONG_VALUE, "a spec with states needs an `engine`", place_of(spec.states), hint)
        return Dynamics()
    engine = _engine_of(spec)
    written = _engine_keys(spec)
    for key in sorted(written.keys() - engine.keys):
        others = " or ".join(f"`engine: {name}`" for name, other in ENGINES.items() if key in other.keys)
        cause = f"the {spec.engine} engine has no `{key}`" if spec.engine else f"`{key}` needs an engine and a state"
        faults.add(Code.UNKNOWN_KEY, cause, place_of(written[key]), f"It belongs to {others}.")
    return engine.dynamics(scope, faults)


def _engine_keys(spec: Spec) -> dict[str, Tree]:
    """The keys of a spec that only some engines read, each with some text that stands near it."""
    written: dict[str, Tree] = {"transitions": spec.transitions} if spec.transitions else {}
    if spec.mar:
        written["mar"] = [spec.mar.growth, spec.mar.density, spec.mar.covariates, spec.states]
    for name, state in spec.states.items():
        written |= dict.fromkeys(state.model_fields_set & {"newborn", "plus_group"}, name)
    return written
