"""Difference quotients, for functions with kinks and with noise of unknown size."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.support.numerics import divide, epsilon
from jaxprox._src.support.trees import select

Arrays = Sequence[Array]

_FIRST_STEP, _SHRINKAGE = 2.0**-4, 8
_ROUGH_AGREEMENT = 0.05


class Quotients(NamedTuple):
    """The slopes of a function's results along one direction, ahead of a point and behind it."""

    ahead: Arrays
    behind: Arrays

    def central(self) -> Arrays:
        return [(a + b) / 2 for a, b in zip(self.ahead, self.behind, strict=True)]

    def spread(self) -> Array:
        return jnp.abs(_as_vector(self.ahead) - _as_vector(self.behind))

    def refute(self, claimed: Arrays) -> Array:
        """Whether a derivative is wrong. At a kink, that of either side is right."""
        central = _as_vector(self.central())
        allowed = self.spread() + epsilon(central) ** (1 / 3) * jnp.max(jnp.abs(central))
        error = jnp.abs(_as_vector(claimed) - central)
        return jnp.any((error > allowed) | jnp.isnan(_as_vector(claimed)))


class _Search(NamedTuple):
    step: Array
    central: Array
    best: Quotients
    least_doubt: Array


def quotients(function: Callable[[Arrays], Arrays], point: Arrays, direction: Arrays) -> Quotients:
    """Shortens the step until the two sides agree, or until noise drives them apart again.

    No fixed step would do. A long one crosses kinks, and a short one may see only one stair of
    a bisection's result.
    """
    pairs, here = list(zip(point, direction, strict=True)), function(point)
    rate = lax.stop_gradient(jnp.max(_as_vector([jnp.abs(t) / scale(x) for x, t in pairs])))
    eps = max(map(epsilon, (*point, *here)))

    def slopes(step: Array) -> Arrays:
        moved = function([x + divide(step, rate).astype(t.dtype) * t for x, t in pairs])
        factor = rate / step
        return [(a - b) * factor.astype(a.dtype) for a, b in zip(moved, here, strict=True)]

    def shorten(search: _Search) -> _Search:
        sides = lax.map(slopes, jnp.stack([search.step, -search.step]))
        new = Quotients([side[0] for side in sides], [side[1] for side in sides])
        central = _as_vector(new.central())
        # Two sides can climb equally many stairs by chance, so the last step has a say too.
        doubts, sizes = new.spread() + jnp.abs(central - search.central), jnp.abs(central)
        is_better = (doubts.sum() < search.least_doubt) | (search.least_doubt == jnp.inf)
        agree = is_better & (doubts.max() <= eps ** (1 / 3) * sizes.max())
        is_noise = ~is_better & (search.least_doubt <= _ROUGH_AGREEMENT * sizes.sum())
        step = jnp.where(agree | is_noise, 0, search.step / _SHRINKAGE)
        least = jnp.fmin(doubts.sum(), search.least_doubt)
        return _Search(step, central, select(is_better, new, search.best), least)

    blank = list(map(jnp.zeros_like, here))
    unknown = _as_vector(blank) + jnp.inf
    step = jnp.full_like(rate, _FIRST_STEP)
    start = _Search(step, unknown, Quotients(blank, blank), unknown.sum())
    return lax.while_loop(lambda search: search.step > eps ** (2 / 3), shorten, start).best


def scale(x: Array) -> Array:
    """What a step in each entry is relative to. A small entry may be zero but for rounding."""
    floor = jnp.clip(jnp.max(jnp.abs(x), initial=0), epsilon(x) ** (1 / 6), 1)
    return jnp.maximum(jnp.abs(x), floor)


def _as_vector(arrays: Arrays) -> Array:
    coarsest = max(arrays, key=epsilon).dtype
    return jnp.concatenate([array.ravel().astype(coarsest) for array in arrays])
