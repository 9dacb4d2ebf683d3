"""The option of a method that the native engine has too."""

from typing import Literal, get_args

from jaxprox._src.methods.base import Method
from jaxprox._src.steps.state import Memory

Engine = Literal["auto", "jax", "native"]


class TwoEngineMethod(Method[Memory]):
    engine: Engine = "auto"

    def __init__(self, engine: Engine = "auto") -> None:
        if not isinstance(engine, str) or engine not in get_args(Engine):
            raise ValueError(f"engine must be one of {list(get_args(Engine))}, not {engine!r}")
        if engine != "auto":  # So the default has the structure of a method that was stored.
            self.engine = engine
