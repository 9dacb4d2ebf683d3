"""Whose code something is, and which names it reads."""

import dis
import enum
import functools
import sys
from pathlib import PurePath
from types import CodeType
from typing import NamedTuple

_NUMERICAL = {"jax", "jaxlib", "jaxprox", "numpy", "scipy", "optax", "chex", "ml_dtypes"}


class Author(enum.Enum):
    """Who wrote a module."""

    USER = enum.auto()
    KNOWN_LIBRARY = enum.auto()  # It reads no attribute of a user's object unless asked to.
    OTHER_LIBRARY = enum.auto()


@functools.lru_cache(maxsize=4096)
def author_of(module: str | None) -> Author:
    """Anything that is not installed is the user's."""
    package = str(module).partition(".")[0]
    if package in _NUMERICAL or package in sys.stdlib_module_names:
        return Author.KNOWN_LIBRARY
    folders = PurePath(getattr(sys.modules.get(str(module)), "__file__", None) or "").parts
    is_installed = package != "__main__" and {"site-packages", "dist-packages"} & set(folders)
    return Author.OTHER_LIBRARY if is_installed else Author.USER


class Names(NamedTuple):
    """What some code reads. Any name or string in it might be that of an attribute."""

    globals: tuple[str, ...]
    imports: tuple[str, ...]
    attributes: tuple[str, ...]


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> Names:
    """Includes the functions and classes that are defined inside."""
    steps = list(dis.get_instructions(code))
    loaded = tuple(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    strings = tuple(item for item in code.co_consts if isinstance(item, str))
    matches = any(step.opname == "MATCH_CLASS" for step in steps)  # A pattern reads attributes.
    own = Names(
        loaded + (strings if "globals" in loaded else ()),
        tuple(step.argval for step in steps if step.opname == "IMPORT_NAME"),
        code.co_names + strings + (("getattr",) if matches else ()),
    )
    inner = [names_in(item) for item in code.co_consts if isinstance(item, CodeType)]
    return Names(*(tuple(sorted(set().union(*lists))) for lists in zip(own, *inner, strict=True)))
