"""Decorators that give an object the path which pickles record, wherever its source lies."""

from typing import TypeVar

Named = TypeVar("Named")


def public(definition: Named) -> Named:
    """For what `jaxprox` exports."""
    definition.__module__ = "jaxprox"
    return definition


def storable(definition: Named) -> Named:
    """For an inner part of a loss, a problem or a state. `jaxprox.stored` must list it."""
    definition.__module__ = "jaxprox.stored"
    return definition
