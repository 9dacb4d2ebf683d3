"""Calls the compiled engine on NumPy's memory, which copies nothing and compiles no shape."""

import contextlib
import ctypes
import struct
import threading
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array

from jaxprox._src.support import library, platform

_LEAST_SHARED_WORK = 4e5  # Entries read. Less is done before another thread has woken.
_REFUSED, _OUT_OF_MEMORY, _INTERRUPTED = 1, 2, 3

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
    settings: Sequence[int],
    buffers: Sequence[np.ndarray],
    work: float,
    loss: str = "",
    listener: Listener | None = None,
) -> None:
    """Runs a task of the engine, which reads about `work` entries, on contiguous arrays.

    Raises:
        ValueError: With the engine's reason, if the arguments do not fit each other.
    """
    places: list[int] = []
    for array in buffers:
        places += (_address(array), array.nbytes) if array.size else (0, 0)
    arguments = task.encode(), loss.encode(), _packed(settings), len(settings), _packed(places)
    is_main = threading.current_thread() is threading.main_thread()
    is_shared = work >= _LEAST_SHARED_WORK and platform.is_eager_on_cpu()
    call = _Call(*arguments, len(buffers), is_main)
    with contextlib.nullcontext() if listener is None else _reporting(call, listener):
        if is_shared and library.register_handlers():
            outcome = _perform_with_threads(call)
        else:
            outcome = library.get().jaxprox_perform(ctypes.byref(call))
    if outcome == _REFUSED:
        raise ValueError(call.message.decode())
    if outcome == _OUT_OF_MEMORY:
        raise MemoryError("jaxprox's native engine ran out of memory")
    if outcome == _INTERRUPTED:  # As a rule, Python has raised this by now.
        raise KeyboardInterrupt


def _address(array: np.ndarray) -> int:
    flags = array.flags
    assert flags.c_contiguous
    if not flags.writeable:
        return array.ctypes.data
    # This is several times quicker.
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]


def _packed(numbers: Sequence[int]) -> bytes:
    return struct.pack(f"{len(numbers)}q", *numbers)


@jax.jit
def _lend_threads(ticket: np.ndarray) -> Array:
    return jax.ffi.ffi_call("jaxprox_lend_threads", jax.ShapeDtypeStruct((), np.uint32))(ticket)


def _perform_with_threads(call: _Call) -> int:
    """Only a handler gets XLA's threads. It is given a ticket, so one program serves every call."""
    engine = library.get()
    ticket = engine.jaxprox_post(ctypes.byref(call))
    try:
        with jax.transfer_guard_host_to_device("allow"):
            _lend_threads(np.array(divmod(ticket, 2**32), np.uint32)).block_until_ready()
    finally:
        outcome: int = engine.jaxprox_withdraw(ticket)
    return outcome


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
