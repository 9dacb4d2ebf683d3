"""Proximal quasi-Newton methods in JAX, for minimising `g(x) + h(x)`."""

import glob as _glob
import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing


def _after_fork() -> None:
    if "jax" in _sys.modules:
        from jax.extend.backend import get_backend

        # Every use of a device goes through this cache. To ask for the back end would start it.
        if get_backend.cache_info().currsize:
            from jaxprox._src.support import forks

            forks.note_loss()


if _sys.platform != "win32":
    _os.register_at_fork(after_in_child=_after_fork)
if len(_glob.glob("/proc/self/task/*")) == 1:  # If JAX has started, a fork has taken its threads.
    _after_fork()

if _typing.TYPE_CHECKING:
    from jaxprox._api import *  # noqa: F403
else:
    # Loading JAX takes a second, which the command must not spend before it can handle Ctrl-C.
    def __getattr__(name: str) -> object:
        if name in ("datasets", "optax", "plot", "sklearn", "stored"):
            return _importlib.import_module(f"jaxprox.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("jaxprox._api")
            globals().update({key: getattr(api, key) for key in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'jaxprox' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
