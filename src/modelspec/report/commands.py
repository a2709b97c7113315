"""Commands that a reader can paste, to fit or to examine the very model that a result is of."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from modelspec.spec.document import bundled_specs, is_file

if TYPE_CHECKING:
    from modelspec.build.loaded_spec import LoadedSpec


def quoted(word: str) -> str:
    """One argument for a shell. Double quotes work in all of them, but in a POSIX shell do not disarm `$`."""
    if re.fullmatch(r"[\w./:=,+-]+", word):
        return word
    if re.search(r'["$`!\\]', word):
        return "'" + word.replace("'", "'\\''") + "'"
    return f'"{word}"'


@dataclass(frozen=True)
class Commands:
    """How a command names one spec: its `spec` argument, and the `--data` and `--set` that go with it.

    `where` says, for a page, in which folder the commands are to be run. `folder` is the results folder from there.
    """

    spec: str
    changes: Sequence[str] = ()
    where: str = ""
    folder: str | None = None

    @classmethod
    def as_typed(cls, spec: str, data: Mapping[str, Any], settings: Mapping[str, Any], real: bool = False) -> Commands:
        changes = [word for name, file in data.items() for word in ("--data", f"{name}={file}")]
        changes += [word for name, value in settings.items() for word in ("--set", f"{name}={value}")]
        return cls(spec, changes + ["--real"] * real)

    def or_kept(self, kept: LoadedSpec | None) -> Commands:
        """These; unless they name a catalogue's entry and no spec. Then those of the copy that a folder has `kept`."""
        is_a_spec = is_file(Path(self.spec)) or self.spec in bundled_specs()
        return self if is_a_spec or kept is None else self.of_loaded(kept)

    @classmethod
    def of_loaded(cls, loaded: LoadedSpec, start: Path | None = None) -> Commands:
        """With the files named as they were opened; or, without any absolute path, from the folder `start`."""

        def named(source: Any) -> str:
            if not isinstance(source, str | Path):
                return "TABLE.csv"  # a DataFrame, which a command cannot take
            path = Path(source)
            if start is None:
                return path.as_posix()
            return path.relative_to(start).as_posix() if path.is_relative_to(start) and start.parts else path.name

        file = Path(loaded.document.layers[-1].file)
        spec = file.stem if bundled_specs().get(file.stem) == file else named(file) if is_file(file) else "SPEC.yaml"
        return cls.as_typed(
            spec, {name: named(each) for name, each in loaded.library.replaced.items()}, loaded.settings
        )

    def line(self, command: str, *arguments: object) -> str:
        """A command on the spec. Arguments that are not options, such as a parameter's name, must come first."""
        words = [command, self.spec, *map(str, arguments), *self.changes]
        return " ".join(["modelspec", *map(quoted, words)])
