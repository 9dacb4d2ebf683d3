"""The base of all penalties and constraints."""

import abc
import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox._src.operators.affine import Affine, Stage
from jaxprox._src.staging.compilation import compiled_on_a_mesh
from jaxprox._src.support.checks import Checked, Rule, as_numbers, as_scalar, enforce, nonnegative
from jaxprox._src.support.complex_numbers import real_dtype
from jaxprox._src.support.hooks import reset_stale_hooks
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.trees import Layout, broadcast_like
from jaxprox._src.support.types import PyTree

Step = chex.Numeric | chex.ArrayTree
"""A scalar or, for a separable penalty, one step a coordinate."""

_HOOKS_OF_PROX = ("max_over_blocks", "prox_by_blocks", "prox_of_conjugate", "as_prox_and_terms")
_NO_PENALTIES = frozenset({float, bool, frozenset, type(None)})  # Quicker to skip than to flatten.


@public
class Penalty(Checked, abc.ABC):
    """A convex function `h` with a cheap prox. Subclasses define `__call__` and `prox`.

    Any two can be added with `+`. A subclass is a pytree as it stands. Attributes that are floats
    or arrays are its leaves, so solves can be batched over them and differentiated in them.

    Attributes:
        separable: Set this to True if `h` is a sum over coordinates and `prox` accepts one
            step for each. Methods then scale the coordinates one by one.

    Example:
        >>> class Near(jp.Penalty):
        ...     def __init__(self, centre):
        ...         self.centre = centre
        ...     def __call__(self, x):
        ...         return jnp.sum((x - self.centre) ** 2) / 2
        ...     def prox(self, v, step):
        ...         return (v + step * self.centre) / (1 + step)
        >>> print(jp.minimize(lambda x: x @ x / 2, Near(4.0), jnp.zeros(2)).x.round(3))
        [2. 2.]
    """

    separable: bool = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        reset_stale_hooks(cls, Penalty, "prox", _HOOKS_OF_PROX)
        reset_stale_hooks(cls, Penalty, "__call__", ("may_be_infinite",))
        for name, sharded_like in (("__call__", None), ("prox", 1)):
            if name in vars(cls) and cls.__module__.startswith(f"{__package__}."):
                setattr(cls, name, compiled_on_a_mesh(vars(cls)[name], sharded_like))

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Array:
        """Returns `h(x)`, which must be finite at every point that `prox` returns."""

    @abc.abstractmethod
    def prox(self, v: PyTree, step: Step) -> PyTree:
        """Returns the minimiser over `x` of `h(x) + ||x - v||^2 / (2 step)`.

        Args:
            v: A pytree of arrays.
            step: A nonnegative scalar or, if `h` is separable, a pytree like `v`.
        """

    def __add__(self, other: "Penalty") -> "Penalty":
        return added_to(other, self)

    def __radd__(self, other: int) -> "Penalty":
        """Python's `sum` starts from zero."""
        return self if type(other) is int and other == 0 else NotImplemented

    def max_over_blocks(self, values: chex.ArrayTree) -> chex.ArrayTree:
        """Replaces each value by the largest in its *block*: the coordinates that the penalty
        couples, and that must therefore share a step."""
        if self.separable:
            return values
        return optax.tree.full_like(values, optax.tree.max(values))

    def concavity_bound(self) -> float | Array | None:
        """The least `c` that makes `h + c x'x / 2` convex, or None if `h` is. Internal."""
        return None

    def convex_majorant_at(self, x: PyTree) -> "Penalty":
        """A convex penalty that is nowhere below this one, and touches it at `x`. Internal."""
        return self

    def prox_by_blocks(self, v: PyTree, steps: chex.ArrayTree) -> PyTree:
        """The prox for one step a coordinate, where the steps are equal within each block."""
        if self.separable:
            return self.prox(v, steps)
        return self.prox(v, max(jax.tree.leaves(steps), key=jnp.size).ravel()[0])

    def prox_of_conjugate(self, v: PyTree, step: Step) -> PyTree:
        """That of `h*`, for a scalar step or for steps that are equal within blocks. Internal.

        This is Moreau's identity. A closed form is quicker, and keeps more digits.
        """
        steps = broadcast_like("step", step, v)
        scaled = optax.tree.div(v, steps)
        if [jnp.ndim(leaf) for leaf in jax.tree.leaves(step)] == [0]:
            nearest = self.prox(scaled, 1 / jax.tree.leaves(step)[0])
        else:
            nearest = self.prox_by_blocks(scaled, jax.tree.map(jnp.reciprocal, step))
        return optax.tree.mul(steps, optax.tree.sub(scaled, nearest))

    def may_be_infinite(self) -> bool:
        """False if it is known to hold no constraint, which saves a solve some tests. Internal."""
        return True

    def as_prox_and_terms(self) -> "Split":
        """The same function, in the form that primal-dual methods take. Internal."""
        return Split(self, ())

    def with_lam_replaced(self, lam: float | Array) -> Self | None:
        """A copy with another `lam`, or None if there is not just one to replace. Internal."""
        has_lam = isinstance(vars(self).get("lam"), (float, np.ndarray, Array))
        return replace(self, lam=lam) if has_lam else None


class Term(NamedTuple):
    """`penalty(affine(x))`, where `penalty` has a prox."""

    penalty: Penalty
    affine: Affine

    @classmethod
    def of(cls, penalty: Penalty) -> "Term":
        return cls(penalty, Affine(()))

    def after(self, stage: Stage) -> "Term":
        """The term as a function of `w`, where `x = stage(w)`."""
        return Term(self.penalty, Affine((stage, *self.affine.stages)))


class Split(NamedTuple):
    """A penalty, as one that has a prox plus terms that each need a dual variable."""

    proximable: Penalty
    terms: tuple[Term, ...]


@functools.singledispatch
def added_to(second: object, first: Penalty) -> Penalty:
    """`first + second`. The module of sums, which needs this one, registers penalties."""
    return NotImplemented


def is_penalty(value: object) -> bool:
    return isinstance(value, Penalty)


def is_built_in(penalty: Penalty) -> bool:
    """False if the penalty, or one that it is made of, has a user's value or prox."""
    methods = type(penalty).__call__, type(penalty).prox
    fields = [field for field in vars(penalty).values() if type(field) not in _NO_PENALTIES]
    parts = filter(is_penalty, fields and jax.tree.leaves(fields, is_leaf=is_penalty))
    ours = all(str(method.__module__).startswith(f"{__package__}.") for method in methods)
    return ours and all(map(is_built_in, parts))


class Regulariser(Penalty):
    """A penalty with a strength, `lam`."""

    def __init__(self, lam: chex.Numeric) -> None:
        self.lam = as_scalar("lam", lam)
        enforce(self)

    def input_rules(self) -> Iterator[Rule]:
        yield nonnegative("lam", self.lam)


class VectorPenalty(Penalty):
    """A penalty that sees all of `x` as one real vector, with two entries for a complex one."""

    def __call__(self, x: PyTree) -> Array:
        x = as_numbers("x", x)
        return self._value(Layout(x).flatten(x))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        v = as_numbers("v", v)
        layout = Layout(v)
        step = jnp.asarray(scalar_step(self, step), layout.dtype)
        return layout.unflatten(self._prox(layout.flatten(v), step))

    @abc.abstractmethod
    def _value(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _prox(self, v: Array, step: Array) -> Array: ...


class Ball(VectorPenalty):
    """The constraint that a norm of `x` is at most `radius`."""

    def __init__(self, radius: chex.Numeric) -> None:
        self.radius = as_scalar("radius", radius)
        enforce(self)

    @abc.abstractmethod
    def _norm(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _onto_surface(self, v: Array, radius: Array) -> Array: ...

    def _value(self, x: Array) -> Array:
        return indicator(self._norm(x) <= jnp.asarray(self.radius, x.dtype) * (1 + rounding(x)), x)

    def _prox(self, v: Array, step: Array) -> Array:
        radius = jnp.asarray(self.radius, v.dtype)
        return jnp.where(self._norm(v) < radius, v, self._onto_surface(v, radius))

    def input_rules(self) -> Iterator[Rule]:
        yield nonnegative("radius", self.radius)


def indicator(feasible: Array, x: PyTree) -> Array:
    """The value of a constraint at `x`: zero or infinity."""
    dtype = real_dtype(jnp.result_type(jax.tree.leaves(x)[0]))
    return jnp.where(feasible, jnp.zeros((), dtype), jnp.inf)


def rounding(x: Array) -> float:
    """The relative error to forgive in a sum over `x`, so that projections count as feasible."""
    return epsilon(x) * (16 + 2 * x.size**0.5)


def scalar_step(penalty: Penalty, step: Step) -> chex.Numeric:
    if [jnp.shape(leaf) for leaf in jax.tree.leaves(step)] != [()]:
        raise ValueError(f"step must be a scalar, since {type(penalty).__name__} is not separable")
    return jax.tree.leaves(step)[0]


def times(factor: chex.Numeric, value: Array) -> Array:
    """The product, in the dtype of `value`."""
    return jnp.asarray(factor, value.dtype) * value
