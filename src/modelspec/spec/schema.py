"""The schema of one variant of a spec, after `extends` and the grid's choices are resolved.

The descriptions here become the JSON Schema that editors use for completion. The names of the engines and of the
variability forms are not listed here: they are checked against their own tables, when a model is built.
"""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    WithJsonSchema,
    model_validator,
)

from modelspec.spec.tree import Text, is_number

FORMAT = 1


def _text(value: Any) -> Text:
    if not isinstance(value, Text):
        raise ValueError("should be a single value" if value is not None else "is empty")
    return value


def _name(value: Any) -> Text:
    return _text(None if value == "" else value)


def _cells(value: Any) -> Any:
    if value is None:
        raise ValueError("is empty")
    return value


def _whole(value: Any) -> Any:
    """Reads a whole number that is written as `1e3` or `2.0`."""
    return int(float(value)) if isinstance(value, str) and is_number(value) and float(value).is_integer() else value


Whole = Annotated[int, BeforeValidator(_whole)]
_SCALAR = {"type": ["string", "number", "boolean"]}
Scalar = Annotated[Text, PlainValidator(_text), WithJsonSchema(_SCALAR)]
Name = Annotated[Text, PlainValidator(_name), WithJsonSchema(_SCALAR)]
Key = Annotated[Text, PlainValidator(_text), WithJsonSchema({"type": "string"})]
# A formula, or formulas by label: a mapping or a list, nested by axis.
Cells = Annotated[Any, PlainValidator(_cells), WithJsonSchema({"type": ["string", "number", "array", "object"]})]
Names = Annotated[list[Scalar], BeforeValidator(lambda value: [value] if isinstance(value, Text) else value)]


def about(description: str, default: Any = None, **options: Any) -> Any:
    """A field of the schema, with the description that editors show."""
    if isinstance(default, dict | list):  # Pydantic would make a deep copy for every variant
        return Field(default_factory=type(default), description=description, **options)
    return Field(default, description=description, **options)


class Section(BaseModel):
    """A part of a spec: immutable, and with no keys but its own."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class TimeSpec(Section):
    """The section `time`: the clock."""

    start: Scalar | None = about("The first step: 2000, 1982-03 or 2005-10-03.", alias="from")
    end: Scalar | None = about("The last step.", alias="to")
    step: Literal["year", "month", "week", "day"] | None = about("Leave out for plain numbered steps.")
    every: Whole = about("Units in one step, for numbered, weekly or daily steps.", 1, ge=1, le=1_000_000)
    census: Literal["start", "end"] = about("Observations see the state entering a step, or leaving it.", "start")
    spin_up: Whole = about("Steps run first, without noise, in the mean environment.", 0, ge=0)


class AxisSpec(Section):
    """An entry of `axes`."""

    labels: list[Scalar] | None = about("The labels, in place of `from` and `to`.")
    column: Scalar | None = about("The column whose values are the labels, as `table.column`.")
    start: float | None = about("The first integer, or the lower edge.", alias="from", allow_inf_nan=False)
    end: float | None = about("The last integer, or the upper edge.", alias="to", allow_inf_nan=False)
    bins: Whole | None = about("Makes the axis continuous, with this many bins.", ge=1)
    plus_group: bool = about("The last class keeps what would pass the end.", False)
    integration: Literal["cdf", "midpoint"] = about("How a distribution is spread over bins.", "cdf")
    eviction: Literal["edge", "truncate", "overflow", "lose"] = about("What becomes of mass that leaves.", "edge")
    unit: Scalar | None = about("Labels tables and plots.")


class TableSpec(Section):
    """An entry of `data`: a file, and how to read it."""

    file: Scalar = about("A CSV, TSV or xlsx file, relative to this spec.", ...)
    axes: dict[Key, Scalar] = about("For each axis, the column that indexes it, if named otherwise.", {})
    tally: Name | None = about("One row is one individual; this names the count per cell.")
    wide: dict[Key, Scalar] = about('Names for sets of columns, one per label: {se: "{species}_se"}.', {})
    rows: Name | None = about("Each row is a record, on a new axis of this name.")
    histories: Name | None = about("Each row is a capture history, on a new axis of this name.")
    marray: Name | None = about("The table is an m-array, whose cells lie on a new axis of this name.")
    covariates: Names | None = about("In a MARK .inp file, names for the numbers after the frequencies.")
    lag: Whole = about("Each row applies this many steps after its own time.", 0, ge=-1_000_000, le=1_000_000)
    standardize: bool = about("Subtract each column's mean and divide by its sd.", False)
    se: dict[Key, Scalar] = about("For a column measured with error, the column of its standard errors.", {})
    fill: Literal["mean", "interpolate", "draw"] | None = about("How missing values are filled.")
    sheet: Scalar | None = about("The sheet of a workbook, by name or number.")
    encoding: Scalar | None = about("The file's encoding, such as cp1250, if it cannot be told.")
    delimiter: Scalar | None = about("The character between cells, if it cannot be told.")
    decimal: Literal[".", ","] | None = about("The decimal mark, if it cannot be told.")
    dates: Literal["dmy", "mdy", "ymd"] | None = about("The order within dates, if it cannot be told.")
    header: int | None = about("The line that holds the column names, if it cannot be told.", ge=1, le=1_000_000_000)
    missing: Names = about("Further spellings of a missing value, such as -999.", [])

    @property
    def record_axis(self) -> Text | None:
        """The name of the axis that the table adds, if it adds one."""
        return self.rows or self.histories or self.marray


class FormSpec(Section):
    """A rate as a variability form: link(rate) = intercept + time part + space part."""

    link: Name = about("The scale on which the parts add.", ...)
    intercept: Cells = about("A number or a prior.", ...)
    time: Name = about("How the rate varies in time.", "constant")
    space: Name = about("And in space.", "constant")
    along: Scalar | None = about("The covariate of a gradient or of distances, or the axis of the sites.")
    per: Scalar | None = about("The axis of random deviations in time; by default, each step.")
    at: Scalar | None = about("When a `step` happens.")
    slope: Cells = about("For `gradient`.")
    curvature: Cells = about("For `unimodal`.")
    centre: Cells = about("For `unimodal`.")
    site_effect: Cells = about("For `by_site`.")
    space_sd: Cells = about("For `space: random` and `correlated`: the sd of the sites' deviations.")
    range: Cells = about("For `correlated`: the distance in `along` at which the correlation is 1/e.")
    trend: Cells = about("For `trend`: the change per step.")
    shift: Cells = about("For `step`.")
    time_sd: Cells = about("For `random`, `random_walk` and `ar1`: the sd of each new deviation.")
    rho: Cells = about("For `ar1`.")


def _is_form(value: Any) -> str:
    return "<form>" if isinstance(value, dict) and ("link" in value or "intercept" in value) else "<cells>"


Rate = Annotated[Annotated[FormSpec, Tag("<form>")] | Annotated[Cells, Tag("<cells>")], Discriminator(_is_form)]


class StateSpec(Section):
    """An entry of `states`."""

    initial: Cells = about("The state entering the first step: a formula or a distribution.", ...)
    next: Cells = about("Its next value; in the age engine, its value one step older.")
    newborn: Cells = about("In the age engine, its value at the first age.")
    noise: Scalar | None = about("Process noise: a distribution in terms of `predicted`.")
    floor: Scalar | None = about("A draw below this is set to it.")
    plus_group: Scalar | None = about("In a plus group: `sum`, `last`, or a state to weigh the mean by.")
    marked: Scalar | None = about("It holds one animal for each of these capture histories, as `table.seen`.")

    @model_validator(mode="before")
    @classmethod
    def _marked_needs_no_initial(cls, value: Any) -> Any:
        return {"initial": Text(""), **value} if isinstance(value, dict) and "marked" in value else value


class TransitionSpec(Section):
    """An entry of `transitions`."""

    source: Name | None = about("A state, or an earlier transition. Leave out for an input.", alias="from")
    into: Name | None = about("The receiving state, if it is not the source's.")
    rate: Cells = about("Per capita; without `from`, a number per step.")
    to: dict[Key, Cells] = about(
        "For each axis that changes: a label, a formula, a distribution, shares, weights, or a `density`.", {}
    )
    matrix: Cells = about("Rows are to, columns are from: numbers, formulas, or a file's name.")
    kind: Literal["survival", "reproduction"] = about("Splits the kernel for R0 and elasticities.", "survival")
    intermediate: bool = about("What this delivers only feeds later transitions.", False)


class ChangeSpec(Section):
    """The key `change` of `mar`: a shift in its coefficients at one time."""

    at: Scalar = about("The first time of the second phase.", ...)
    by: Scalar = about("The prior of each coefficient's change.", ...)


class MarSpec(Section):
    """The section `mar`: multivariate autoregressive dynamics."""

    form: Literal["gompertz", "ricker"] = about("Density acts on the state, or on its exponential.", "gompertz")
    growth: Cells = about("The intercept: a formula, or a prior.")
    lags: Cells = about("The number of lags: one for all, or by label.")
    density: Cells = about("A number, a prior, or a mapping by label and then lag.")
    interactions: dict[Key, Cells] = about("By response, then source: a number or a prior.", {})
    covariates: dict[Key, Cells] = about("By response, then covariate: a number or a prior.", {})
    change: ChangeSpec | None = about("Lets every estimated coefficient change at one time.")


class ObservationSpec(Section):
    """An entry of `observe`."""

    distribution: Scalar = about("The distribution of the observed values.", ..., alias="as")
    when: Scalar | None = about("Observed only where this holds, such as `month == 8`.")
    zeros: Literal["missing"] | None = about("Treat observed zeros as missing.")
    weights: Scalar | None = about("How many times each cell counts: a column, or a formula of data.")


class HarvestSpec(Section):
    """The section `harvest`."""

    rate: Scalar = about("The rate or parameter that is the share harvested in a step.", ...)
    catch: Scalar = about("The yield in one step.", ..., alias="yield")
    stock: Scalar = about("The spawning stock.", ...)
    recruits: Scalar | None = about("The rate that is the number of recruits, for values per recruit.")
    most: float = about("The highest rate to examine; above 1 for an instantaneous rate.", 1.0, gt=0)


class ScenarioSpec(Section):
    """An entry of `scenarios`."""

    title: Scalar | None = about("A description.")
    changes: dict[Key, Scalar] = about("New formulas for parameters, rates or columns.", {}, alias="set")
    add: dict[Key, Scalar] = about("Amounts added to states in each step.", {})
    hold: Names = about("Rates that keep their fitted values, whatever this scenario changes.", [])


class GridSpec(Section):
    """The section `grid`."""

    factors: dict[Key, Annotated[list[Scalar], Field(min_length=1)]] = about("Each factor's levels.", {})
    exclude: list[dict[Key, Names]] = about("Combinations of levels to leave out.", [])
    names: dict[Key, dict[Key, Scalar]] = about("Names for some variants.", {})


_NO_TIME = TimeSpec.model_construct()
_NO_GRID = GridSpec.model_construct()


def _long(key: str, short: type) -> BeforeValidator:
    """Lets an entry be written as just the value of its main key."""
    return BeforeValidator(lambda value: {key: value} if isinstance(value, short) else value)


_Axis = Annotated[AxisSpec, _long("labels", list), _long("column", Text)]


class Spec(Section):
    """A population model."""

    modelspec: int = about("The format version: 1.", ...)
    name: Scalar | None = about("A short name; by default, the file's.")
    title: Scalar | None = about("One line that says what this is.")
    source: Scalar | None = about("Where the model is published.")
    notes: Names = about("Shown whenever the spec is run.", [])
    labels: dict[Key, Scalar] = about("Plain words for a name, or for a level as `factor=level`.", {})
    extends: Scalar | None = about("A spec to start from.")
    engine: Name | None = about("Needed if the spec has states.")
    time: TimeSpec = Field(default_factory=lambda: _NO_TIME, description="The clock.")
    axes: dict[Key, _Axis] = about("What individuals are classed by.", {})
    data: dict[Key, Annotated[TableSpec, _long("file", Text)]] = about("Tables, used as `table.column`.", {})
    priors: dict[Key, Scalar] = about("Named distributions, for reuse.", {})
    parameters: dict[Key, Cells] = about("A number is fixed; a distribution is estimated.", {})
    values: dict[Key, Cells] = about("The point used to simulate and analyse, and a fit's first start.", {})
    rates: dict[Key, Rate] = about("Formulas, or variability forms.", {})
    states: dict[Key, StateSpec] = about("What is carried from step to step.", {})
    transitions: dict[Key, TransitionSpec] = about("Flows, for the ipm and matrix engines.", {})
    mar: MarSpec | None = about("The dynamics of the mar engine.")
    observe: dict[Key, Annotated[ObservationSpec, _long("as", Text)]] = about("Data and their distributions.", {})
    outputs: Names = about("Rates to record beside the states.", [])
    harvest: HarvestSpec | None = about("Names what a harvest analysis needs.")
    scenarios: dict[Key, Annotated[ScenarioSpec, BeforeValidator(lambda v: v or {})]] = about("Futures.", {})
    scaling: Names = about("Rates that are scales of the fit, which no scenario changes in passing.", [])
    grid: GridSpec = Field(default_factory=lambda: _NO_GRID, description="A family of variants.")
