"""The L1 norm."""

from collections.abc import Iterator
from typing import Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox._src.penalties.base import Step, indicator, times
from jaxprox._src.penalties.box import Box, clip
from jaxprox._src.penalties.moduli import keeping_phases, of_moduli
from jaxprox._src.penalties.sparsifying import Piece, Sparsifying
from jaxprox._src.support.checks import (
    Rule,
    as_floats,
    as_numbers,
    is_concrete,
    nonnegative,
    on_host,
)
from jaxprox._src.support.complex_numbers import holds_complex
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import divide
from jaxprox._src.support.reductions import sums
from jaxprox._src.support.trees import broadcast_like
from jaxprox._src.support.types import PyTree


def soft_threshold(v: Array, threshold: chex.Numeric) -> Array:
    """Moves `v` towards zero by `threshold`, and no further."""
    return jnp.where(jnp.abs(v) < threshold, 0, v - jnp.sign(v) * threshold)


@public
class L1(Sparsifying):
    """The lasso penalty `lam * sum(weights * |x|)`, on the moduli if `x` is complex.

    Args:
        lam: The strength.
        weights: Nonnegative factors that broadcast to `x`. Zero leaves a coordinate free.
        positive: Whether to require `x >= 0` too.
        lower: Bounds that broadcast to `x`, as for `Box`. They need not include zero.
        upper: Likewise.

    Example:
        >>> print(jp.L1(1.0).prox(jnp.array([3.0, -0.5]), 1.0))
        [2. 0.]
    """

    separable = True
    coefficient_bounds: Box | None = None  # So a penalty without any has the stored structure.

    def __init__(
        self,
        lam: chex.Numeric,
        weights: PyTree = None,
        positive: bool = False,
        *,
        lower: PyTree = None,
        upper: PyTree = None,
    ) -> None:
        self.weights = as_floats("weights", weights)
        self.positive = bool(positive)
        if lower is not None or upper is not None:
            lower = as_floats("lower", -np.inf if lower is None else lower)
            lower = jax.tree.map(lambda bound: bound.clip(min=0), lower) if positive else lower
            self.coefficient_bounds = Box(lower, np.inf if upper is None else upper)
        super().__init__(lam)

    def __call__(self, x: PyTree) -> Array:
        return self._value_of_moduli(self._as_variable("x", x))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        x = self._shrink(self._as_variable("v", v), step)
        return x if self.coefficient_bounds is None else self.coefficient_bounds.prox(x, step)

    def prox_of_conjugate(self, v: PyTree, step: Step) -> PyTree:
        if type(self) is not L1 or self.has_bounds or holds_complex(v):
            return super().prox_of_conjugate(v, step)
        limits = self.coordinate_strengths(v)
        return jax.tree.map(lambda leaf, limit: clip(leaf, -limit, limit), v, limits)

    def may_be_infinite(self) -> bool:
        return self.has_bounds

    @property
    def has_bounds(self) -> bool:
        """Internal."""
        return self.positive or self.coefficient_bounds is not None

    def _as_variable(self, name: str, x: PyTree) -> PyTree:
        x = as_numbers(name, x)
        if self.has_bounds and holds_complex(x):
            raise TypeError(f"{name} is complex, so {type(self).__name__} cannot have bounds")
        return x

    @of_moduli
    def _value_of_moduli(self, x: PyTree) -> Array:
        sizes = jax.tree.map(jnp.abs, x)
        if self.weights is not None:
            sizes = optax.tree.mul(sizes, broadcast_like("weights", self.weights, x))
        total = optax.tree.sum(jax.tree.map(lambda leaf: sums(leaf)[0], sizes))
        value = times(self.lam, times(self._l1_share, total))
        if self.coefficient_bounds is not None:
            return value + self.coefficient_bounds(x)
        return value + indicator(optax.tree.min(x) >= 0, x) if self.positive else value

    @keeping_phases
    def _shrink(self, v: PyTree, step: Step) -> PyTree:
        """The prox, but for `lower` and `upper`."""

        def shrink(leaf: Array, strength: Array, step: Array) -> Array:
            if self.positive:
                return jnp.where(leaf < strength * step, 0, leaf - strength * step)
            return soft_threshold(leaf, strength * step)

        return jax.tree.map(
            shrink, v, self.coordinate_thresholds(v), broadcast_like("step", step, v)
        )

    @property
    def _l1_share(self) -> float | Array:
        return 1.0

    def coordinate_strengths(self, x: PyTree) -> PyTree:
        """`lam` times each coordinate's weight. Internal."""
        lams = broadcast_like("lam", self.lam, x)
        if self.weights is None:
            return lams
        return optax.tree.mul(lams, broadcast_like("weights", self.weights, x))

    def coordinate_thresholds(self, x: PyTree) -> PyTree:
        """The L1 norm's share of those. Internal."""
        return jax.tree.map(lambda lam: times(self._l1_share, lam), self.coordinate_strengths(x))

    def coordinate_ridges(self, x: PyTree) -> PyTree:
        """The ridge's share. Internal."""
        return jax.tree.map(
            lambda lam: times(1 - self._l1_share, lam), self.coordinate_strengths(x)
        )

    def _limits(self, coef: Array) -> tuple[Array, Array]:
        box = self.coefficient_bounds
        lower, upper = (box.lower, box.upper) if box else (0 if self.positive else -np.inf, np.inf)
        return broadcast_like("lower", lower, coef), broadcast_like("upper", upper, coef)

    def restricted_to_columns(self, columns: Array, coef: Array) -> Self:
        part = self
        if self.weights is not None:
            part = replace(part, weights=broadcast_like("weights", self.weights, coef)[columns])
        if self.coefficient_bounds is not None:
            lower, upper = self._limits(coef)
            part = replace(part, coefficient_bounds=Box(lower[columns], upper[columns]))
        return part

    def _pull(self, v: Array) -> Array:
        """How hard `v` pulls each coefficient away from zero, in a way that its bounds allow."""
        if self.coefficient_bounds is None:
            return v if self.positive else jnp.abs(v)
        lower, upper = self._limits(v)
        may_follow = (lower < upper) & jnp.where(v > 0, upper > 0, lower < 0)
        return jnp.where(may_follow, jnp.abs(v), -jnp.abs(v))

    def violations_at_zero(self, gradient: Array) -> Array:
        return self._pull(-gradient) - self.coordinate_thresholds(gradient)

    def unpenalised_entries(self, coef: Array) -> Array:
        return self.coordinate_strengths(coef) == 0

    @of_moduli
    def penalised_dual_norm(self, v: Array) -> Array:
        """Where a bound excludes zero, that bound takes its place."""
        holds = self.coordinate_thresholds(v)
        if self.coefficient_bounds is not None:
            holds += self.coordinate_ridges(v) * jnp.abs(jnp.clip(0, *self._limits(v)))
        pulled = ~self.unpenalised_entries(v) & (self._pull(v) > 0)
        return jnp.max(jnp.where(pulled, divide(self._pull(v), holds, jnp.inf), 0))

    def scaled_conjugate(self, v: Array, x: Array) -> tuple[Array, float | Array]:
        (lower, upper), thresholds, ridges = (
            self._limits(v),
            self.coordinate_thresholds(v),
            self.coordinate_ridges(v),
        )
        is_free, edges = self.unpenalised_entries(v), jnp.where(v > 0, upper, lower)
        # A bound makes the conjugate finite too, but a far one would make it large.
        is_near = jnp.abs(edges - x) <= jnp.abs(x)
        must_shrink = ~(is_free | is_near | (ridges > 0))
        factor = 1 / jnp.max(jnp.where(must_shrink, divide(jnp.abs(v), thresholds), 1), initial=1)
        excess = soft_threshold(factor * v, thresholds)
        peaks = divide(excess, ridges, jnp.where(is_near & (excess != 0), edges, 0))
        peaks = jnp.where(is_free, 0, jnp.clip(peaks, lower, upper))
        slopes = factor * v - jnp.sign(peaks) * thresholds - ridges * peaks / 2
        return factor, jnp.sum(slopes * peaks)

    def smooth_piece(self, coef: Array) -> Piece:
        (low, high), (lower, upper) = super().smooth_piece(coef), self._limits(coef)
        is_inside = (coef > lower) & (coef < upper)
        return Piece(
            jnp.where(is_inside, jnp.maximum(low, lower), coef),
            jnp.where(is_inside, jnp.minimum(high, upper), coef),
        )

    @property
    def may_exclude_zero(self) -> bool:
        box = self.coefficient_bounds
        if box is None or not all(map(is_concrete, jax.tree.leaves(box))):
            return box is not None
        return bool(np.any(on_host(box.lower) > 0) or np.any(on_host(box.upper) < 0))

    def overwhelming(self, coef_shape: tuple[int, ...]) -> Self:
        """A coefficient that cannot be zero is fixed instead, or its cost would swamp the loss."""
        strongest = super().overwhelming(coef_shape)
        if not self.may_exclude_zero:
            return strongest
        ones = jnp.ones(coef_shape)
        (lower, upper), weights = (
            self._limits(ones),
            replace(self, lam=1.0).coordinate_strengths(ones),
        )
        nearest = jnp.where(lower > 0, lower, jnp.where(upper < 0, upper, 0))
        is_fixed = (nearest != 0) & (weights > 0)
        box = Box(jnp.where(is_fixed, nearest, lower), jnp.where(is_fixed, nearest, upper))
        return replace(strongest, weights=jnp.where(is_fixed, 0, weights), coefficient_bounds=box)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield nonnegative("weights", self.weights)
        if self.coefficient_bounds is not None:
            yield from self.coefficient_bounds.input_rules()
