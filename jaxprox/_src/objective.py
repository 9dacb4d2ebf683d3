"""The problem as methods see it: `g(x) + h(x)` on flat vectors, with `g(x) = phi(A x)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.losses.base import Loss
from jaxprox._src.node import Node
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem import Problem, with_intercept
from jaxprox._src.trees import Layout, cast


class Trial(NamedTuple):
    """A point with all that follows from its prediction, at no further matrix product.

    Attributes:
        x: The point.
        prediction: `A x`.
        dual: The gradient of `phi` at the prediction.
        smooth: `g(x)`.
        penalty: `h(x)`.
    """

    x: Array
    prediction: Array
    dual: Array
    smooth: Array
    penalty: Array

    @property
    def value(self) -> Array:
        return self.smooth + self.penalty

    @property
    def size(self) -> Array:
        """The magnitude that errors in the value are relative to."""
        return jnp.abs(self.smooth) + jnp.abs(self.penalty)


class FlatPenalty(Node):
    """A penalty on flat vectors."""

    def __init__(self, penalty: Penalty, layout: Layout) -> None:
        self.penalty = cast(penalty, layout.dtype)
        self.layout = layout

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.penalty(self.layout.unflatten(x)), x.dtype)

    def prox(self, v: Array, step: Any) -> Array:
        """The prox for a scalar step, or for a vector of steps that came from `pool`."""
        tree = self.layout.unflatten(v)
        if jnp.ndim(step) == 0:
            return self.layout.flatten(self.penalty.prox(tree, jnp.asarray(step, v.dtype)))
        return self.layout.flatten(self.penalty._pooled_prox(tree, self.layout.unflatten(step)))

    def pool(self, values: Array) -> Array:
        """Replaces each value by the largest among the coordinates that must share a step."""
        return self.layout.flatten(self.penalty._pool(self.layout.unflatten(values)))


class Objective(Node):
    """A problem on flat vectors. For a plain function, `A` is the identity."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.loss: Any = problem.loss
        self.penalty = FlatPenalty(with_intercept(problem.penalty, problem.loss), layout)
        self.layout = layout

    @property
    def has_matrix(self) -> bool:
        return isinstance(self.loss, Loss)

    @property
    def coef_penalty(self) -> Any:
        """The user's penalty, which sees no intercept."""
        whole: Any = self.penalty.penalty
        return whole.penalties.coef if self.loss.intercept else whole

    def with_coef_penalty(self, penalty: Penalty) -> "Objective":
        return self._replace(penalty=FlatPenalty(with_intercept(penalty, self.loss), self.layout))

    def coef(self, x: Array) -> Array:
        return self.layout.unflatten(x).coef if self.loss.intercept else self.layout.unflatten(x)

    def predict(self, x: Array) -> Array:
        """Returns `A x`: one matrix product."""
        return self.loss._predict(self.layout.unflatten(x)) if self.has_matrix else x

    def pull_back(self, dual: Array) -> Array:
        """Returns `A' dual`, the gradient of `g`: one matrix product."""
        return self.layout.flatten(self.loss._pull_back(dual)) if self.has_matrix else dual

    def smooth(self, prediction: Array) -> tuple[Array, Array]:
        """Returns `phi` and its gradient."""
        if self.has_matrix:
            return self.loss._evaluate(prediction)
        return jax.value_and_grad(lambda x: self.loss(self.layout.unflatten(x)).astype(x.dtype))(
            prediction
        )

    def trial(self, x: Array, prediction: Array | None = None) -> Trial:
        prediction = self.predict(x) if prediction is None else prediction
        smooth, dual = self.smooth(prediction)
        return Trial(x, prediction, dual, smooth, self.penalty(x))

    def gradient_at(self, point: Trial) -> Array:
        return self.pull_back(point.dual)

    def gradient(self, x: Array) -> Array:
        return self.pull_back(self.smooth(self.predict(x))[1])

    def hessian(self, prediction: Array) -> Callable[[Array], Array]:
        """Returns the product with the Hessian of `g`, at the point with this prediction."""
        bend = jax.linearize(lambda z: self.smooth(z)[1], prediction)[1]
        return lambda d: self.pull_back(bend(self.predict(d)))
