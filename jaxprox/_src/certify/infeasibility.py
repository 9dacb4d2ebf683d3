"""Proves that the constraints cannot all hold, by Farkas's lemma.

The proof is a weighting `p` of the rows, under which the image of every `x` that `h` allows
outweighs every allowed image. A primal-dual method settles where it breaks the constraints least,
and the way from the nearest allowed images to its own then gives `p`.

Wherever `x` is unbounded, `K'p` must vanish. That it is small proves only that feasible points are
far away. So each entry must cancel among its own terms, and the proof is then exact for an operator
whose entries each differ from those of `K` by a tiny share.

Reference:
    Applegate, Diaz, Lu and Lubin, "Infeasibility detection with primal-dual hybrid gradient for
    large-scale linear programming", SIAM Journal on Optimization 34 (2024).
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.probing import probe
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.problem.flat_term import Duals, FlatTerm, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.saddle import SaddleMemory
from jaxprox._src.steps.state import State
from jaxprox._src.support.numerics import divide, dot, epsilon

_PROBES = 4


def is_infeasible(objective: Objective, state: State[SaddleMemory]) -> Array:
    """Whether the proof holds, to a share of 4e-11 (in float32, 2e-5)."""
    x, memory, eps = state.point.x, state.memory, epsilon(state.point.x)
    terms, ends, pulls, squares = [], [], [], []
    for i, term in enumerate(objective.terms):
        if term.may_be_infinite:
            image = term.image(x)
            nearest = term.penalty.project(image)
            terms.append(term)
            ends.append((image, nearest))
            pulls.append(memory.weights[i] * memory.scales[i].rows * (image - nearest))
            squares.append(pulls[-1] * (image - nearest))
    total = sum(map(jnp.sum, squares))

    def holds_without_rows_below(share: Array) -> Array:
        p = tuple(jnp.where(s > share * total, y, 0) for y, s in zip(pulls, squares, strict=True))
        slope, sizes = pull_back(terms, p, jnp.zeros_like(x)), _sizes_of_terms(terms, p, x)
        slope = jnp.where(jnp.abs(slope) <= eps ** (2 / 3) * sizes, 0, slope)
        gap = -_most_gain(objective.penalty, x, -slope, float(jnp.finfo(x.dtype).max) ** 0.4)
        for term, y, (image, nearest) in zip(terms, p, ends, strict=True):
            reach = eps**-0.5 * term.penalty.max_over_blocks(jnp.abs(image) + jnp.abs(nearest))
            gap += dot(y, image - nearest) - _most_gain(term.penalty, nearest, y, reach)
        return gap > eps**0.4 * dot(sizes, jnp.abs(x))

    # A row outside the contradiction only tends to hold, and nothing cancels what is left of it.
    return lax.map(holds_without_rows_below, jnp.array([eps**0.5, eps, eps**1.5], x.dtype)).any()


def _sizes_of_terms(terms: Sequence[FlatTerm], p: Duals, x: Array) -> Array:
    """At most `|K|'|p|`, from products alone."""

    def widen(seed: Array, sizes: Array) -> Array:
        mixed = tuple(y * probe(y, seed + _PROBES * i) / 1.5 for i, y in enumerate(p))
        return jnp.maximum(sizes, jnp.abs(pull_back(terms, mixed, jnp.zeros_like(x))))

    return lax.fori_loop(jnp.int32(0), jnp.int32(_PROBES), widen, jnp.zeros_like(x))


def _most_gain(h: FlatPenalty, start: Array, slope: Array, reach: float | Array) -> Array:
    """The greatest `slope'(v - start)` where `h(v)` is finite, within this `reach`."""
    way = divide(slope, h.max_over_blocks(jnp.abs(slope)))
    return dot(slope, h.project(start + reach * way) - start)
