"""A results folder: its manifest, its copy of the inputs, and its lock. Every file is written atomically."""

from __future__ import annotations

import json
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.data.caching import FETCH_RECORD, fetch_record_of
from modelspec.data.library import SIMULATION_RECORD, Library
from modelspec.data.writing import require_closed, write_atomically
from modelspec.errors import Code, Place, SpecError, fault, listing
from modelspec.results.folder_names import without_folders, without_folders_in
from modelspec.results.strict_json import json_ready, to_json
from modelspec.spec.document import Document, path_of
from modelspec.spec.grid import choose, factors_named
from modelspec.spec.tree import Text, Tree, to_python, to_yaml

FORMAT = 1
MANIFEST = "manifest.json"
RANKING = "ranking.csv"
REPORT = "report.html"
INPUTS = "inputs"
SEARCH = "search"
REFITS = "refits"  # the finished folds and peels of variants that have others still to do
TABLES = ("states.csv", "outputs.csv", "fitted.csv", "parameters.csv")
_OURS = re.compile(
    "|".join([*map(re.escape, (MANIFEST, RANKING, REPORT, INPUTS, SEARCH, REFITS, *TABLES)), r"variant-\d+\.nc"])
)
_PACKAGES = ("modelspec-ecology", "numpy", "scipy", "numba", "llvmlite", "sympy", "pydantic", "h5netcdf")
Manifest = dict[str, Any]


def variant_file(folder: Path, number: int) -> Path:
    return folder / f"variant-{number}.nc"


def variant_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("variant-*.nc"))


def writable_folder(folder: Path) -> Path:
    """`folder`, made if it does not exist."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise fault(Code.OPTION, f"cannot make the folder {folder}: {reason}", hint="Choose another `--out`.") from None
    return folder


def read_manifest(folder: Path) -> Manifest:
    """A folder's manifest. One that is missing, damaged or of a newer format is refused."""
    path = folder / MANIFEST

    def unreadable(cause: str, hint: str = "`fit` and `sweep` make one, with `--out`.") -> SpecError:
        return fault(Code.UNREADABLE_RESULTS, cause, Place(str(path)), hint)

    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        version = int(manifest["format"])
    except (OSError, ValueError, KeyError, TypeError):
        absent = f"{folder} is not a results folder: it has no {MANIFEST}"
        raise unreadable("this manifest is damaged" if path.exists() else absent) from None
    if version > FORMAT:
        cause = f"these results are in format {version}, and this modelspec reads up to format {FORMAT}"
        raise unreadable(cause, "They were made by a newer modelspec. Upgrade to open them.")
    if lacking := {"name", "spec", "run", "set", "data", "replaced_tables", "criterion"} - manifest.keys():
        raise unreadable(f"this manifest is damaged: it lacks {listing(sorted(lacking))}")
    return dict(manifest)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    write_atomically(folder / MANIFEST, to_json(manifest, 1).encode())


def stored_spec(folder: Path, manifest: Manifest) -> LoadedSpec:
    """The spec and the data as they were when the folder was made."""
    tables = {name: folder / INPUTS / Path(file).name for name, file in manifest["replaced_tables"].items()}
    return LoadedSpec(Document.read(folder / INPUTS / "spec.yaml"), Library(tables), dict(manifest["set"]))


class Inputs:
    """A copy of a spec and of every file that it has read, with the paths between them rewritten."""

    def __init__(self, loaded: LoadedSpec) -> None:
        self.loaded = loaded
        library = loaded.library
        self.files: dict[str, bytes] = {}
        self.digests: dict[str, str] = {}
        self._names: dict[Any, str] = {}
        for source, (digest, simulated) in library.sources_read().items():
            self._add(source, digest, simulated)
        self._add_fetch_record()
        if simulation := library.simulation_record_for(self._names):
            self.files[SIMULATION_RECORD] = to_json(simulation, 1).encode()
        keys = {
            name: Path(source) if isinstance(source, str | Path) else name for name, source in library.replaced.items()
        }
        self.replaced = {name: self._names[key] for name, key in keys.items() if key in self._names}
        layers = loaded.document.layers
        names = [*(f"base-{i + 1}.yaml" for i in range(len(layers) - 1)), "spec.yaml"]
        self.trees = [self._relocated(layer.tree) for layer in layers]
        self.trees[-1][Text("name")] = Text(loaded.document.name)
        for i, tree in enumerate(self.trees):
            if i:
                tree[Text("extends")] = Text(names[i - 1])
            labels = {Text("labels"): dict(layers[i].labels)} if layers[i].labels else {}  # no part of the manifest
            self.files[names[i]] = to_yaml(tree | labels).encode()

    def _add(self, source: Path | str, digest: str, simulated: bool) -> None:
        """Copies one file, or one table given in Python, under a safe name that says if it is simulated."""
        stem = re.sub(r"[^\w-]+", "_", Path(source).stem)[:60]
        if simulated and not re.search("simulated|stand-in|invented", stem):
            stem += "-simulated"
        suffix = re.sub(r"[^\w.]", "", source.suffix) if isinstance(source, Path) else ".csv"
        name = f"{len(self._names) + 1}-{stem}{suffix}"
        self._names[source] = name
        self.digests[name] = digest
        self.files[name] = source.read_bytes() if isinstance(source, Path) else self.loaded.library.as_csv(source)

    def _add_fetch_record(self) -> None:
        """Copies what is recorded of fetched tables, so that their copies keep their credit and are read alike."""
        files = {name: source for source, name in self._names.items() if isinstance(source, Path)}
        record = {name: recorded for name, file in files.items() if (recorded := fetch_record_of(file))}
        if record:
            self.files[FETCH_RECORD] = to_json(record, 1).encode()

    def _relocated(self, tree: Tree, holds_paths: bool = False) -> Tree:
        """`tree`, with the path of each file replaced by the name of its copy."""
        if isinstance(tree, dict):
            return {
                key: self._relocated(value, holds_paths or key in ("data", "transitions"))
                for key, value in tree.items()
            }
        if not (holds_paths and isinstance(tree, Text)):
            return tree
        if "$" not in tree:
            return Text(self._names.get(path_of(tree)) or without_folders(tree))
        return self._by_factor(tree)

    def _by_factor(self, text: Text) -> Tree:
        """A path with a factor's level in it becomes a choice by that factor."""
        factors = self.loaded.document.grid.factors
        factor = next((name for name in factors_named(text) if name in factors), None)
        if factor is None:
            return text
        return {
            Text(f"${factor}"): {
                level: self._relocated(choose(text, {factor: level}), True) for level in factors[factor]
            }
        }

    def manifest(self, run: dict[str, Any]) -> Manifest:
        """The manifest of a run on these inputs, whose options are `run`."""
        loaded = self.loaded
        return {
            "format": FORMAT,
            "name": loaded.document.name,
            "spec": [to_python(tree) for tree in self.trees],
            "set": loaded.settings,
            "data": self.digests,
            "replaced_tables": self.replaced,
            "seed": run["seed"],
            "run": json_ready(run),
            "versions": {package: _version(package) for package in _PACKAGES},
        }

    def write(self, folder: Path) -> None:
        (folder / INPUTS).mkdir(exist_ok=True)
        for name, content in self.files.items():
            path = folder / INPUTS / name
            if not path.is_file() or path.read_bytes() != content:
                write_atomically(path, content)


def _version(package: str) -> str | None:
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return None


def _differences(old: Manifest, new: Manifest) -> list[str]:
    """What differs between two runs, in words. An option that the old run's release lacked is usually no difference."""
    found = []
    if without_folders_in(old["spec"]) != without_folders_in(new["spec"]):  # a released one may hold folders
        found.append("the spec")
    if old["set"] != new["set"]:
        found.append("`--set`")
    changed = [name.partition("-")[2] for name, digest in new["data"].items() if old["data"].get(name) != digest]
    if changed:
        found.append(f"the data ({listing(changed)})")
    # Fits from before `integrate` can stand for these two choices alone; the sweep checks their random effects.
    if "integrate" not in old["run"] and new["run"]["integrate"] not in ("auto", "none"):
        found.append("`integrate`")
    found += [f"`{key}`" for key in ("peels", "folds") if key not in old["run"] and new["run"].get(key)]
    if new["run"].get("store_pointwise") and "store_pointwise" not in old["run"]:
        found.append("`store_pointwise`")
    return found + [f"`{key}`" for key, value in new["run"].items() if old["run"].get(key, value) != value]


@contextmanager
def claimed(
    folder: Path, inputs: Inputs, manifest: Manifest, overwrite: bool, check_resumable: Callable[[], None]
) -> Iterator[bool]:
    """Locks `folder` for this run, which either is new to it or resumes in it. Gives False if it has no locks.

    `check_resumable` may refuse the fits that are there already, before anything is written.
    """
    from modelspec.data.locking import locked

    with ExitStack() as held:
        try:
            is_locked = held.enter_context(locked(writable_folder(folder) / ".lock"))
        except TimeoutError:
            hint = "Wait for it, or choose another `--out`."
            raise fault(Code.FOLDER_IN_USE, f"another run is writing to {folder}", hint=hint) from None
        _make_way(folder, manifest, overwrite)
        check_resumable()
        write_manifest(folder, manifest)
        inputs.write(folder)
        yield is_locked


def _make_way(folder: Path, manifest: Manifest, overwrite: bool) -> None:
    """Refuses a folder that holds anything but this very run; or, with `overwrite`, clears an earlier run from it."""
    ours = sorted(path for path in folder.iterdir() if _OURS.fullmatch(path.name))
    if not (folder / MANIFEST).exists():
        if ours:
            cause = f"{folder} holds {listing(path.name for path in ours)}, which this run would overwrite"
            raise fault(Code.FOLDER_IN_USE, cause, hint="Choose another `--out`.")
        return
    earlier = read_manifest(folder)  # it refuses what is not our own, which is never removed
    if overwrite:
        require_closed(file for path in ours for file in (path, *path.glob("*")) if file.is_file())
        # The manifest goes last, so that a folder which is half cleared is still known for ours.
        for path in sorted(ours, key=lambda path: path.name == MANIFEST):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
    elif differences := _differences(earlier, manifest):
        cause = f"{folder} holds another run, which differs in {listing(differences)}"
        raise fault(Code.FOLDER_IN_USE, cause, hint="Choose another `--out`, or add --overwrite to replace it.")
