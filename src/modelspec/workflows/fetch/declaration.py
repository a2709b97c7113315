"""An entry's `real-data.yaml`: where its authors publish their files, and how those become the specs' tables."""

from __future__ import annotations

import re
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, Literal
from urllib.parse import unquote, urlsplit

from pydantic import BeforeValidator, Field

from modelspec.errors import Code, Faults, Place, suggest
from modelspec.spec.document import is_file, path_of
from modelspec.spec.reading import read_tree
from modelspec.spec.schema import Key, Names, Scalar, Section, Whole, about
from modelspec.spec.tree import Text
from modelspec.spec.validation import validate

REAL_DATA = "real-data.yaml"
# These names become files in the user's cache, so they hold no folder and do not start with a dot.
_FILE_NAME = re.compile(r"\w[\w .()+-]*")


class OriginalFile(Section):
    """A file exactly as its authors publish it."""

    url: Scalar = about("Its address, at a version that will not change.", ...)
    sha256: Scalar = about("The hash of its content.", ...)
    header: Whole | None = about("The line of its header, if that cannot be told.", ge=1)
    columns: Names = about("New names for all its columns, in order, if its own are repeated.", [])
    dates: Literal["dmy", "mdy", "ymd"] | None = about("The order of day, month and year in its dates.")

    @property
    def name(self) -> str:
        """The last part of its address, under which it is kept in the cache and in a mirror."""
        return unquote(PurePosixPath(urlsplit(self.url).path).name)


class ColumnRecipe(Section):
    """How one column of a table is made from the original's."""

    sources: Names = about("The original's column; or several, whose values are stacked.", ..., alias="from")
    times: float | None = about("A factor, for a change of unit.", allow_inf_nan=False)
    plus: float | None = about("Added after that.", allow_inf_nan=False)
    kind: Literal["text", "upper", "lower", "date"] = about("Changes its case, or reads dates.", "text", alias="as")


def _in_full(column: Any) -> Any:
    """`length_mm: Length` is short for `length_mm: {from: Length}`."""
    return column if isinstance(column, dict) else {Text("from"): column}


class TableRecipe(Section):
    """How a table that the specs read is made from one original."""

    replaces: Scalar = about("The bundled table that it stands in for.", ...)
    source: Scalar = about("One of `files`.", ..., alias="from")
    keep: dict[Key, Names] = about("Only the rows that have these values in the original's columns.", {})
    columns: dict[Key, Annotated[ColumnRecipe, BeforeValidator(_in_full)]] = Field(min_length=1)
    count_distinct: dict[Key, Names] = about(
        "Makes one row for each combination of `columns`, and counts the distinct values of these in it.", {}
    )


class TableByHand(Section):
    """A table that cannot be downloaded."""

    replaces: Scalar = about("The bundled table that it stands in for.", ...)
    needs: Scalar = about("Its rows and columns.", ...)
    sources: Scalar = about("Who holds the data.", ...)


class RealDataSpec(Section):
    """The whole file."""

    credit: Scalar = about("Whose data these are.", ...)
    licence: Scalar | None = about("The terms on which `files` are published.")
    files: dict[Key, OriginalFile] = about("What to download, each under a short name.", {})
    tables: dict[Key, TableRecipe] = about("The tables that are made from those files.", {})
    by_hand: dict[Key, TableByHand] = about("The tables that users must supply.", {})


def read_declaration(folder: Path) -> RealDataSpec | None:
    """The checked `real-data.yaml` of an entry's folder, if it has one."""
    path = folder / REAL_DATA
    if not is_file(path):
        return None
    declared = validate(RealDataSpec, read_tree(path), Place(str(path), 1))
    faults = Faults()
    _check_files(declared, faults)
    _check_names(declared, faults)
    for recipe in declared.tables.values():
        _check_recipe(recipe, declared, faults)
    faults.raise_any()
    return declared


def is_web_address(text: str) -> bool:
    try:
        address = urlsplit(text)
        return address.scheme in ("http", "https") and bool(address.hostname) and address.port != 0
    except ValueError:
        return False


def _check_files(declared: RealDataSpec, faults: Faults) -> None:
    if declared.files and not declared.licence:
        hint = "Add `licence:`, even if only to say that the authors state none."
        faults.add(Code.WRONG_VALUE, "files to download need a licence", next(iter(declared.files)).place, hint)
    names = set()
    for file in declared.files.values():
        if not re.fullmatch("[0-9a-fA-F]{64}", file.sha256):
            hint = "Give the 64 characters that `sha256sum FILE` prints."
            faults.add(Code.WRONG_VALUE, "this is not a SHA-256 hash", file.sha256.place, hint)
        if not is_web_address(file.url) or not _FILE_NAME.fullmatch(file.name):
            hint = "Give an address that starts with https:// and ends in the file's name."
            faults.add(Code.WRONG_VALUE, "this is not the address of a file", file.url.place, hint)
        elif file.name.casefold() in names:
            hint = "List a file once; several tables can be made from it."
            faults.add(Code.WRONG_VALUE, f"two files are named `{file.name}`", file.url.place, hint)
        else:
            names.add(file.name.casefold())


def _check_names(declared: RealDataSpec, faults: Faults) -> None:
    """Each table needs a name of its own that can be a file's, and a bundled table of its own to replace."""
    names = set()
    replaced = set()
    tables: list[tuple[Text, TableRecipe | TableByHand]] = [*declared.tables.items(), *declared.by_hand.items()]
    for name, table in tables:
        bundled = path_of(table.replaces)
        if not _FILE_NAME.fullmatch(name) or name.casefold() in names:
            hint = "Give each table a name of its own, in letters, digits and hyphens."
            faults.add(Code.WRONG_VALUE, f"`{name}` cannot name this table", name.place, hint)
        if not is_file(bundled):
            cause = f"there is no file `{table.replaces}`"
            faults.add(Code.UNREADABLE_FILE, cause, table.replaces.place, "Name a table in the entry's folder.")
        elif bundled in replaced:
            faults.add(Code.WRONG_VALUE, f"`{table.replaces}` is replaced twice", table.replaces.place, "Keep one.")
        names.add(name.casefold())
        replaced.add(bundled)


def _check_recipe(recipe: TableRecipe, declared: RealDataSpec, faults: Faults) -> None:
    if recipe.source not in declared.files:
        hint = suggest(recipe.source, declared.files, "files")
        faults.add(Code.WRONG_VALUE, f"`files` has no `{recipe.source}`", recipe.source.place, hint)
    stacked = max(len(column.sources) for column in recipe.columns.values())
    for name, column in recipe.columns.items():
        if not column.sources or len(column.sources) not in (1, stacked):
            cause = f"`{name}` is made from {len(column.sources)} columns"
            faults.add(Code.WRONG_VALUE, cause, name.place, "Give one, or as many as the other stacked columns have.")
        if column.kind != "text" and (column.times is not None or column.plus is not None):
            cause = f"`{name}` cannot be both a number and `as: {column.kind}`"
            faults.add(Code.WRONG_VALUE, cause, name.place, "Remove `as`, or `times` and `plus`.")
    for name, counted in recipe.count_distinct.items():
        if name in recipe.columns or not counted:
            hint = "Give it a name that is not in `columns`, and the original's columns to count."
            faults.add(Code.WRONG_VALUE, f"`{name}` cannot be counted", name.place, hint)
