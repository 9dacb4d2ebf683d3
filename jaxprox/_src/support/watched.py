"""A user's objects in the structure of a pytree, where compiled code is looked up by them.

JAX compares them with `==`, which does not notice that an object has changed since it was traced.
So the structure also holds a version of all that they can read, taken whenever it is flattened.
"""

import contextlib
import contextvars
import dataclasses
import weakref
from collections.abc import Hashable, Iterator

import numpy as np
from jax import Array

from jaxprox._src.support.snapshot import Digests, snapshot

Attributes = tuple[tuple[str, object], ...]


class _Version:
    """Stands for one snapshot, for as long as compiled code is kept under it."""


_VERSIONS: weakref.WeakValueDictionary[Hashable, _Version] = weakref.WeakValueDictionary()


@dataclasses.dataclass
class _Call:
    """What is known during one `watching`."""

    digests: Digests
    arguments: list[tuple[object, _Version]] = dataclasses.field(default_factory=list)
    has_traced: bool = False


_CALL: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("call", default=None)


class Watched:
    """The static attributes of a node.

    Args:
        attributes: Their names and values.
        code: All else that a user may have written in the node. None if an outer node watches.
    """

    def __init__(self, attributes: Attributes, code: object) -> None:
        self.attributes = attributes
        # The special name hides it from the snapshot of an outer node.
        self.__version__ = None if code is None else _version_of((attributes, code))

    def __iter__(self) -> Iterator[tuple[str, object]]:
        """A node is rebuilt from this, which during a compiled call means that it is traced."""
        if call := _CALL.get():
            call.has_traced = True
        return iter(self.attributes)

    def __hash__(self) -> int:
        return hash(self.__version__)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Watched) or self.__version__ is not other.__version__:
            return False
        return _are_equal(self.attributes, other.attributes)

    def __repr__(self) -> str:
        return repr(self.attributes)


def _are_equal(a: object, b: object) -> bool:
    """`==`, which is kept away from arrays, even those inside a dataclass."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, (tuple, list)) and isinstance(b, (tuple, list)):
        return len(a) == len(b) and all(map(_are_equal, a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return _are_equal(list(a.items()), list(b.items()))
    if dataclasses.is_dataclass(a) and type(a).__eq__ is not object.__eq__:
        names = [field.name for field in dataclasses.fields(a)]
        return all(_are_equal(getattr(a, name, None), getattr(b, name, None)) for name in names)
    try:
        return not isinstance(a, (np.ndarray, Array)) and bool(a == b)
    except (TypeError, ValueError):
        return False


def _version_of(root: object) -> _Version:
    call = _CALL.get()
    version = _VERSIONS.setdefault(snapshot(root, call.digests if call else {}), _Version())
    if call and not call.has_traced:
        call.arguments.append((root, version))
    return version


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """Surrounds a compiled call, in which each array is then read only once.

    What a function changes while it is traced, such as a count of its calls, is no reason to
    trace it again. So the state after the call gets the version of the state before.
    """
    outer = _CALL.get()
    call = _Call(outer.digests if outer else {})
    token = _CALL.set(call)
    try:
        yield
    finally:
        _CALL.reset(token)
    if call.has_traced:
        call.digests.clear()
        for root, version in call.arguments:
            _VERSIONS.setdefault(snapshot(root, call.digests), version)
