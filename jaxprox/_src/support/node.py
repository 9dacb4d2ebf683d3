"""Immutable objects that are pytrees without any declaration."""

from collections.abc import Hashable, Iterable
from typing import Self, TypeVar

import jax
import numpy as np
from jax.tree_util import GetAttrKey

_STATIC_NAMES = "_static_names"
_NUMERIC = (float, np.ndarray, np.floating, jax.Array)

_Structure = tuple[tuple[str, ...], tuple[tuple[str, Hashable], ...]]
"""The names of the children, and the names and values of the other attributes."""


def _is_static(value: object) -> bool:
    if value is None or isinstance(value, (Node, *_NUMERIC)):
        return False
    if isinstance(value, (int, str)):
        return True
    leaves = jax.tree.leaves(value)
    return bool(leaves) and not any(isinstance(leaf, _NUMERIC) for leaf in leaves)


class Node:
    """Base class whose subclasses are pytrees, with attributes that are set once.

    Floats, arrays and containers of them are leaves, so changing them compiles nothing.
    Anything else (an int, a flag, a string, a function) is part of the structure.
    """

    _static_names: frozenset[str] = frozenset()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(
                f"{type(self).__name__} is immutable, and {name} is set already: build a new one"
            )
        vars(self)[name] = value
        if _is_static(value):
            vars(self)[_STATIC_NAMES] = self._static_names | {name}

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _flatten(self) -> tuple[list[object], _Structure]:
        fields, static = vars(self), self._static_names
        names = tuple(sorted(fields.keys() - static - {_STATIC_NAMES}))
        fixed = tuple((name, fields[name]) for name in sorted(static))
        return [fields[name] for name in names], (names, fixed)

    def _flatten_with_keys(self) -> tuple[list[tuple[GetAttrKey, object]], _Structure]:
        children, structure = self._flatten()
        return list(zip(map(GetAttrKey, structure[0]), children, strict=True)), structure

    @classmethod
    def _unflatten(cls, structure: _Structure, children: Iterable[object]) -> Self:
        names, fixed = structure
        node = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True))
        vars(node).update(fixed)
        vars(node)[_STATIC_NAMES] = frozenset(name for name, _ in fixed)
        return node


SomeNode = TypeVar("SomeNode", bound=Node)


def replace(node: SomeNode, **changes: object) -> SomeNode:
    """Returns a copy with other values for some attributes, unchecked."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy
