"""Matrix products as calls into SciPy's BLAS."""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any, NamedTuple

from modelspec.compiler.kernels import Handwritten

_MODULE = "modelspec.compiler.native.vectors"
_PRODUCT = Handwritten(_MODULE, "matrix_product", "i" * 10 + "ppp")
_VECTOR = Handwritten(_MODULE, "matrix_vector", "i" * 8 + "ppp")
# Holds each BLAS to one thread, if it is in the environment when the library loads. vecLib is Apple's Accelerate.
ONE_THREAD = dict.fromkeys(
    ["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_BLAS_THREADING_SINGLE_THREADED = 1


class Matrix(NamedTuple):
    """The shape and strides of a matrix in memory. `operand` is whatever the caller knows it by."""

    operand: Any
    rows: int
    columns: int
    row_stride: int
    column_stride: int

    @property
    def T(self) -> Matrix:
        return Matrix(self.operand, self.columns, self.rows, self.column_stride, self.row_stride)

    @property
    def column_major(self) -> bool:
        return (self.row_stride == 1 or self.rows == 1) and (self.column_stride >= self.rows or self.columns == 1)

    @property
    def usable(self) -> bool:
        """Whether BLAS can read it where it lies, as it is or transposed."""
        return self.column_major or self.T.column_major

    @property
    def fortran(self) -> tuple[int, int]:
        """Its transposition flag and leading dimension."""
        stored = self if self.column_major else self.T
        return ord("N" if self.column_major else "T"), max(stored.column_stride, stored.rows)


@cache
def use_one_thread() -> None:
    """Limits this process's BLAS to one thread.

    Variants and chains are what run in parallel; these products are far too small to share out.
    """
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")
    if sys.platform == "darwin":
        _limit_accelerate()


def _limit_accelerate() -> None:
    """Limits Apple's BLAS, which threadpoolctl does not know, to one thread."""
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    with contextlib.suppress(OSError, AttributeError):  # the function came with macOS 15
        ctypes.CDLL(_ACCELERATE).BLASSetThreading(_BLAS_THREADING_SINGLE_THREADED)


@cache
def _routines() -> Any:
    """SciPy's table of BLAS routines. Importing the rest of scipy.linalg would take a third of a second."""
    import scipy

    name = "scipy.linalg.cython_blas"
    module = sys.modules.get(name)
    if module is None:
        spec = PathFinder.find_spec(name, [str(Path(scipy.__file__).with_name("linalg"))])
        if spec and spec.loader:
            module = module_from_spec(spec)
            spec.loader.exec_module(module)
            sys.modules.pop(name, None)  # or a later import would not enter it in its package
    use_one_thread.cache_clear()  # this BLAS was not loaded before
    use_one_thread()
    return (module or import_module(name)).__pyx_capi__


@cache
def _address(name: str) -> int:
    """The address of the BLAS routine of this name."""
    capsule = _routines()[name]
    api = ctypes.pythonapi
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return int(get_pointer(capsule, get_name(capsule)))


def product(c: Matrix, a: Matrix, b: Matrix, adds: bool) -> tuple[Handwritten, list[int], list[Any]]:
    """The call for c = a b, or c += a b: its function, its integers and its operands."""
    if (c.rows == 1 and c.columns > 1) or not c.column_major:
        c, a, b = c.T, b.T, a.T
    (flip_a, lda) = a.fortran
    operands = [c.operand, a.operand, b.operand]
    if c.columns == 1:
        stored = a if a.column_major else a.T
        steps = [max(b.row_stride, 1), max(c.row_stride, 1)]
        return (
            _VECTOR,
            [_address("dgemv"), flip_a, stored.rows, stored.columns, lda, *steps, int(adds)],
            operands,
        )
    flip_b, ldb = b.fortran
    sizes = [c.rows, c.columns, a.columns, lda, ldb, c.fortran[1]]
    return _PRODUCT, [_address("dgemm"), flip_a, flip_b, *sizes, int(adds)], operands
