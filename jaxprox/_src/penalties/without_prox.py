"""Penalties that a solve splits into terms, since the prox of the whole may be unknown."""

from typing import NoReturn

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.linalg.probing import probe
from jaxprox._src.penalties.base import Penalty, Term
from jaxprox._src.support.checks import as_numbers
from jaxprox._src.support.trees import Layout
from jaxprox._src.support.types import PyTree

# By the bits of a float: how far a solve may leave a constraint, for entries of size 1.
_FORGIVEN = {64: 1e-6, 32: 1e-4}


def has_prox(penalty: Penalty) -> bool:
    return not penalty.as_prox_and_terms().terms


def refuse(user: str, penalty: Penalty) -> NoReturn:
    raise TypeError(
        f"{user} needs the prox of the whole penalty, and this {type(penalty).__name__} has none "
        "in closed form; use minimize with its default method, or with PrimalDual"
    )


def require_prox(user: str, penalty: Penalty) -> Penalty:
    return penalty if has_prox(penalty) else refuse(user, penalty)


def value_of_split(penalty: Penalty, x: PyTree) -> Array:
    x = jax.tree.map(jnp.asarray, as_numbers("x", x))
    proximable, terms = penalty.as_prox_and_terms()
    return sum((_value_of_term(term, x) for term in terms), proximable(x))


def _value_of_term(term: Term, x: PyTree) -> Array:
    """No solve meets such a constraint exactly, so it holds if it does to a solve's accuracy."""
    for rule in term.affine.rules_at(x):
        rule.enforce()
    layout, image = Layout(x), term.affine(x)
    if not Layout(image).size:
        return jnp.zeros((), layout.dtype)
    value = term.penalty(image)
    nearest = term.penalty.prox(image, jnp.finfo(layout.dtype).tiny ** 0.5)
    # The terms of a row may cancel, but not once their signs are random.
    flat = layout.flatten(x)
    scrambled = term.affine(layout.unflatten(flat * probe(flat, 0)), is_shifted=False)
    distance, *sizes = (
        optax.tree.max(jax.tree.map(jnp.abs, tree))
        for tree in (optax.tree.sub(image, nearest), image, scrambled)
    )
    is_near = distance <= _FORGIVEN[jnp.finfo(layout.dtype).bits] * sum(sizes)
    return jnp.where(is_near & (value == jnp.inf), term.penalty(nearest), value)
