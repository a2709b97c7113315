"""The compiler with another numba, and for other systems."""

import json
import os
import platform
import subprocess
import sys
from types import SimpleNamespace

import llvmlite.binding as llvm
import pytest
from scipy import stats
from support import write

from modelspec.compiler import blas, cache, entries, machine, translation
from modelspec.compiler.kernels import RUN, Kernel
from modelspec.compiler.tape import EXECUTE

SPEC = """
modelspec: 1
data: {d: {file: d.csv, rows: plot}}
parameters: {mean: "lognormal(0, 1)"}
observe: {d.y: poisson(mean)}
"""
FIT = """
import json, sys, modelspec
fit = modelspec.load(sys.argv[1]).fit(method="mle")
print(json.dumps([fit.loglik, fit["parameters"]["mean"]["estimate"]]))
"""
OTHER_NUMBAS = {
    "a private module has gone": "import sys; sys.modules['modelspec.compiler.numba_passes'] = None",
    "another pass is needed": "from modelspec.compiler import numba_passes as p; p._PASSES = p._PASSES[1:]",
}


@pytest.mark.slow
@pytest.mark.parametrize("change", OTHER_NUMBAS.values(), ids=OTHER_NUMBAS)
def test_a_numba_whose_private_passes_differ_still_fits(tmp_path, change):
    write(tmp_path, "d.csv", "y\n3\n0\n7\n4\n")
    done = subprocess.run(
        [sys.executable, "-c", change + FIT, write(tmp_path, "spec.yaml", SPEC)],
        env=os.environ | {"MODELSPEC_CACHE": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx([stats.poisson.logpmf([3, 0, 7, 4], 3.5).sum(), 3.5], rel=1e-6)
    assert done.stderr.count("compiles more slowly") == 1


@pytest.mark.filterwarnings("error")
def test_the_installed_numba_takes_the_quick_way():
    assert machine.compile_native(EXECUTE, "quick", cache._target_machine())
    assert translation._translator().__name__.endswith("numba_passes")


def test_a_fault_of_our_own_is_raised_and_changes_no_translator():
    before = translation._translator()
    with pytest.raises(ZeroDivisionError):
        translation.with_either_translator(lambda: 1 / 0)
    assert translation._translator() is before


def test_another_calling_convention_is_refused_before_it_can_crash():
    module = llvm.parse_assembly("define i32 @inner(ptr %result, ptr %raised, i64 %n) { ret i32 0 }")
    entries.require_convention([module], "inner", 1)
    with pytest.raises(RuntimeError, match="install an older numba"):
        entries.require_convention([module], "inner", 2)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="this LLVM writes no x86 code")
@pytest.mark.parametrize(
    ("triple", "magic", "symbol"),
    [("x86_64-pc-windows-msvc-elf", b"\x7fELF", b"entry\0"), ("x86_64-apple-darwin", b"\xcf\xfa\xed\xfe", b"_entry\0")],
)
def test_kernels_compile_for_windows_and_macos(monkeypatch, triple, magic, symbol):
    cache._target()
    monkeypatch.setattr(cache, "_target", lambda: (triple.removesuffix("-elf") if os.name == "nt" else triple, "", ""))
    filling = Kernel((), ("literal", 1.5), (), RUN)  # which LLVM may hand to Apple's C library
    for native in (EXECUTE, filling):
        code = machine.compile_native(native, "entry", cache._target_machine())
        assert code.startswith(magic)
        assert symbol in code


@pytest.mark.parametrize("has_switch", [True, False])
def test_accelerate_is_held_to_one_thread(monkeypatch, has_switch):
    calls = []
    library = SimpleNamespace(BLASSetThreading=calls.append) if has_switch else SimpleNamespace()
    monkeypatch.setattr(blas, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(blas, "os", SimpleNamespace(environ={}))
    monkeypatch.setattr(blas, "ctypes", SimpleNamespace(CDLL=lambda path: library))
    blas.use_one_thread.__wrapped__()
    assert blas.os.environ == {"VECLIB_MAXIMUM_THREADS": "1"}
    assert calls == ([1] if has_switch else [])
