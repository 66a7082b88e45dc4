"""Which threads use the processor, and whether they hold Python's lock as they do. Linux only.

The kernel interrupts whichever thread is running, so a busy machine does not change the result.
"""

import ctypes
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

_INTERVAL, _THREADS = 0.004, 1 << 16
_SECONDS, _NANOSECONDS, _LAST, _UNLOCKED, _LOCKED, _FIELDS = range(6)
"""Of a thread's row. The first two are its clock, and the others are in nanoseconds."""


class Seconds(NamedTuple):
    locked: float
    """Of all threads, under the lock."""
    caller_unlocked: float
    others_unlocked: list[float]
    """Of each other thread."""


def _function(library: ctypes.CDLL, name: str, *types: Any) -> Any:
    return ctypes.CFUNCTYPE(*types)(ctypes.cast(getattr(library, name), ctypes.c_void_p).value)


def sampled(work: Callable[[], Any]) -> Seconds:
    """Each sample stands for its thread's time since the last one."""
    libc, address, integer = ctypes.CDLL(None), ctypes.c_size_t, ctypes.c_int
    thread = _function(libc, "gettid", integer)
    read_clock = _function(libc, "clock_gettime", integer, integer, address)
    as_pointer = _function(libc, "labs", ctypes.POINTER(ctypes.c_int64), address)
    holds_lock = _function(ctypes.pythonapi, "PyGILState_Check", integer)
    table, caller = np.zeros((_THREADS, _FIELDS), np.int64), threading.get_native_id() % _THREADS
    first, row_bytes, clock = table.ctypes.data, table.strides[0], time.CLOCK_THREAD_CPUTIME_ID

    # Python's own handlers run later, in the main thread, and always under the lock.
    @numba.cfunc("void(int32)")
    def note(_signal: int) -> None:
        own = first + thread() % _THREADS * row_bytes
        read_clock(clock, own)
        row = as_pointer(own)
        now = row[_SECONDS] * 10**9 + row[_NANOSECONDS]
        row[_LOCKED if holds_lock() else _UNLOCKED] += now - row[_LAST]
        row[_LAST] = now

    libc.signal(signal.SIGPROF, ctypes.c_void_p(note.address))
    table[caller, _LAST] = time.thread_time_ns()
    signal.setitimer(signal.ITIMER_PROF, _INTERVAL, _INTERVAL)
    try:
        work()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, signal.SIG_IGN)
    unlocked, locked = table[:, [_UNLOCKED, _LOCKED]].T / 1e9
    return Seconds(locked.sum(), unlocked[caller], np.delete(unlocked, caller).tolist())
