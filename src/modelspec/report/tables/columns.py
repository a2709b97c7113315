"""The columns that several tables share."""

from __future__ import annotations

from modelspec.report.display import TableColumn

INTERVAL = (TableColumn("lower", "95% from"), TableColumn("upper", "to"))
WEIGHT = TableColumn("weight", format=".3f")
R_SQUARED = TableColumn("r_squared", "r²", ".3f")

_CRITERION_NAMES = {"aicc": "AICc", "log_evidence": "log evidence"}


def criterion_name(criterion: str) -> str:
    """A criterion as it is printed, such as `AICc`."""
    return _CRITERION_NAMES.get(criterion, criterion.upper())
