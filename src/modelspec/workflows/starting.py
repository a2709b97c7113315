"""Writing a starter: a spec from the folder `spec/starters`, its sample data, and the JSON Schema for editors.

A starter is NAME.yaml with NAME-simulated.csv, or with several NAME-TABLE-simulated.csv. To add one, add those files.
"""

from __future__ import annotations

import json
import re
from pathlib import Path

from modelspec.build.engines import ENGINES
from modelspec.build.variability import FORM_CHOICES
from modelspec.errors import Code, fault, suggest
from modelspec.spec import json_schema

STARTERS = Path(json_schema.__file__).parent / "starters"


def schema_text() -> str:
    """The JSON Schema of spec files, which offers every engine and variability form that the tables hold."""
    return json.dumps(json_schema.json_schema(ENGINES, FORM_CHOICES), indent=1) + "\n"


def write_starter(engine: str, file: Path) -> list[Path]:
    """Writes a starter, and returns its files, the spec first. It replaces nothing, and writes all or none."""
    known = sorted(path.stem for path in STARTERS.glob("*.yaml"))
    if engine not in known:
        raise fault(Code.OPTION, f"there is no starter for `{engine}`", hint=suggest(engine, known, "starters"))
    if file.name in ("", "..", json_schema.FILE):
        raise fault(Code.OPTION, f"`{file}` cannot be the name of a spec", hint="Give one such as model.yaml.")
    # The data's name stands in the spec, so it keeps only what is plain text to YAML and to the grid.
    stem = re.sub(r"\W+", "-", file.stem).strip("-") or engine
    schema = file.with_name(json_schema.FILE)
    spec = (STARTERS / f"{engine}.yaml").read_text(encoding="utf-8")
    tables = {}
    for sample in sorted(STARTERS.glob(f"{engine}-*.csv")):
        table = file.with_name(stem + sample.name.removeprefix(engine))
        tables[table] = sample.read_text(encoding="utf-8")
        spec = spec.replace(f" {sample.name}", f" {table.name}")
    contents = {file: f"# yaml-language-server: $schema={schema.name}\n{spec}", **tables, schema: schema_text()}
    written: list[Path] = []
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        for path, text in contents.items():
            if path != schema or not schema.exists():  # the specs of one folder share it
                with path.open("x", encoding="utf-8") as stream:
                    written.append(path)
                    stream.write(text)
    except (OSError, ValueError) as error:
        for path in written:
            path.unlink()
        if isinstance(error, FileExistsError):
            cause, hint = f"{error.filename} exists already", "Choose another name; nothing is overwritten."
        else:
            cause, hint = f"cannot write {file}: {getattr(error, 'strerror', error)}", "Choose another place."
        raise fault(Code.OPTION, cause, hint=hint) from None
    return written
