"""The negative binomial loss, for counts that vary more than Poisson's do."""

from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.entropy import negative_entropy
from jaxprox._src.losses.softplus import softplus
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support.checks import Rule, as_scalar, nonnegative, positive
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import epsilon


@public
class NegativeBinomial(Loss):
    """`mean((b + theta) * log(theta + exp(z)) - b * z)` with `z = A @ x`, for counts `b >= 0`.

    Args:
        theta: Positive. The mean is `mu = exp(z)`, and the variance is `mu + mu ** 2 / theta`.

    See `Loss` for the other arguments.

    Example:
        >>> loss = jp.NegativeBinomial([[1.0], [1.0]], [0, 6], theta=2.0)
        >>> print(jnp.exp(jp.minimize(loss).x).round(4))
        [3.]
    """

    always_finite = True

    def __init__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        theta: chex.Numeric = 1.0,
        *,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        self.theta = as_scalar("theta", theta)
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept, offset=offset)

    def row_loss(self, prediction: Array, target: Array) -> Array:
        return self._log_odds_loss(prediction, target) + self.theta * jnp.log(self.theta)

    def row_constant(self, target: Array) -> Array:
        return jnp.full_like(target, jnp.where(self.theta > 1, self.theta * jnp.log(self.theta), 0))

    def row_loss_less_constant(self, prediction: Array, target: Array) -> Array:
        rest = jnp.where(self.theta > 1, 0, self.theta * jnp.log(self.theta))
        return self._log_odds_loss(prediction, target) + rest

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        return self._log_odds_conjugate(slope, target) - self.theta * jnp.log(self.theta)

    def row_duality_gap(self, prediction: Array, target: Array, slope: Array) -> Array:
        conjugate = self._log_odds_conjugate(slope, target)
        gap = self._log_odds_loss(prediction, target) + conjugate - slope * prediction
        return gap + epsilon(gap) * jnp.abs(conjugate)

    def row_curvature(self, prediction: Array, target: Array, slope: Array) -> Array:
        chance = jax.nn.sigmoid(-jnp.abs(prediction - jnp.log(self.theta)))
        return (target + self.theta) * chance * (1 - chance)

    def prediction_scale(self, value: Array) -> Array:
        return jnp.ones_like(value)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield nonnegative("b", self.prepared_data.targets)
        yield positive("theta", self.theta)

    def _log_odds_loss(self, prediction: Array, target: Array) -> Array:
        """The loss less `theta log(theta)`: a logistic one, of `b` successes, `theta` failures."""
        log_odds = prediction - jnp.log(self.theta)
        return self.theta * softplus(log_odds) + target * softplus(-log_odds)

    def _log_odds_conjugate(self, slope: Array, target: Array) -> Array:
        trials = target + self.theta
        chance = (target + slope) / trials
        failures = negative_entropy(-slope / trials, self.theta / trials)
        # A large `theta` would round the chance of failure to 1.
        small = jnp.minimum(chance, 0.5)
        failures = jnp.where(chance < 0.5, (1 - small) * jnp.log1p(-small), failures)
        successes = negative_entropy(slope / trials, target / trials)
        return trials * (successes + failures) + slope * jnp.log(self.theta)
