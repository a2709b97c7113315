"""What a comparison returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from modelspec.errors import Code, fault, suggest
from modelspec.results.strict_json import json_ready
from modelspec.workflows import notebook

if TYPE_CHECKING:
    import pandas as pd

    from modelspec.workflows.compare.members import Fitted

Row = dict[str, Any]


@dataclass
class Comparison:
    """The tables and remarks of a comparison.

    `way` is `fits`, `specs` or `systems`. `comparison["ranking"]` reads any key of `to_dict`.
    """

    way: str
    tables: dict[str, list[Row]]
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _fitted: list[Fitted] = field(default_factory=list, compare=False)  # the results that were compared

    def table(self, name: str | None = None) -> pd.DataFrame:
        """One of `tables`; by default, the main one."""
        import pandas as pd

        name = name or next(iter(self.tables))
        if name not in self.tables:
            raise fault(Code.OPTION, f"this comparison has no `{name}`", hint=suggest(name, self.tables, "tables"))
        return pd.DataFrame(self.tables[name])

    def to_dict(self) -> dict[str, Any]:
        """The JSON of `modelspec compare`."""
        remarks = {"notes": self.notes, "warnings": self.warnings}
        return dict(json_ready({"way": self.way, **self.facts, **self.tables, **remarks}))

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def __repr__(self) -> str:
        return f"<Comparison of {self.way}, with the tables {', '.join(self.tables)}>"

    def _repr_html_(self) -> str | None:
        return notebook.html_of(self)
