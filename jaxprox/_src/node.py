"""Immutable objects that are pytrees without any declaration."""

from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np

_STATIC_NAMES = "_static_names"
_NUMERIC = (float, np.ndarray, np.floating, jax.Array)


def _is_static(value: Any) -> bool:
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
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one")
        vars(self)[name] = value
        if _is_static(value):
            vars(self)[_STATIC_NAMES] = self._static_names | {name}

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _replace(self, **changes: Any) -> Self:
        """Returns a copy with other values for some attributes, unchecked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        fields, static = vars(self), self._static_names
        names = tuple(sorted(fields.keys() - static - {_STATIC_NAMES}))
        fixed = tuple((name, fields[name]) for name in sorted(static))
        return [fields[name] for name in names], (names, fixed)

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, structure = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, structure[0])
        return list(zip(keys, children, strict=True)), structure

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], children: Iterable[Any]) -> Self:
        names, fixed = structure
        node = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True))
        vars(node).update(fixed)
        vars(node)[_STATIC_NAMES] = frozenset(name for name, _ in fixed)
        return node
