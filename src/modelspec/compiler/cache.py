"""The kernel cache: object code on disk, named by a hash of everything that it depends on.

A file that is damaged is compiled again. If the folder cannot be written, kernels last for the process.
"""

from __future__ import annotations

import contextlib
import hashlib
import re
import threading
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from modelspec.compiler.kernels import Handwritten, Native
from modelspec.data.caching import cache_folder
from modelspec.data.writing import write_atomically

_IMPORTED = re.compile(r"^from (modelspec\.[\w.]+) import", re.MULTILINE)
_COMPILER_FILES = ("cache.py", "machine.py", "entries.py", "numba_passes.py", "numba_public.py")
_MODULES_OF_GENERATED_KERNELS = ("source", "native.special")
_addresses: dict[Native, int] = {}
_lock = threading.RLock()
compiled_here: list[Native] = []  # what this process has had to compile


def folder() -> Path:
    """The folder in which kernels are cached."""
    return cache_folder() / "kernels"


@cache
def _target() -> tuple[str, str, str]:
    """This processor, as LLVM describes it: its triple, its name and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _target_machine() -> Any:
    """LLVM's code generator for this processor, set up as numba sets up its own.

    With `jitdefault`, llvmlite writes ELF on Windows too, where its loader cannot read COFF. On macOS it writes
    Mach-O, and the loader adds the underscore with which a symbol's name begins there.
    """
    triple, cpu, features = _target()
    target = llvm.Target.from_triple(triple)
    relocation = "default"
    if target.name.startswith("x86"):  # microcode has made gathers slower than plain loads on many of these
        relocation = "static"
        features = features + ",+prefer-no-gather,+prefer-no-scatter"
    return target.create_target_machine(cpu, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


@cache
def _loader() -> Any:
    """The LLVM engine that loads object code into this process."""
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())


@cache
def _fingerprint(module: str | None) -> bytes:
    """A hash of all that a function's machine code depends on, besides the function's own description.

    That is the processor, the code that compiles, and `module` with all that it imports from this package. A
    generated kernel has no module, and depends on those that write it and that it may call.
    """
    package = Path(__file__).parents[1]
    modules = [module] if module else [f"modelspec.compiler.{name}" for name in _MODULES_OF_GENERATED_KERNELS]
    texts = [repr(_target()), *((package / "compiler" / name).read_text(encoding="utf-8") for name in _COMPILER_FILES)]
    for name in modules:  # the list grows as imports are found
        texts.append(package.joinpath(*name.split(".")[1:]).with_suffix(".py").read_text(encoding="utf-8"))
        modules += [found for found in _IMPORTED.findall(texts[-1]) if found not in modules]
    return hashlib.sha256("".join(texts).encode()).digest()


def address(native: Native) -> int:
    """The address of a function's machine code, compiling it if no process has before."""
    if native not in _addresses:
        with _lock:
            module = native.module if isinstance(native, Handwritten) else None
            symbol = "k" + hashlib.sha256(_fingerprint(module) + repr(native).encode()).hexdigest()[:32]
            loader = _loader()
            loader.add_object_file(llvm.ObjectFileRef.from_data(_object_code(native, symbol)))
            loader.finalize_object()
            found = loader.get_function_address(symbol)
            if not found:  # calling it would crash
                raise RuntimeError(f"LLVM could not load the machine code of {native} for {_target()[0]}")
            _addresses[native] = found
    return _addresses[native]


def _checksum(symbol: str, code: bytes) -> bytes:
    return hashlib.sha256(symbol.encode() + code).digest()


def _object_code(native: Native, symbol: str) -> bytes:
    """A function's object code: from the cache, or else compiled now and stored there."""
    path = folder() / f"{symbol}.o"
    if code := _stored(path):
        return code
    from modelspec.compiler.machine import compile_native  # numba and SymPy take seconds to import
    from modelspec.data.locking import locked

    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # so that workers who need one kernel at once compile it once
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(locked(path.parent / f".lock-{symbol[1]}", wait=60))
        code = _stored(path)  # another process may have compiled it while this one waited
        if not code:
            code = compile_native(native, symbol, _target_machine())
            compiled_here.append(native)
            with contextlib.suppress(OSError):
                write_atomically(path, code + _checksum(symbol, code))
    return code


def _stored(path: Path) -> bytes | None:
    """The object code in a cache file, or None if the file is missing or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[-32:] == _checksum(path.stem, content[:-32]):
            return content[:-32]
    return None
