"""The tables of a profile, a forecast and a simulation."""

from __future__ import annotations

from typing import TYPE_CHECKING

from modelspec.report.display import DisplayTable, TableColumn, columns_for
from modelspec.report.tables.columns import INTERVAL

if TYPE_CHECKING:
    from modelspec.spec.labels import Labels
    from modelspec.workflows.forecast.forecasts import Forecast
    from modelspec.workflows.profile.profiles import Profile
    from modelspec.workflows.simulate.simulation import Simulation


def profile_points(profile: Profile) -> DisplayTable:
    """A row for each value at which the parameter was fixed."""
    log_densities = [TableColumn(key, format=".3f") for key in ("loglik", "logpost", "marginal", "drop")]
    return DisplayTable(profile.to_dict()["points"], [TableColumn("value"), *log_densities, TableColumn("status")])


def forecast_end(forecast: Forecast) -> tuple[str, DisplayTable]:
    """A title, and each quantity under each scenario at the last step."""
    rows = forecast.to_dict()["forecast"]
    end = rows[-1]["time"]
    at_end = sorted((row for row in rows if row["time"] == end), key=lambda row: row["quantity"])
    columns = [TableColumn("quantity"), TableColumn("scenario"), TableColumn("median"), *INTERVAL]
    return f"At {end}, from {forecast.draws} draws:", DisplayTable(at_end, columns)


def with_meanings(table: DisplayTable, labels: Labels) -> DisplayTable:
    """A forecast's table, with the spec's words for each quantity beside its first row."""
    meanings = {row["quantity"]: labels.get(str(row["quantity"]).partition("[")[0]) for row in table.rows}
    rows = [{**row, "meaning": meanings.pop(row["quantity"], None)} for row in table.rows]
    return DisplayTable(rows, [*table.columns, TableColumn("meaning")])


def forecast_risks(forecast: Forecast) -> DisplayTable:
    """The chance of falling below each threshold."""
    rows = forecast.to_dict()["risks"]
    chances = TableColumn("ever_below", "ever below", ".1%"), TableColumn("below_at_end", "below at the end", ".1%")
    return DisplayTable(rows, columns_for(rows, *chances))


def simulated_ranges(simulation: Simulation) -> DisplayTable:
    """The least, median and greatest value of each simulated quantity."""
    return DisplayTable(simulation._ranges())
