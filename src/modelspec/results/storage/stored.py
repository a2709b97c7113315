"""Fits and rankings, as read from a results folder."""

from __future__ import annotations

import io
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from modelspec.build.loaded_spec import LoadedSpec, Picks
from modelspec.data.writing import write_csv
from modelspec.errors import Code, ComputationError, fault, listing
from modelspec.inference.estimate import Estimate
from modelspec.model.parts import Model
from modelspec.results import frames, ranking
from modelspec.results.prediction import Prediction
from modelspec.results.storage import folder as folders
from modelspec.results.storage import netcdf
from modelspec.spec.grid import Variant
from modelspec.workflows.fit.fitting import Summary

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class StoredFit:
    """One variant's fit, with the model that it is of."""

    def __init__(self, loaded: LoadedSpec, content: bytes, seed: int) -> None:
        self.loaded, self.content, self.seed = loaded, content, seed
        self.summary = self._read[0]

    @cached_property
    def _read(self) -> tuple[Summary, Estimate | None]:
        return netcdf.read(self.content)

    @property
    def variant(self) -> Variant:
        return self.loaded.document.grid.variants[int(self.summary["variant"]) - 1]

    @property
    def estimate(self) -> Estimate:
        if (estimate := self._read[1]) is None:
            raise ComputationError(f"{self.variant} has no fit; it {self.summary['status']}")
        return estimate

    @cached_property
    def model(self) -> Model:
        return self.loaded.model(self.variant, strict=False)

    @cached_property
    def prediction(self) -> Prediction:
        return Prediction(self.model, self.estimate, self.seed)

    def parameters(self) -> pd.DataFrame:
        import pandas as pd

        frame = pd.DataFrame.from_dict(self.summary["parameters"], orient="index").rename_axis("parameter")
        return frame.astype(
            {name: float for name in ("estimate", "sd", "lower", "upper", "rhat", "ess") if name in frame}
        )

    def tree(self) -> xr.DataTree:
        import xarray as xr

        with xr.open_datatree(io.BytesIO(self.content), engine="h5netcdf") as tree:
            return tree.load()

    def write_tables(self, folder: Path) -> None:
        prediction = self.prediction
        tables = prediction.states(), prediction.outputs(), prediction.fitted(), self.parameters().reset_index()
        for name, table in zip(folders.TABLES, tables):
            write_csv(folder / name, frames.columns_of(table))


class StoredResults:
    """A results folder. Nothing outside it is read."""

    def __init__(self, folder: Path, briefs: list[Summary] | None = None) -> None:
        self.folder, self.manifest = folder, folders.read_manifest(folder)
        if briefs:
            self.briefs = briefs
        self.name: str = self.manifest["name"]
        self.criterion: str = self.manifest["criterion"]
        self._last_opened: StoredFit | None = None  # the tables and the report share its model and its runs

    @cached_property
    def loaded(self) -> LoadedSpec:
        return folders.stored_spec(self.folder, self.manifest)

    @property
    def factors(self) -> dict[str, list[str]]:
        return {factor: list(map(str, levels)) for factor, levels in self.loaded.document.grid.factors.items()}

    def summaries(self) -> Iterator[Summary]:
        return map(netcdf.read_summary, sorted(self.folder.glob("variant-*.nc")))

    @cached_property
    def briefs(self) -> list[Summary]:
        briefs = [ranking.brief(summary) for summary in self.summaries()]
        expected = self.manifest.get("fitted", 1)
        if len(briefs) < expected:
            held = f"{len(briefs)} of its {expected} fits" if briefs else "no fit yet"
            hint = "Run the command that made it again; it resumes."
            raise fault(Code.UNREADABLE_RESULTS, f"{self.folder} holds {held}", hint=hint)
        return briefs

    @cached_property
    def rows(self) -> list[ranking.Row]:
        return ranking.rank(self.briefs, self.criterion)

    @property
    def warnings(self) -> list[str]:
        """What a reader of the ranking should know."""
        found = list(dict.fromkeys(text for brief in self.briefs for text in brief.get("warnings", ())))
        if not self.manifest.get("complete"):
            found.append("This run is unfinished, so the ranking is partial. Run it again to resume.")
        if len({tuple(brief["discrete"]) for brief in self.briefs if "discrete" in brief}) > 1:
            found.append(
                "Some variants give the data probabilities and others densities; criteria compare these only roughly."
            )
        if self.manifest["run"].get("stepwise"):
            found.append("The grid was searched stepwise, so weights are relative to the variants that were visited.")
        if unranked := listing(ranking.unranked_levels(self.rows, self.factors)):
            found.append(f"No variant with {unranked} could be ranked, so the weights are no evidence against it.")
        curved = sorted(brief["variant"] for brief in self.briefs if brief["dic_doubtful"])
        if curved and self.criterion == "dic" and len(self.briefs) > 1:
            which = listing(map(str, curved))
            found.append(f"DIC is probably too low for variant {which}, whose posterior is curved. Try `--by looic`.")
        return found

    def fit(self, which: int | str | None = None, picks: Picks | None = None) -> StoredFit:
        """By default, the best; or the best with the picked levels."""
        variants = self.loaded.variants(picks) if which is None else [self.loaded.variant(which, picks)]
        allowed = {variant.number for variant in variants}
        number = next((row["variant"] for row in self.rows if row["variant"] in allowed), None)
        if number is None:
            hint = f"It holds {len(self.rows)} fits, such as that of variant {self.rows[0]['variant']}."
            raise fault(Code.OPTION, f"{self.folder} holds no fit of variant {min(allowed)}", hint=hint)
        content = folders.variant_file(self.folder, number).read_bytes()
        if self._last_opened is None or self._last_opened.content != content:
            self._last_opened = StoredFit(self.loaded, content, self.manifest["seed"])
        return self._last_opened

    def support(self) -> list[ranking.Row]:
        return ranking.factor_support(self.rows, self.factors)

    def partition(self) -> list[ranking.Row]:
        return ranking.partition(self.rows, self.factors)

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "criterion": self.criterion,
            "ranking": self.rows,
            "factor_support": self.support(),
            "r_squared_partition": self.partition(),
            "warnings": self.warnings,
        }
