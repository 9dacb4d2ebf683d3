"""Immutable objects that are pytrees without any declaration."""

from collections.abc import Iterable
from typing import ClassVar, Self, TypeVar

import jax
import numpy as np
from jax.tree_util import GetAttrKey

from jaxprox._src.support.misreads import as_plain, is_unusual

_STATIC_NAMES = "_static_names"
_NUMERIC = (float, np.ndarray, np.floating, jax.Array)


class _Attributes(tuple[tuple[str, object], ...]):
    """The names and values of a user's static attributes, on which `==` and `hash` may fail."""

    def __hash__(self) -> int:
        return len(self)

    def __eq__(self, other: object) -> bool:
        try:
            return super().__eq__(other) is True
        except (TypeError, ValueError):
            return False


Structure = tuple[tuple[str, ...], tuple[tuple[str, object], ...]]
"""The names of the children, and the names and values of the other attributes."""


def _is_static(value: object) -> bool:
    if value is None or isinstance(value, (float, np.ndarray)):  # The quickest tests come first.
        return False
    if isinstance(value, (int, str)):
        return True
    if isinstance(value, (Node, *_NUMERIC)):
        return False
    leaves = jax.tree.leaves(value)
    return bool(leaves) and not any(isinstance(leaf, _NUMERIC) for leaf in leaves)


def is_node(value: object) -> bool:
    return isinstance(value, Node)


def _fit_for_jax(name: str, value: object) -> object:
    """A user's container stays the same object, unless an array in it must be replaced."""
    if not any(map(is_unusual, jax.tree.leaves(value, is_node))):
        return value
    return jax.tree.map(lambda a: as_plain(name, a) if is_unusual(a) else a, value, is_leaf=is_node)


class Node:
    """Base class whose subclasses are pytrees, with attributes that are set once.

    Floats, arrays and containers of them are leaves, so changing them compiles nothing.
    Anything else (an int, a flag, a string, a function) is part of the structure.
    """

    _static_names: frozenset[str] = frozenset()
    holds_user_code: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.partition(".")[0] != "jaxprox":
            cls.holds_user_code = True
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def __setattr__(self, name: str, value: object) -> None:
        fields = self.__dict__
        if name in fields:
            raise AttributeError(
                f"{type(self).__name__} is immutable, and {name} is set already: build a new one"
            )
        fields[name] = value = _fit_for_jax(name, value) if self.holds_user_code else value
        if _is_static(value):
            fields[_STATIC_NAMES] = self._static_names | {name}

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _flatten(self) -> tuple[list[object], Structure]:
        fields, static = vars(self), self._static_names
        names = tuple(sorted(fields.keys() - static - {_STATIC_NAMES}))
        fixed = tuple((name, fields[name]) for name in sorted(static))
        children = [fields[name] for name in names]
        return children, (names, _Attributes(fixed) if self.holds_user_code else fixed)

    def _flatten_with_keys(self) -> tuple[list[tuple[GetAttrKey, object]], Structure]:
        children, structure = self._flatten()
        return list(zip(map(GetAttrKey, structure[0]), children, strict=True)), structure

    @classmethod
    def _unflatten(cls, structure: Structure, children: Iterable[object]) -> Self:
        names, fixed = structure
        node = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True))
        vars(node).update(fixed)
        vars(node)[_STATIC_NAMES] = frozenset(name for name, _ in fixed)
        return node


class Typed(Node):
    """A node whose leaves keep their types, whatever those of the solve around it."""


def is_typed(value: object) -> bool:
    return isinstance(value, Typed)


def holds_user_code(tree: object) -> bool:
    """Whether a pytree has a node of a user's class, or one that holds a user's function."""

    def is_users(node: object) -> bool:
        return isinstance(node, Node) and node.holds_user_code

    return any(map(is_users, jax.tree.leaves(tree, is_leaf=is_users)))


SomeNode = TypeVar("SomeNode", bound=Node)


def replace(node: SomeNode, **changes: object) -> SomeNode:
    """Returns a copy with other values for some attributes, unchecked."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy
