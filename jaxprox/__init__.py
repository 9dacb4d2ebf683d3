"""Proximal quasi-Newton methods in JAX, for minimising `g(x) + h(x)`."""

import importlib as _importlib
import typing as _typing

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
