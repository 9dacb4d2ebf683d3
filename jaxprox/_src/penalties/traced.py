"""A user's penalty, as its traces."""

from collections.abc import Callable, Iterator
from typing import Self

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.operators.affine import Stage
from jaxprox._src.penalties.base import Penalty, is_built_in
from jaxprox._src.penalties.composed import Composed
from jaxprox._src.penalties.separable import Separable
from jaxprox._src.penalties.sum import Sum
from jaxprox._src.staging.traced import Traced, TracedIteration, TracedProx, with_tested_derivatives
from jaxprox._src.staging.varying import with_true_types
from jaxprox._src.support.checks import Rule, kept_rules, verdict
from jaxprox._src.support.complex_numbers import real_dtype
from jaxprox._src.support.node import holds_user_code, replace
from jaxprox._src.support.trees import Layout, types_of
from jaxprox._src.support.types import PyTree


def traced_penalty(penalty: Penalty, x: PyTree) -> Penalty:
    """The same penalty for points of the types `x`, with a user's code as its trace."""
    if not holds_user_code(penalty):
        return penalty
    if type(penalty) is Sum:
        return replace(penalty, summands=tuple(traced_penalty(h, x) for h in penalty.summands))
    if type(penalty) is Separable:
        return replace(penalty, penalties=penalty.map_parts(traced_penalty, x))
    if isinstance(penalty, Composed):
        penalty = replace(penalty, operator=penalty.operator.traced(x))
        if not holds_user_code(penalty.penalty):
            return penalty
        image = jax.eval_shape(lambda x: Stage(penalty.operator, penalty.shift)(x), x)
        return replace(penalty, penalty=traced_penalty(penalty.penalty, types_of(image)))
    return penalty if is_built_in(penalty) else _TracedPenalty(penalty, x)


class _TracedPenalty(Penalty):
    """Each trace takes the leaves of the user's penalty last, so that a path can replace `lam`."""

    def __init__(self, penalty: Penalty, x: PyTree) -> None:
        leaves, structure = jax.tree.flatten(penalty)
        dtype = Layout(x).dtype
        parameters, step = types_of(leaves, dtype), jax.ShapeDtypeStruct((), dtype)
        steps = jax.tree.map(lambda leaf: leaf.update(dtype=real_dtype(leaf.dtype)), x)

        def method(name: str) -> Callable[..., PyTree]:
            def call(*args: PyTree) -> PyTree:
                return getattr(jax.tree.unflatten(structure, args[-1]), name)(*args[:-1])

            return with_true_types(call)

        self.separable = bool(penalty.separable)
        self._value = TracedIteration(method("__call__"), x, parameters)
        self._prox = TracedProx(method("prox"), x, step, parameters)
        self._max_over_blocks = Traced(method("max_over_blocks"), steps, parameters)
        self._prox_by_blocks = TracedProx(method("prox_by_blocks"), x, steps, parameters)
        self._is_valid = verdict(penalty)
        marker = float("nan")
        marked = jax.tree.leaves(penalty.with_lam_replaced(marker))
        self._lam_at = next((i for i, leaf in enumerate(marked) if leaf is marker), None)
        vars(self)["_parameters"] = leaves  # Leaves, even if all are integers.

    _parameters: list[float | Array]

    def __call__(self, x: PyTree) -> Array:
        return self._value(x, self._parameters)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        if [jnp.ndim(leaf) for leaf in jax.tree.leaves(step)] != [0]:
            return self.prox_by_blocks(v, step)
        return self._prox(v, step, self._parameters)

    def max_over_blocks(self, values: chex.ArrayTree) -> chex.ArrayTree:
        return self._max_over_blocks(values, self._parameters)

    def prox_by_blocks(self, v: PyTree, steps: chex.ArrayTree) -> PyTree:
        return self._prox_by_blocks(v, steps, self._parameters)

    def with_lam_replaced(self, lam: float | Array) -> Self | None:
        if self._lam_at is None:
            return None
        leaves = [lam if i == self._lam_at else old for i, old in enumerate(self._parameters)]
        return replace(self, _parameters=leaves)

    def input_rules(self) -> Iterator[Rule]:
        yield kept_rules(self._is_valid)


def with_every_derivative(penalty: Penalty, x: PyTree) -> Penalty:
    """Returns `penalty` itself, unless JAX would miss a derivative of its prox at real points."""
    if is_built_in(penalty) or any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        return with_tested_derivatives(penalty)
    prox = with_tested_derivatives(TracedProx(penalty.prox_by_blocks, x, x))
    return replace(penalty, prox_by_blocks=prox) if prox.needs_help else penalty
