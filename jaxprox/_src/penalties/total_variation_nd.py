"""Total variation on any number of axes.

Reference:
    Rudin, Osher and Fatemi, "Nonlinear total variation based noise removal algorithms", Physica D
    60 (1992).
"""

import functools
from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox._src.operators.affine import Stage
from jaxprox._src.operators.differences import Differences
from jaxprox._src.penalties.base import Regulariser, Split, Step, Term, times
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.penalties.l2 import shrinkage
from jaxprox._src.penalties.without_prox import refuse, value_of_split
from jaxprox._src.penalties.zero import Zero
from jaxprox._src.support.complex_numbers import squared_modulus
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import safe_sqrt
from jaxprox._src.support.types import PyTree


@public
class TotalVariation(Regulariser):
    """`lam` times the sum, over the entries of each array in `x`, of the size of the gradient.

    The gradient is by forward differences, and is zero at the far edge. The penalty has no prox, so
    `minimize` solves with `PrimalDual` or, if it is small and anisotropic, `InteriorPoint`.

    Args:
        lam: The strength.
        isotropic: Whether that size is the Euclidean norm, or else the sum of absolute values.
        axes: Those along which to take differences, by default all. With `(0, 1)`, each channel of
            a colour image is charged by itself.

    Example:
        >>> print(jp.TotalVariation(1.0)([[0, 3], [4, 4]]))
        6.0
    """

    def __init__(
        self, lam: chex.Numeric, isotropic: bool = True, axes: int | Sequence[int] | None = None
    ) -> None:
        if not isinstance(isotropic, (bool, np.bool_)):
            raise TypeError(f"isotropic must be True or False, not {isotropic!r}")
        self.isotropic = bool(isotropic)
        self.axes = None if axes is None else _as_axes(axes)
        super().__init__(lam)

    def __call__(self, x: PyTree) -> Array:
        return value_of_split(self, x)

    def prox(self, v: PyTree, step: Step) -> PyTree:
        refuse("prox", self)

    def as_prox_and_terms(self) -> Split:
        size = _Lengths(self.lam) if self.isotropic else L1(self.lam)
        return Split(Zero(), (Term.of(size).after(Stage(Differences(self.axes))),))


def _as_axes(axes: int | Sequence[int]) -> tuple[int, ...]:
    numbers = np.atleast_1d(axes)
    if numbers.ndim != 1 or not numbers.size or numbers.dtype.kind not in "iu":
        raise TypeError(f"axes must be one or more integers, not {axes!r}")
    return tuple(numbers.tolist())


def _squared_lengths(field: PyTree) -> PyTree:
    return jax.tree.map(
        lambda *parts: functools.reduce(jnp.add, map(squared_modulus, parts)), *field
    )


def _scaled(factor: Callable[[Array], Array], field: PyTree) -> PyTree:
    """Multiplies each vector by a function of its squared length."""
    factors = jax.tree.map(factor, _squared_lengths(field))
    return tuple(jax.tree.map(times, factors, component) for component in field)


class _Lengths(Regulariser):
    """`lam` times the sum of the lengths of a *field* of vectors: a tuple of their components."""

    def may_be_infinite(self) -> bool:
        return False

    def __call__(self, x: PyTree) -> Array:
        return times(self.lam, optax.tree.sum(jax.tree.map(safe_sqrt, _squared_lengths(x))))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        threshold = times(self.lam, jnp.asarray(step))
        return _scaled(lambda squares: shrinkage(safe_sqrt(squares), threshold), v)

    def prox_of_conjugate(self, v: PyTree, step: Step) -> PyTree:
        def onto_ball(squares: Array) -> Array:
            # Not by `rsqrt`, which XLA does not vectorise on a CPU.
            radius, lengths = jnp.asarray(self.lam, squares.dtype), safe_sqrt(squares)
            least = jnp.maximum(radius, jnp.finfo(squares.dtype).tiny ** 0.3)
            return radius / jnp.where(lengths < least, least, lengths)

        return _scaled(onto_ball, v)
