"""The group lasso and the sparse group lasso."""

from collections.abc import Iterator
from typing import Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxprox._src.matrices.labels import sum_by_label, take_by_label
from jaxprox._src.penalties.base import Step, scalar_step, times
from jaxprox._src.penalties.l1 import soft_threshold
from jaxprox._src.penalties.l2 import shrinkage
from jaxprox._src.penalties.moduli import keeping_phases, of_moduli
from jaxprox._src.penalties.sparsifying import Sparsifying
from jaxprox._src.support import checks
from jaxprox._src.support.checks import Rule
from jaxprox._src.support.misreads import as_labels
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import divide, dot, epsilon, safe_sqrt
from jaxprox._src.support.trees import Layout, broadcast_like
from jaxprox._src.support.types import PyTree


def _number(groups: PyTree) -> tuple[PyTree, int]:
    """Renumbers the labels from zero, keeping their order, and counts them."""
    labels = jax.tree.map(
        lambda g: checks.as_array("groups", as_labels(g)), groups, is_leaf=checks.is_list
    )
    leaves = jax.tree.leaves(labels)
    if not all(map(checks.is_concrete, leaves)):
        raise TypeError("groups must be known when the penalty is built: build it outside jit")
    if not leaves or any(leaf.dtype.kind not in "iu" for leaf in leaves):
        raise TypeError("groups must hold one integer for each coordinate")
    labels = jax.device_get(labels)
    names = np.unique(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(labels)]))
    return jax.tree.map(lambda g: np.asarray(names.searchsorted(g), np.int32), labels), names.size


@public
class GroupLasso(Sparsifying):
    """`lam * sum(weights[g] * norm(x[groups == g]))`, over the groups `g`.

    Args:
        lam: The strength.
        groups: One integer label a coordinate, in an array or pytree that broadcasts to `x`.
            `arange(n)[:, None]` makes each row of a matrix a group.
        weights: One nonnegative factor a group, in ascending order of label. 1 by default.

    Example:
        >>> print(jp.GroupLasso(2.5, [0, 0, 1]).prox(jnp.array([3.0, 4.0, 1.0]), 1.0))
        [1.5 2.  0. ]
    """

    feature_weights: PyTree = None  # Only `SparseGroupLasso` can have them.

    def __init__(self, lam: chex.Numeric, groups: PyTree, weights: ArrayLike | None = None) -> None:
        self.groups, count = _number(groups)
        self.weights = checks.as_floats("weights", np.ones(count) if weights is None else weights)
        if np.shape(self.weights) != (count,):
            raise ValueError(f"weights has shape {np.shape(self.weights)}, for {count} groups")
        super().__init__(lam)

    @of_moduli
    def __call__(self, x: PyTree) -> Array:
        flat = Layout(x).flatten(x)
        value = dot(self._group_strengths(flat.dtype), self._norms(flat, self._labels(x)))
        return value + jnp.sum(self._l1_strengths(x) * jnp.abs(flat))

    @keeping_phases
    def prox(self, v: PyTree, step: Step) -> PyTree:
        return self._shrink(v, broadcast_like("step", scalar_step(self, step), v))

    @property
    def _l1_share(self) -> float | Array:
        return 0.0

    def _l1_strengths(self, x: PyTree) -> Array:
        """One for all, or one for each entry of the flat vector."""
        layout = Layout(x)
        strength = times(self._l1_share, jnp.asarray(self.lam, layout.dtype))
        if self.feature_weights is None:
            return strength
        return strength * layout.flatten(broadcast_like("feature_weights", self.feature_weights, x))

    def _group_strengths(self, dtype: chex.ArrayDType) -> Array:
        return times(1 - self._l1_share, times(self.lam, jnp.asarray(self.weights, dtype)))

    def _labels(self, x: PyTree) -> Array:
        labels = jax.tree.leaves(broadcast_like("groups", self.groups, x, jnp.int32))
        return jnp.concatenate([leaf.ravel() for leaf in labels])

    def _norms(self, flat: Array, labels: Array) -> Array:
        return safe_sqrt(sum_by_label(flat * flat, labels, len(self.weights)))

    def max_over_blocks(self, values: chex.ArrayTree) -> chex.ArrayTree:
        layout, labels = Layout(values), self._labels(values)
        largest = jax.ops.segment_max(layout.flatten(values), labels, len(self.weights))
        return layout.unflatten(take_by_label(largest, labels))

    def prox_by_blocks(self, v: PyTree, steps: chex.ArrayTree) -> PyTree:
        return self._shrink(v, steps)

    @keeping_phases
    def _shrink(self, v: PyTree, steps: chex.ArrayTree) -> PyTree:
        layout, labels = Layout(v), self._labels(v)
        steps = layout.flatten(steps)
        x = soft_threshold(layout.flatten(v), steps * self._l1_strengths(v))
        thresholds = steps * take_by_label(self._group_strengths(layout.dtype), labels)
        norms = take_by_label(self._norms(x, labels), labels)
        return layout.unflatten(x * shrinkage(norms, thresholds))

    def restricted_to_columns(self, columns: Array, coef: Array) -> Self:
        labels = self._labels(coef).reshape(coef.shape)[columns]
        # Each group is renamed after its first place, so the labels stay few.
        places = jnp.arange(labels.size, dtype=jnp.int32)
        first = jax.ops.segment_min(places, labels.ravel(), len(self.weights))
        weights = take_by_label(jnp.asarray(self.weights), labels.ravel())
        part = replace(self, groups=first[labels], weights=weights)
        if self.feature_weights is None:
            return part
        by_feature = broadcast_like("feature_weights", self.feature_weights, coef)
        return replace(part, feature_weights=by_feature[columns])

    def _excess(self, v: Array, factors: Array) -> Array:
        """For each group, the norm that `v` keeps under `lam` times that group's factor."""
        labels = self._labels(v)
        shrunk = soft_threshold(v.ravel(), take_by_label(factors, labels) * self._l1_strengths(v))
        return self._norms(shrunk, labels) - factors * self._group_strengths(v.dtype)

    def violations_at_zero(self, gradient: Array) -> Array:
        excess = self._excess(gradient, jnp.ones(len(self.weights), gradient.dtype))
        return take_by_label(excess, self._labels(gradient)).reshape(gradient.shape)

    def unpenalised_entries(self, coef: Array) -> Array:
        strengths = self._group_strengths(coef.dtype)[self._labels(coef)] + self._l1_strengths(coef)
        return (strengths == 0).reshape(coef.shape)

    @of_moduli
    def penalised_dual_norm(self, v: Array) -> Array:
        """`_excess` is convex and falling, so Newton's method rises to each root from zero."""
        v = jnp.where(self.unpenalised_entries(v), 0, v)

        def newton(v: Array, factors: Array) -> Array:
            excess, slope = jax.jvp(lambda t: self._excess(v, t), (factors,), (factors * 0 + 1,))
            return factors - divide(excess, slope)

        def rise(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            factors = loop[1]
            return factors, jnp.maximum(factors, newton(v, factors))

        def is_rising(loop: tuple[Array, Array]) -> Array:
            return jnp.any(loop[1] > loop[0] * (1 + 4 * epsilon(v)))

        zeros = jnp.zeros(len(self.weights), v.dtype)
        roots = lax.stop_gradient(lax.while_loop(is_rising, rise, (zeros - 1, zeros))[1])
        return jnp.max(newton(v, roots))  # One more step, to carry the derivative.

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield checks.nonnegative("weights", self.weights)


@public
class SparseGroupLasso(GroupLasso):
    """`l1_ratio * L1(lam, feature_weights) + (1 - l1_ratio) * GroupLasso(lam, groups, weights)`."""

    def __init__(
        self,
        lam: chex.Numeric,
        groups: PyTree,
        l1_ratio: chex.Numeric = 0.5,
        weights: ArrayLike | None = None,
        feature_weights: PyTree = None,
    ) -> None:
        self.l1_ratio = checks.as_scalar("l1_ratio", l1_ratio)
        if feature_weights is not None:
            self.feature_weights = checks.as_floats("feature_weights", feature_weights)
        super().__init__(lam, groups, weights)

    @property
    def _l1_share(self) -> float | Array:
        return self.l1_ratio

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield checks.proportion("l1_ratio", self.l1_ratio)
        yield checks.nonnegative("feature_weights", self.feature_weights)
