"""Parameters that an earlier link of a chain has frozen, and the penalty on the others."""

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.conjugate_gradients import Operator, conjugate_gradients
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.support.node import Node
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.types import PyTree

_MOST_ROUNDS = 500


def replaced_leaves(updates: PyTree, grad: PyTree) -> list[bool] | None:
    """Which leaves of the gradient were not passed on as the same object. None if all were."""
    pairs = zip(jax.tree.leaves(updates), jax.tree.leaves(grad), strict=True)
    replaced = [update is not slope for update, slope in pairs]
    return replaced if any(replaced) else None


def frozen_entries(updates: PyTree, grad: PyTree, replaced: list[bool], is_first: Array) -> PyTree:
    """Entries whose gradient the links set to zero.

    A gradient that was zero already cannot show this. Such an entry counts as frozen if others in
    its leaf are, and a whole leaf of them if it was replaced and there is a sign of freezing.
    """
    stills, slopes = [update == 0 for update in jax.tree.leaves(updates)], jax.tree.leaves(grad)
    zeroed = [jnp.any(still & (slope != 0)) for still, slope in zip(stills, slopes, strict=True)]
    idle = [jnp.all(still) for still in stills]
    links_zero, links_select = jnp.array(zeroed).any(), ~jnp.array(replaced).all()
    # Behind a layer that starts at zero, gradients appear only once that layer has moved.
    too_soon = is_first & ~jnp.array(idle).all()
    suspected = links_zero | links_select | too_soon
    frozen = [
        still & (some_zeroed | (is_idle & is_replaced & suspected))
        for still, some_zeroed, is_idle, is_replaced in zip(
            stills, zeroed, idle, replaced, strict=True
        )
    ]
    return jax.tree.unflatten(jax.tree.structure(updates), frozen)


class PenaltyOnFree(Node):
    """A penalty as a function of the free coordinates, with the `frozen` ones as in `x`."""

    def __init__(self, penalty: FlatPenalty, x: Array, frozen: Array) -> None:
        self._penalty = penalty
        self._x = x
        self._frozen = frozen
        # Those that share a block with a free coordinate. The others add only a constant.
        self._coupled = frozen & (penalty.max_over_blocks((~frozen).astype(x.dtype)) > 0)
        # That constant must be finite, even if a parameter is frozen outside its constraint.
        self._feasible = penalty.prox(x, jnp.finfo(x.dtype).tiny ** 0.5)

    def __call__(self, x: Array) -> Array:
        return self._penalty(jnp.where(self._frozen & ~self._coupled, self._feasible, x))

    def prox(self, v: Array, step: chex.Numeric) -> Array:
        v = jnp.where(self._frozen, self._x, v)
        if not self._penalty.separable:
            v += self._multipliers(v, step)
        return jnp.where(self._frozen, self._x, self._penalty.prox(v, step))

    def _multipliers(self, v: Array, step: chex.Numeric) -> Array:
        """What to add to `v` so that the prox returns the coupled coordinates of `x`.

        They are found by ascent on the dual. With none coupled, that takes no round.
        """
        coupled = self._coupled

        def miss(added: Array) -> Array:
            moved = self._penalty.prox(v + jnp.where(coupled, added, 0), step)
            return jnp.where(coupled, moved - self._x, added)

        def solve(miss: Operator, start: Array) -> Array:
            def ascend(loop: tuple[Array, Array]) -> tuple[Array, Array]:
                rounds_left, added = loop
                error = miss(added)
                going = jnp.any(jnp.abs(error) > epsilon(v) * jnp.abs(v + added))
                return jnp.where(going, rounds_left - 1, 0), added - error

            rounds = jnp.where(coupled.any(), jnp.int32(_MOST_ROUNDS), 0)
            return lax.while_loop(lambda loop: loop[0] > 0, ascend, (rounds, start))[1]

        return lax.custom_root(miss, jnp.zeros_like(v), solve, _solve_symmetric)


def _solve_symmetric(apply: Operator, rhs: Array) -> Array:
    return lax.custom_linear_solve(
        apply, rhs, lambda apply, rhs: conjugate_gradients(apply, rhs)[0], symmetric=True
    )
