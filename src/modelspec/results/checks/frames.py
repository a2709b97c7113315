"""Verdicts and residuals as data frames."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from modelspec.graph.nodes import shape
from modelspec.results import frames
from modelspec.results.checks import verdict_json
from modelspec.results.checks.residuals import Residuals, residuals_of
from modelspec.results.checks.verdicts import FitVerdict
from modelspec.results.prediction import Prediction

if TYPE_CHECKING:
    import pandas as pd

_OF_VERDICTS = ("series", "check", "outcome", "value", "expected", "p_value", "n", "basis", "finding", "advice")
_OF_RESIDUALS = ("residual", "basis")


def of_verdicts(verdicts: Sequence[FitVerdict] | None) -> pd.DataFrame:
    """A row for each verdict. A fit that was saved without any has no rows."""
    import pandas as pd

    return pd.DataFrame(verdict_json.encoded(verdicts or ()), columns=list(_OF_VERDICTS))


def of_residuals(prediction: Prediction) -> pd.DataFrame:
    """A row for each residual, with the labels of its cell."""
    blocks = []
    for each in residuals_of(prediction).values():
        if isinstance(each, Residuals):
            every_cell = frames.table(prediction.model, each.axes, {"residual": np.zeros(shape(each.axes))})
            block = every_cell.iloc[each.cells].assign(residual=each.scores, basis=each.basis.value)
            block.insert(0, "series", each.name, allow_duplicates=True)
            blocks.append(block)
    return frames.stacked(blocks, _OF_RESIDUALS)
