"""The smoothly clipped absolute deviation.

Reference:
    Fan and Li, "Variable selection via nonconcave penalized likelihood and its oracle
    properties", Journal of the American Statistical Association 96 (2001).
"""

import chex

from jaxprox._src.penalties.folded_concave import FoldedConcave
from jaxprox._src.support.naming import public
from jaxprox._src.support.types import PyTree


@public
class SCAD(FoldedConcave):
    """`L1` up to `|x| = lam`. The slope then falls evenly, to zero at `|x| = gamma * lam`.

    It is not convex, so `converged` means a stationary point. Follow a `path` to reach a good one.

    Args:
        lam: The strength.
        gamma: Above 2. The larger it is, the more the penalty is like `L1`.
        weights: Nonnegative factors on `lam` that broadcast to `x`. Zero leaves a coordinate free.

    Example:
        >>> print(jp.SCAD(1.0).prox(jnp.array([0.5, 1.5, 4.0]), 1.0).round(4))
        [0.  0.5 4. ]
    """

    knee = 1.0

    def __init__(
        self, lam: chex.Numeric, gamma: chex.Numeric = 3.7, weights: PyTree = None
    ) -> None:
        super().__init__(lam, gamma, weights)
