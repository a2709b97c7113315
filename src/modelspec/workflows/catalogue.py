"""Catalogues: a folder for each system, whose `entry.yaml` names its specs, data, method and published results."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.errors import Code, Place, fault, suggest
from modelspec.spec.document import Document, bundled, is_file, locate, path_of
from modelspec.spec.reading import read_tree
from modelspec.spec.schema import Key, Names, Scalar, Section, about
from modelspec.spec.validation import validate

ENTRY = "entry.yaml"


class Published(Section):
    """A published figure, to set beside ours."""

    quantity: Scalar = about("A measure of `analyze`, a key of `fit`, or a parameter.", ...)
    value: float = about("As printed.", ...)
    variant: Scalar | None = about("By default, the first.")
    lower: float | None = about("The printed interval, if there is one.")
    upper: float | None = about("Its upper end.")
    source: Scalar | None = about("Where in the paper it stands.")


class RunSpec(Section):
    """One spec of an entry, and how to fit it."""

    spec: Scalar = about("A spec file, relative to the entry, or a bundled spec's name.", ...)
    name: Scalar | None = about("Names its results; by default, the spec's name.")
    method: Literal["auto", "mle", "laplace", "nuts", "smc", "pmcmc", "analyze"] = about(
        "`analyze` is for a spec with no data.", "auto"
    )
    criterion: Scalar | None = about("What to rank by.")
    data: dict[Key, Scalar] = about("Files to use for the spec's tables.", {})
    pick: dict[Key, Names] = about("Levels to keep.", {})
    options: dict[Literal["draws", "max_draws", "warmup", "starts", "particles", "imputations", "refits"], int] = about(
        "As for `sweep`.", {}
    )
    published: list[Published] = about("Figures to set beside ours.", [])


class EntrySpec(Section):
    """The contents of an `entry.yaml`."""

    title: Scalar = about("The system, in one line.", ...)
    source: Scalar | None = about("The paper.")
    data: Scalar | None = about("What the bundled data are, and where the real ones are published.")
    runs: list[RunSpec] = Field(min_length=1, description="What to sweep. The first is the system's main model.")
    tables: dict[Key, Scalar] = about("Published tables in this folder, each with its description.", {})


@dataclass(frozen=True)
class CatalogueEntry:
    """One system of a catalogue: its folder, and its entry as it was read."""

    folder: Path
    spec: EntrySpec

    @property
    def name(self) -> str:
        return self.folder.name

    @classmethod
    def read(cls, folder: Path) -> CatalogueEntry:
        path = folder / ENTRY
        entry = cls(
            folder.resolve() if folder.name in ("", "..") else folder,
            validate(EntrySpec, read_tree(path), Place(str(path), 1)),
        )
        for file in entry.spec.tables:
            if not is_file(path_of(file)):
                raise fault(Code.UNREADABLE_FILE, f"there is no file `{file}`", file.place, "Check the name.")
        return entry

    def loaded(self, run: RunSpec) -> LoadedSpec:
        """The spec of `run`, with the entry's data files in place of its own."""
        document = Document.read(locate(run.spec, self.folder, run.spec.place))
        return LoadedSpec(document).changed(data={name: path_of(file) for name, file in run.data.items()})


def entries(catalogue: Path | None = None) -> dict[str, CatalogueEntry]:
    """The entries of the folder `catalogue`, or of the bundled catalogue, by name."""
    root = catalogue or bundled("catalogue")
    found = {path.parent.name: CatalogueEntry.read(path.parent) for path in sorted(root.glob(f"*/{ENTRY}"))}
    if catalogue and not found:
        raise fault(
            Code.UNREADABLE_FILE,
            f"{root} is not a catalogue: no folder in it has an {ENTRY}",
            hint="See docs/systems/catalogue.md.",
        )
    return found


def find_entry(name: str, catalogue: Path | None = None) -> CatalogueEntry | None:
    """The entry that `name` means, if it is not a spec file: a folder, an entry's file, or a name in the catalogue."""
    path = Path(name)
    if path.name == ENTRY or is_file(path / ENTRY):
        return CatalogueEntry.read(path.parent if path.name == ENTRY else path)
    if is_file(path) or os.sep in name:
        return None
    root = catalogue or bundled("catalogue")
    if catalogue and not is_file(root / name / ENTRY):
        raise fault(Code.OPTION, f"{root} has no entry `{name}`", hint=suggest(name, entries(root), "entries"))
    return CatalogueEntry.read(root / name) if is_file(root / name / ENTRY) else None


def beside(published: Published, found: dict[str, Any]) -> dict[str, Any]:
    """A published figure with ours, from the JSON of `fit` or of `analyze`."""
    parameters = found.get("parameters")
    own = parameters.get(published.quantity) if isinstance(parameters, dict) else None
    ours = own or {"estimate": found.get(published.quantity)}
    printed = {
        "published": published.value,
        "published_lower": published.lower,
        "published_upper": published.upper,
        "source": published.source,
    }
    return {
        "quantity": published.quantity,
        "variant": found["variant"],
        **printed,
        "ours": ours["estimate"],
        "lower": ours.get("lower"),
        "upper": ours.get("upper"),
    }
