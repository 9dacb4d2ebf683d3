"""The minimax concave penalty.

Reference:
    Zhang, "Nearly unbiased variable selection under minimax concave penalty", Annals of
    Statistics 38 (2010).
"""

import chex

from jaxprox._src.penalties.folded_concave import FoldedConcave
from jaxprox._src.support.naming import public
from jaxprox._src.support.types import PyTree


@public
class MCP(FoldedConcave):
    """The sum of `lam * |x| - x ** 2 / (2 * gamma)`, which is level from `|x| = gamma * lam` on.

    It is not convex, so `converged` means a stationary point. Follow a `path` to reach a good one.

    Args:
        lam: The strength.
        gamma: Above 1. The larger it is, the more the penalty is like `L1`.
        weights: Nonnegative factors on `lam` that broadcast to `x`. Zero leaves a coordinate free.

    Example:
        >>> print(jp.MCP(1.0).prox(jnp.array([0.5, 2.0, 4.0]), 1.0).round(4))
        [0.  1.5 4. ]
    """

    knee = 0.0

    def __init__(
        self, lam: chex.Numeric, gamma: chex.Numeric = 3.0, weights: PyTree = None
    ) -> None:
        super().__init__(lam, gamma, weights)
