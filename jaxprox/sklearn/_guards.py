"""Keeps scikit-learn's checks of input from changing the warning filters of the process.

They use `warnings.catch_warnings`. Where two threads overlap in that, the filters of one stay.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator

_lock = threading.RLock()


@contextlib.contextmanager
def one_thread_at_a_time() -> Iterator[None]:
    with _lock:
        yield


def _renew_lock() -> None:
    """A forked child lacks the thread that may have held it."""
    global _lock
    _lock = threading.RLock()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_renew_lock)
