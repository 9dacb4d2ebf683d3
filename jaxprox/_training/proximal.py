"""The steps of `proximal_sgd` and `proximal_adam`."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.penalties.base import Penalty, is_built_in
from jaxprox._src.penalties.traced import traced_penalty, with_every_derivative
from jaxprox._src.support.checks import is_concrete
from jaxprox._src.support.numerics import divide, safe_sqrt
from jaxprox._src.support.trees import cast, types_of
from jaxprox._src.support.types import PyTree
from jaxprox._training import parameters

Rule = Callable[..., PyTree]
"""Maps a penalty, the parameters, the learning rate and more to the new parameters."""


def sgd_target(h: Penalty, x: PyTree, rate: Array, gradient: PyTree) -> PyTree:
    steps = jax.tree.map(lambda leaf: jnp.broadcast_to(rate, leaf.shape), x)
    return h.prox_by_blocks(optax.tree.add_scale(x, -rate, gradient), steps)


def adam_target(
    h: Penalty,
    x: PyTree,
    rate: Array,
    moments: optax.ScaleByAdamState,
    b1: Array,
    b2: Array,
    eps: Array,
) -> PyTree:
    """The prox-gradient step in Adam's metric, shortened where the prox would run away.

    Neither the choice of a metric nor a shorter step changes the fixed points.
    """
    count = jnp.asarray(moments.count, rate.dtype)

    def step_size(square: Array) -> Array:
        # Without a gradient so far, Adam knows nothing of the scale, and `1 / eps` is no guess.
        return rate / jnp.where(square == 0, 1, safe_sqrt(square / (1 - b2**count)) + eps)

    steps = jax.tree.map(step_size, h.max_over_blocks(jax.tree.map(jnp.real, moments.nu)))
    descent = jax.tree.map(lambda step, mean: step * (mean / (1 - b1**count)), steps, moments.mu)
    target = h.prox_by_blocks(optax.tree.sub(x, descent), steps)
    reach = jax.tree.map(lambda move: jnp.abs(move) + rate, descent)
    return _within_reach(h, x, target, reach)


def _within_reach(h: Penalty, x: PyTree, target: PyTree, reach: PyTree) -> PyTree:
    """Moves each block towards `target` until a coordinate has gone as far as its `reach`.

    It starts from the projection of `x`, so that constraints hold at once.
    """
    least = jax.tree.map(lambda r: jnp.full_like(r, jnp.finfo(r.dtype).tiny ** 0.5), reach)
    start = h.prox_by_blocks(x, least)
    excess = jax.tree.map(lambda a, b, r: divide(jnp.abs(b - a), r), start, target, reach)

    def shorten(start: Array, target: Array, excess: Array) -> Array:
        too_far = excess > 1
        return jnp.where(too_far, start + (target - start) / jnp.where(too_far, excess, 1), target)

    return jax.tree.map(shorten, start, target, h.max_over_blocks(excess))


def _move(rule: Rule, h: Penalty, params: PyTree, rate: chex.Numeric, *rest: PyTree) -> PyTree:
    dtype = parameters.wide_dtype(params)

    def target(h: Penalty, params: PyTree, rate: chex.Numeric, *rest: PyTree) -> PyTree:
        x = cast(params, dtype)
        # Outside any transformation no derivative is taken, and tracing would only cost time.
        if not all(map(is_concrete, jax.tree.leaves((h, params, rate, rest)))):
            h = with_every_derivative(h, x)
        return rule(h, x, jnp.asarray(rate, dtype), *cast(rest, dtype))

    new = parameters.sharded_like(params, target, h, params, rate, *rest)
    return parameters.move_from(params, new)


_compiled_move = jax.jit(_move, static_argnums=0)


def move(rule: Rule, h: Penalty, params: PyTree, rate: chex.Numeric, *rest: PyTree) -> PyTree:
    """The update that takes `params` to the target of `rule`."""
    if not jax.tree.leaves(params):  # `optax.masked` may leave none.
        return params
    if parameters.has_explicit_mesh(params):
        h = traced_penalty(h, types_of(params, parameters.wide_dtype(params)))
    # A user's penalty may read a state that a compiled program would keep as it was.
    run = _compiled_move if is_built_in(h) else _move
    return parameters.placed_like(params, run(rule, h, params, rate, *rest))
