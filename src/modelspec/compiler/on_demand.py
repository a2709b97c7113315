"""Native functions that are compiled only when a running kernel first calls them.

A kernel's rare case can take longer to compile than its usual one. So the kernel is given a slot of two integers: the
rare function's address, which starts as 0, and the address of a Python function that fills that in.
"""

from __future__ import annotations

import _thread
import ctypes
import threading
from functools import cache

import numpy as np

from modelspec.compiler.cache import address
from modelspec.compiler.kernels import Handwritten


class Slot:
    """The place of one `direct` function. `native.on_demand.address_in` reads it."""

    def __init__(self, native: Handwritten) -> None:
        self._native = native
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64)(self._fill)
        self._words = np.array([0, ctypes.cast(self._callback, ctypes.c_void_p).value], dtype=np.int64)
        self.address: int = self._words.ctypes.data

    def _fill(self, _: int) -> None:
        """Compiles the function. An exception cannot pass through a kernel, so Ctrl-C is put off until afterwards."""
        interrupted = False
        while not self._words[0]:
            try:
                self._words[0] = address(self._native)
            except KeyboardInterrupt:
                interrupted = True
        if interrupted:
            threading.Timer(0.1, _thread.interrupt_main).start()


@cache
def slot_of(native: Handwritten) -> Slot:
    """The function's slot, which lasts as long as the process."""
    return Slot(native)
