"""The kernel cache: object code on disk, named by a hash of everything that it depends on.

A file that is damaged is compiled again. If the folder cannot be written, kernels last for the process.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import threading
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import platformdirs

from modelspec.compiler.kernels import Handwritten, Native
from modelspec.data.writing import write_atomically

_IMPORTED = re.compile(r"^from (modelspec\.[\w.]+) import", re.MULTILINE)
_COMPILERS = ("cache.py", "machine.py", "entries.py")
_BEHIND_EQUATIONS = ("source", "native.special")
_addresses: dict[Native, int] = {}
_lock = threading.RLock()
compiled_here: list[Native] = []  # what this process has had to compile


def folder() -> Path:
    return Path(os.environ.get("MODELSPEC_CACHE") or platformdirs.user_cache_dir("modelspec")) / "kernels"


@cache
def _target() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _machine() -> Any:
    triple, cpu, features = _target()
    target = llvm.Target.from_triple(triple)
    relocation = "default"
    if target.name.startswith("x86"):  # microcode has made gathers slower than plain loads on many of these
        relocation, features = "static", features + ",+prefer-no-gather,+prefer-no-scatter"
    return target.create_target_machine(cpu, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


@cache
def _fingerprint(module: str | None) -> bytes:
    """The processor, the code that compiles, and a function's module with all the native code that it imports."""
    package = Path(__file__).parents[1]
    modules = [module] if module else [f"modelspec.compiler.{name}" for name in _BEHIND_EQUATIONS]
    texts = [repr(_target()), *((package / "compiler" / name).read_text(encoding="utf-8") for name in _COMPILERS)]
    for name in modules:  # it grows as it goes
        texts.append(package.joinpath(*name.split(".")[1:]).with_suffix(".py").read_text(encoding="utf-8"))
        modules += [found for found in _IMPORTED.findall(texts[-1]) if found not in modules]
    return hashlib.sha256("".join(texts).encode()).digest()


def address(native: Native) -> int:
    """The address of a function's machine code, compiling it if no process has before."""
    if native not in _addresses:
        with _lock:
            module = native.module if isinstance(native, Handwritten) else None
            symbol = "k" + hashlib.sha256(_fingerprint(module) + repr(native).encode()).hexdigest()[:32]
            engine = _engine()
            engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(native, symbol)))
            engine.finalize_object()
            _addresses[native] = engine.get_function_address(symbol)
    return _addresses[native]


def _seal(symbol: str, code: bytes) -> bytes:
    return hashlib.sha256(symbol.encode() + code).digest()


def _object_code(native: Native, symbol: str) -> bytes:
    path = folder() / f"{symbol}.o"
    if code := _stored(path):
        return code
    from filelock import FileLock

    from modelspec.compiler.machine import compile_native  # numba and SymPy take seconds to import

    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # so that workers who need one kernel at once compile it once
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(path.parent / f".lock-{symbol[1]}", timeout=60))
        if not (code := _stored(path)):
            code = compile_native(native, symbol, _machine())
            compiled_here.append(native)
            with contextlib.suppress(OSError):
                write_atomically(path, code + _seal(symbol, code))
    return code


def _stored(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[-32:] == _seal(path.stem, content[:-32]):
            return content[:-32]
    return None
