"""Limits on input, each far above real use. They are checked before anything large is allocated."""

from modelspec.errors import Code, Place, fault

SPEC_BYTES = 2_000_000
YAML_DEPTH = 40
YAML_NODES = 200_000  # counted with aliases expanded
EXTENDS_DEPTH = 20
FORMULA_LENGTH = 10_000
FORMULA_DEPTH = 60
TABLE_BYTES = 1_000_000_000
TABLE_COLUMNS = 10_000
SHEET_ROWS = 1_048_576  # of the xlsx format
AXIS_LENGTH = 5_000_000
ARRAY_CELLS = 200_000_000
TIME_STEPS = 1_000_000
LAGS = 1_000
PARAMETERS = 100_000
VARIANTS = 1_000_000
SIMULATED_VALUES = 20_000_000
POINTWISE_VALUES = 50_000_000  # draws times observed values
REPLICATES = 100_000


def enforce(amount: float, limit: int, what: str, place: Place | None = None, hint: str = "") -> None:
    """Refuse an `amount` above `limit`. `what` is a plural, such as "cells in one array"."""
    if amount > limit:
        shown = f"{amount:,.0f}" if amount < 1e18 else "over 1e18"
        cause = f"{shown} {what} is past the limit of {limit:,}"
        raise fault(Code.PAST_LIMIT, cause, place, hint or "docs/reference/limits.md lists the limits.")
