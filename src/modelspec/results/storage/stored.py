"""Fits and rankings, as read from a results folder."""

from __future__ import annotations

import io
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from modelspec.build.loaded_spec import LoadedSpec, Picks
from modelspec.data.writing import write_csv
from modelspec.errors import Code, ComputationError, fault
from modelspec.inference.estimate import Estimate
from modelspec.model.parts import Model
from modelspec.notices import Kind, Notice, notice
from modelspec.results import frames
from modelspec.results.checks.weights import too_sure
from modelspec.results.prediction import Prediction
from modelspec.results.ranking import (
    LevelSupport,
    RankingRow,
    TermShare,
    counts_random_effects,
    factor_support,
    integrates,
    partition,
    rank,
    unranked_levels,
)
from modelspec.results.record import PARAMETER_COLUMNS, FitRecord
from modelspec.results.storage import folder as folders
from modelspec.results.storage import netcdf
from modelspec.results.wording import words
from modelspec.spec.grid import Variant

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def model_of(loaded: LoadedSpec, number: int) -> Model:
    """The model that was fitted as variant `number`."""
    return loaded.model(loaded.document.grid.variants[number - 1], strict=False)


class StoredFit:
    """One variant's fit, with the model that it is of. `content` is the bytes of its NetCDF file."""

    def __init__(self, loaded: LoadedSpec, content: bytes, seed: int) -> None:
        self.loaded = loaded
        self.content = content
        self.seed = seed
        self.record = self._read[0]

    @cached_property
    def _read(self) -> tuple[FitRecord, Estimate | None]:
        return netcdf.read(self.content)

    @property
    def variant(self) -> Variant:
        return self.loaded.document.grid.variants[self.record.variant - 1]

    @property
    def estimate(self) -> Estimate:
        """The estimates and their draws. A failed fit has none, and raises."""
        _, estimate = self._read
        if estimate is None:
            raise ComputationError(f"{self.variant} has no fit; it {self.record.status}")
        return estimate

    @cached_property
    def model(self) -> Model:
        return model_of(self.loaded, self.record.variant)

    @cached_property
    def prediction(self) -> Prediction:
        return Prediction(self.model, self.estimate, self.seed)

    def parameters(self) -> pd.DataFrame:
        """A row for each estimated element."""
        import pandas as pd

        rows = {name: row.to_dict() for name, row in self.record.parameters.items()}
        frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")
        return frame.astype({name: float for name in PARAMETER_COLUMNS if name in frame})

    def tree(self) -> xr.DataTree:
        """The whole file, in ArviZ's layout."""
        import xarray as xr

        with xr.open_datatree(io.BytesIO(self.content), engine="h5netcdf") as tree:
            return tree.load()

    def write_tables(self, folder: Path) -> None:
        """Writes the states, outputs, fitted values and parameters as CSV files."""
        prediction = self.prediction
        tables = [prediction.states(), prediction.outputs(), prediction.fitted(), self.parameters().reset_index()]
        for name, table in zip(folders.TABLES, tables):
            write_csv(folder / name, frames.columns_of(table))


def rank_variants(loaded: LoadedSpec, records: Sequence[FitRecord], criterion: str) -> list[RankingRow]:
    """Ranks fits of one spec. If some integrate random effects out, those that count them in `k` are left out."""
    unintegrated = set()
    if any(map(integrates, records)):
        unintegrated = {
            record.variant
            for record in records
            if counts_random_effects(record, lambda number: model_of(loaded, number))
        }
    return rank(records, criterion, unintegrated)


class StoredResults:
    """A results folder. Nothing outside it is read. The sweep that has just filled it may hand over its `ranking`."""

    def __init__(self, folder: Path, ranking: list[RankingRow] | None = None) -> None:
        self.folder = folder
        self.manifest = folders.read_manifest(folder)
        self.name: str = self.manifest["name"]
        self.criterion: str = self.manifest["criterion"]
        self._ranking = ranking
        self._last_opened: StoredFit | None = None  # the tables and the report share its model and its runs

    @cached_property
    def loaded(self) -> LoadedSpec:
        return folders.stored_spec(self.folder, self.manifest)

    @property
    def factors(self) -> dict[str, list[str]]:
        return {factor: list(map(str, levels)) for factor, levels in self.loaded.document.grid.factors.items()}

    @property
    def ranking(self) -> list[RankingRow]:
        """A row for each fit, best first."""
        if self._ranking is None:
            self._ranking = rank_variants(self.loaded, self._read_records(), self.criterion)
        return self._ranking

    @property
    def records(self) -> list[FitRecord]:
        """What the ranking holds of each fit, in the order of the variants."""
        return sorted((row.record for row in self.ranking), key=lambda record: record.variant)

    def _read_records(self) -> list[FitRecord]:
        records = [netcdf.read_record(path).for_ranking() for path in folders.variant_files(self.folder)]
        expected = self.manifest.get("fitted", 1)
        if len(records) < expected:
            held = f"{len(records)} of its {expected} fits" if records else "no fit yet"
            hint = "Run the command that made it again; it resumes."
            raise fault(Code.UNREADABLE_RESULTS, f"{self.folder} holds {held}", hint=hint)
        return records

    @property
    def cautions(self) -> list[Notice]:
        """What a reader of the ranking should know."""
        records = self.records
        of_models = dict.fromkeys(text for record in records for text in record.warnings)
        found = [notice(Kind.TEXT, text=text) for text in of_models]
        if not self.manifest.get("complete"):
            found.append(notice(Kind.UNFINISHED))
        if len({record.discrete for record in records} - {None}) > 1:
            found.append(notice(Kind.PROBABILITIES_AND_DENSITIES))
        if self.manifest["run"].get("stepwise"):
            found.append(notice(Kind.STEPWISE_WEIGHTS))
        if levels := unranked_levels(self.ranking, self.factors):
            found.append(notice(Kind.UNRANKED_LEVELS, levels=levels))
        curved = [record.variant for record in records if record.dic_doubtful]
        if curved and self.criterion == "dic" and len(records) > 1:
            found.append(notice(Kind.DOUBTFUL_DIC_OF_VARIANTS, variants=curved))
        return found + too_sure(self.ranking)

    @property
    def warnings(self) -> list[str]:
        """`cautions`, in words."""
        return [words(caution) for caution in self.cautions]

    def fit(self, which: int | str | None = None, picks: Picks | None = None) -> StoredFit:
        """The fit of one variant: by default the best, or the best with the picked levels."""
        variants = self.loaded.variants(picks) if which is None else [self.loaded.variant(which, picks)]
        allowed = {variant.number for variant in variants}
        number = next((row.variant for row in self.ranking if row.variant in allowed), None)
        if number is None:
            hint = f"It holds {len(self.ranking)} fits, such as that of variant {self.ranking[0].variant}."
            raise fault(Code.OPTION, f"{self.folder} holds no fit of variant {min(allowed)}", hint=hint)
        content = folders.variant_file(self.folder, number).read_bytes()
        if self._last_opened is None or self._last_opened.content != content:
            self._last_opened = StoredFit(self.loaded, content, self.manifest["seed"])
        return self._last_opened

    def support(self) -> list[LevelSupport]:
        return factor_support(self.ranking, self.factors)

    def partition(self) -> list[TermShare]:
        return partition(self.ranking, self.factors)

    def to_dict(self) -> dict[str, Any]:
        """The JSON of `modelspec sweep`."""
        return {
            "name": self.name,
            "criterion": self.criterion,
            "ranking": [row.to_dict() for row in self.ranking],
            "factor_support": self.support(),
            "r_squared_partition": self.partition(),
            "warnings": self.warnings,
        }
