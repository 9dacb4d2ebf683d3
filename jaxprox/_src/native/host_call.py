"""Calls the compiled engine on NumPy's memory, which copies nothing and compiles no shape."""

import contextlib
import ctypes
import os
import struct
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from jaxprox._src.native import library

_LEAST_SHARED_WORK = 4e5  # Entries read. Less is done before another thread has woken.
_REFUSED, _OUT_OF_MEMORY, _INTERRUPTED = 1, 2, 3
_from_buffer = ctypes.c_char.from_buffer

Listener = Callable[[int, float], None]
"""Hears of the progress so far, and of the last residual."""


class _Call(ctypes.Structure):
    """As in `native/call.h`."""

    _fields_ = (
        ("task", ctypes.c_char_p),
        ("loss", ctypes.c_char_p),
        ("settings", ctypes.c_char_p),
        ("num_settings", ctypes.c_int64),
        ("buffers", ctypes.c_char_p),
        ("num_buffers", ctypes.c_int64),
        ("heeds_interrupts", ctypes.c_int64),
        ("is_cancelled", ctypes.c_int64),
        ("progress", ctypes.c_int64),
        ("residual", ctypes.c_double),
        ("message", ctypes.c_char * 128),
    )


def perform(
    task: str,
    settings: Mapping[str, int],
    inputs: Mapping[str, np.ndarray],
    outputs: Mapping[str, np.ndarray],
    work: float,
    loss: str = "",
    listener: Listener | None = None,
) -> None:
    """Runs a task of the engine, which reads about `work` entries, on contiguous arrays.

    Raises:
        ValueError: With the engine's reason, if the arguments do not fit each other.
    """
    numbers = library.arrange(task, "settings", settings)
    buffers = library.arrange(task, "inputs", inputs) + library.arrange(task, "outputs", outputs)
    arguments = task.encode(), loss.encode(), _packed(numbers), len(numbers), _places(buffers)
    is_main = threading.current_thread() is threading.main_thread()
    num_threads = _num_cores() if work >= _LEAST_SHARED_WORK else 1
    call = _Call(*arguments, len(buffers), is_main)
    with contextlib.nullcontext() if listener is None else _reporting(call, listener):
        outcome = library.get().jaxprox_perform(ctypes.byref(call), num_threads)
    if outcome == _REFUSED:
        raise ValueError(call.message.decode())
    if outcome == _OUT_OF_MEMORY:
        raise MemoryError("jaxprox's native engine ran out of memory")
    if outcome == _INTERRUPTED:  # As a rule, Python has raised this by now.
        raise KeyboardInterrupt


def _places(arrays: Sequence[np.ndarray]) -> bytes:
    """The address and the size of each, which must be contiguous."""
    places: list[int] = []
    for array in arrays:
        if not (size := array.nbytes):
            places += 0, 0
        elif array.flags.carray:  # It is writeable, which allows a way several times quicker.
            places += ctypes.addressof(_from_buffer(array)), size  # type: ignore[arg-type]
        else:
            assert array.flags.c_contiguous
            places += array.ctypes.data, size
    return _packed(places)


def _packed(numbers: Sequence[int]) -> bytes:
    return struct.pack(f"{len(numbers)}q", *numbers)


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@contextlib.contextmanager
def _reporting(call: _Call, listener: Listener) -> Iterator[None]:
    has_ended = threading.Event()

    def report() -> None:
        while not has_ended.wait(0.1):
            listener(call.progress, call.residual)

    reporter = threading.Thread(target=report)
    reporter.start()
    try:
        yield
    finally:
        has_ended.set()
        reporter.join()
    listener(call.progress, call.residual)
