"""A penalty on a linear function of `x`."""

from collections.abc import Callable, Iterator

import jax
from jax import Array

from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.operators.affine import Stage
from jaxprox._src.operators.base import LinearMap
from jaxprox._src.operators.function import FunctionMap
from jaxprox._src.operators.matrix import MatrixMap
from jaxprox._src.penalties.base import Penalty, Split, Step, Term, is_penalty
from jaxprox._src.penalties.without_prox import refuse, value_of_split
from jaxprox._src.penalties.zero import Zero
from jaxprox._src.support.checks import Rule, as_array, as_numbers, enforce, finite, is_list
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.rounding import require_operand
from jaxprox._src.support.types import PyTree


@public
class Composed(Penalty):
    """`penalty(L x - shift)`. It has no prox, so it gets `InteriorPoint` or `PrimalDual`.

    A constraint counts as met where it is to the accuracy of a solve.

    Args:
        penalty: Any penalty or constraint.
        operator: `L`: a matrix, dense or sparse, or a linear JAX function of `x`, which may
            return any pytree. JAX supplies the adjoint. Only `InteriorPoint` forms its matrix.
        shift: An array or a pytree that broadcasts to `L x`.

    Example:
        >>> at_most_one = jp.Composed(jp.Box(-jnp.inf, 1.0), [[1.0, 1.0]])
        >>> fit = jp.minimize(jp.LeastSquares(jnp.eye(2), [2.0, 1.5]), at_most_one)
        >>> print(fit.x.round(2), fit.dual.round(3))
        [0.75 0.25] [0.625]
    """

    def __init__(
        self,
        penalty: Penalty,
        operator: MatrixLike | Callable[[PyTree], PyTree],
        shift: PyTree = None,
    ) -> None:
        if not is_penalty(penalty):
            raise TypeError(f"penalty must be a jaxprox.Penalty, not {penalty!r}")
        self.penalty = penalty
        self.operator = _as_linear_map(operator)
        self.shift = as_numbers("shift", shift)
        for part in jax.tree.leaves(shift, is_leaf=is_list):
            require_operand("shift", as_array("shift", part, or_complex=True))
        enforce(self)

    def __call__(self, x: PyTree) -> Array:
        return value_of_split(self, x)

    def prox(self, v: PyTree, step: Step) -> PyTree:
        refuse("prox", self)

    def as_prox_and_terms(self) -> Split:
        inner, terms = self.penalty.as_prox_and_terms()
        if type(inner) is not Zero or not terms:
            terms = (*terms, Term.of(inner))
        stage = Stage(self.operator, self.shift)
        return Split(Zero(), tuple(term.after(stage) for term in terms))

    def with_lam_replaced(self, lam: float | Array) -> "Composed | None":
        inner = self.penalty.with_lam_replaced(lam)
        return None if inner is None else replace(self, penalty=inner)

    def input_rules(self) -> Iterator[Rule]:
        yield from self.penalty.input_rules()
        yield from self.operator.input_rules()
        yield finite("shift", self.shift)


def _as_linear_map(operator: MatrixLike | Callable[[PyTree], PyTree]) -> LinearMap:
    is_foreign = hasattr(operator, "rmatvec")  # As those of SciPy and PyLops are.
    if operator is None or is_foreign or isinstance(operator, (Penalty, type)):
        raise TypeError(f"operator must be a matrix or a linear JAX function, not {operator!r}")
    return FunctionMap(operator) if callable(operator) else MatrixMap(operator)
