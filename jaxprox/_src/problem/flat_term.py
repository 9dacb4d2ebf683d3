"""A term `h(K x - shift)` of the penalty, as primal-dual methods see it."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox._src.operators.base import Part
from jaxprox._src.penalties.base import Term
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.support.checks import as_numbers
from jaxprox._src.support.complex_numbers import holds_complex
from jaxprox._src.support.node import Node, replace
from jaxprox._src.support.trees import Layout, broadcast_like, cast
from jaxprox._src.support.types import PyTree

Duals = tuple[Array, ...]
"""A flat vector for each term, as long as its image."""


class FlatTerm(Node):
    """A term on flat vectors.

    Attributes:
        layout: How a flat vector maps to the term's image, and to its dual variable.
    """

    def __init__(self, term: Term, domain: Layout) -> None:
        self._penalty, self._affine = cast(term, domain.dtype)
        self._domain = domain
        self.layout = Layout(jax.eval_shape(lambda: self._affine(self._origin())))

    @property
    def penalty(self) -> FlatPenalty:
        return FlatPenalty(self._penalty, self.layout)

    def image(self, x: Array) -> Array:
        """Returns `K x - shift`."""
        return self.layout.flatten(self._affine(self._domain.unflatten(x)))

    def times(self, d: Array) -> Array:
        """Returns `K d`."""
        return self.layout.flatten(self._affine(self._domain.unflatten(d), is_shifted=False))

    def adjoint_times(self, y: Array) -> Array:
        """Returns `K' y`. Unlike `linear_transpose`, a `vjp` also passes loops and custom rules."""
        return jax.vjp(self.times, self._domain.zeros())[1](y)[0]

    def ascend(self, y: PyTree, x: Array, step: Array) -> PyTree:
        """A dual step from `y`, which stays a pytree: XLA is slow on an image made flat."""
        steps = step if step.ndim == 0 else self.layout.unflatten_scales(step)
        image = self._affine(self._domain.unflatten(x))
        moves = optax.tree.mul(broadcast_like("step", steps, image), image)
        return self._penalty.prox_of_conjugate(optax.tree.add(y, moves), steps)

    @property
    def may_be_infinite(self) -> bool:
        return self._penalty.may_be_infinite()

    @property
    def start_in_x(self) -> int | None:
        """Where the image begins in `x`, if it is just a part of `x`."""
        starts = self._domain.starts
        for operator, shift in self._affine.stages:
            if not isinstance(operator, Part) or shift is not None:
                return None
            starts = operator(starts)
        return jax.tree.leaves(starts)[0]

    def norm_bound(self) -> float | None:
        return self._affine.norm_bound(self._origin())

    def is_valid(self) -> Array:
        """Whether the operator keeps the rules that only a point can test."""
        return jnp.array(
            [rule.holds() for rule in self._affine.rules_at(self._origin())], bool
        ).all()

    def majorised_at(self, x: Array) -> Self:
        if self._penalty.concavity_bound() is None:
            return self
        image = self.layout.unflatten(self.image(x))
        return replace(self, _penalty=self._penalty.convex_majorant_at(image))

    def _origin(self) -> PyTree:
        return self._domain.unflatten(self._domain.zeros())


def pull_back(terms: Sequence[FlatTerm], duals: Duals, start: Array) -> Array:
    """Returns `start` plus the sum of `K' y` over the terms."""
    return sum((term.adjoint_times(y) for term, y in zip(terms, duals, strict=True)), start)


def duals_to_user(duals: Duals, layouts: Sequence[Layout]) -> PyTree:
    """None for no term, the pytree of a lone one, and otherwise a tuple with one for each."""
    flat = iter(duals)
    trees = tuple(form.unflatten(next(flat) if form.size else form.zeros()) for form in layouts)
    return trees if len(trees) > 1 else next(iter(trees), None)


def duals_to_flat(dual: PyTree, layouts: Sequence[Layout]) -> Duals:
    """Undoes `duals_to_user`. None stands for zeros."""
    zeros = tuple(layout.zeros() for layout in layouts if layout.size)
    if dual is None:
        return zeros
    dual, expected = as_numbers("dual0", dual), duals_to_user(zeros, layouts)
    given, needed = (jax.tree.map(np.shape, tree) for tree in (dual, expected))
    if given != needed:
        raise ValueError(f"dual0 has shape {given}, but the penalty's dual has {needed}")
    if holds_complex(dual) and not holds_complex(expected):
        raise TypeError("dual0 must hold real numbers, as the penalty's dual does")
    dual = broadcast_like("dual0", dual, expected)
    trees = dual if len(layouts) > 1 else [dual]
    pairs = zip(layouts, trees, strict=True)
    return tuple(layout.flatten(tree) for layout, tree in pairs if layout.size)
