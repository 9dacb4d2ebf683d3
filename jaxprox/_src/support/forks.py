"""A process that was forked after JAX had started has XLA's pools of threads, but no threads.

It would wait for ever to compile or run a program, or to copy a large array. The native engine
needs none of that. `jaxprox/__init__.py` watches for forks, since it is loaded first.
"""

_has_lost_xla = False


def has_lost_xla() -> bool:
    return _has_lost_xla


def require_xla() -> None:
    if _has_lost_xla:
        raise RuntimeError(
            "this call needs JAX, which hangs in a process that was forked after JAX had started; "
            'start the workers with multiprocessing.get_context("spawn")'
        )


def note_loss() -> None:
    global _has_lost_xla
    _has_lost_xla = True
