"""Teaches `flax.serialization` our pytrees, which it looks up in a registry of its own.

Flax is slow to import, so it is never imported here. It may be loaded before or after this package.
"""

import sys
from collections.abc import Iterator
from types import ModuleType

import jax

from jaxprox._src.support.node import Node


def _subclasses(base: type) -> Iterator[type]:
    direct: list[type] = base.__subclasses__()
    for subclass in direct:
        yield subclass
        yield from _subclasses(subclass)


def _register(flax: ModuleType) -> None:
    def save(node: Node) -> dict[str, object]:
        fields = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
        return {key.name: flax.to_state_dict(child) for (key,), child in fields}

    def restore(target: Node, saved: dict[str, object]) -> Node:
        fields, structure = jax.tree.flatten_with_path(target, lambda child: child is not target)
        children = {key.name: child for (key,), child in fields}
        return jax.tree.unflatten(structure, flax.from_state_dict(children, saved).values())

    for kind in _subclasses(Node):
        if not flax.is_serializable(kind):
            flax.register_serialization_state(kind, save, restore)


class _Lookout:
    """A finder that finds no module. Flax's own later imports tell it when to register."""

    is_done = False

    def find_spec(self, *_: object) -> None:
        flax = sys.modules.get("flax.serialization")
        if not self.is_done and flax is not None and hasattr(flax, "register_serialization_state"):
            self.is_done = True
            _register(flax)


def register_with_flax() -> None:
    """Registers every class now if Flax is loaded, and otherwise as soon as it is."""
    lookout = _Lookout()
    lookout.find_spec()
    if not lookout.is_done:
        sys.meta_path.insert(0, lookout)
