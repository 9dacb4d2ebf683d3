"""Optax transformations that apply a penalty by its prox.

Each returns the move to the prox's output, so zeros are exact after `optax.apply_updates`. It
must therefore come last in an `optax.chain`, and `update` needs `params`. The loss that gives
the gradients must leave the penalty out. `optax.inject_hyperparams` needs
`static_args="penalty"`.
"""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.methods.adaptive_sr1 import AdaptiveSR1
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.zero import as_penalty
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.function import SmoothFunction
from jaxprox._src.problem.problem import Problem
from jaxprox._src.steps.sr1_step import SR1Memory
from jaxprox._src.steps.state import state_at
from jaxprox._src.support import checks
from jaxprox._src.support.trees import Layout, cast, select
from jaxprox._src.support.types import PyTree

__all__ = ["proximal_adam", "proximal_sgd", "sr1"]


class _ProximalState(NamedTuple):
    count: Array  # type: ignore[assignment]  # Optax's name, which hides `tuple.count`.
    inner: optax.OptState


class _SR1State(NamedTuple):
    """`value` and `grad` are those of the smooth part, for `optax.value_and_grad_from_state`."""

    count: Array  # type: ignore[assignment]  # Optax's name, which hides `tuple.count`.
    value: Array
    grad: PyTree
    memory: SR1Memory


def _require_params(params: PyTree) -> None:
    if params is None:
        raise ValueError("params is required: call update(grads, state, params)")


def _proximal(
    learning_rate: optax.ScalarOrSchedule,
    penalty: Penalty | None,
    inner: optax.GradientTransformation,
    metric: Callable[[optax.OptState, PyTree], tuple[PyTree, PyTree]],
) -> optax.GradientTransformationExtraArgs:
    """`metric` maps `inner`'s state and output to a gradient and a diagonal metric."""
    h = as_penalty(penalty)
    if not callable(learning_rate):
        rate = checks.as_scalar("learning_rate", learning_rate)
        checks.nonnegative("learning_rate", rate).enforce()

    def init(params: PyTree) -> _ProximalState:
        return _ProximalState(jnp.zeros((), jnp.int32), inner.init(params))

    def update(
        updates: PyTree, state: _ProximalState, params: PyTree = None, **_: object
    ) -> tuple[PyTree, _ProximalState]:
        _require_params(params)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        updates, inner_state = inner.update(updates, state.inner, params)
        gradient, diagonal = metric(inner_state, updates)
        steps = jax.tree.map(lambda d: jnp.asarray(rate, d.dtype) / d, h.max_over_blocks(diagonal))
        moved = h.prox_by_blocks(optax.tree.sub(params, optax.tree.mul(steps, gradient)), steps)
        state = _ProximalState(optax.safe_increment(state.count), inner_state)
        return optax.tree.sub(optax.tree.cast_like(moved, params), params), state

    return optax.GradientTransformationExtraArgs(init, update)


def proximal_sgd(
    learning_rate: optax.ScalarOrSchedule, penalty: Penalty | None
) -> optax.GradientTransformationExtraArgs:
    """`params = prox(params - learning_rate * grads, learning_rate)`.

    Args:
        learning_rate: A number or a schedule.
        penalty: A penalty on `params`. `Separable` can leave biases alone.

    Example:
        >>> from jaxprox.optax import proximal_sgd
        >>> optimiser, params = proximal_sgd(0.5, jp.L1(1.0)), jnp.array([2.0, 0.3])
        >>> updates, _ = optimiser.update(jnp.ones(2), optimiser.init(params), params)
        >>> print(params + updates)
        [1. 0.]
    """
    return _proximal(
        learning_rate, penalty, optax.identity(), lambda _, g: (g, optax.tree.ones_like(g))
    )


def proximal_adam(
    learning_rate: optax.ScalarOrSchedule,
    penalty: Penalty | None,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    """Adam's step, then the prox in Adam's diagonal metric.

    Coordinates that the penalty couples, such as a group, all take their largest entry of the
    metric, in both parts. The fixed points are thus the minimisers of the penalised loss.

    Args:
        learning_rate: A number or a schedule.
        penalty: A penalty on `params`. `Separable` can leave biases alone.
        b1: As in `optax.adam`.
        b2: As in `optax.adam`.
        eps: As in `optax.adam`.

    Reference:
        Melchior, Joseph and Moolekamp, "Proximal Adam: robust adaptive update scheme for
        constrained optimization" (2019).
    """
    checks.decay("b1", checks.as_scalar("b1", b1)).enforce()
    checks.decay("b2", checks.as_scalar("b2", b2)).enforce()
    checks.positive("eps", checks.as_scalar("eps", eps)).enforce()

    def metric(adam: optax.ScaleByAdamState, updates: PyTree) -> tuple[PyTree, PyTree]:
        squares = optax.tree.bias_correction(adam.nu, b2, adam.count)
        diagonal = jax.tree.map(lambda square: jnp.sqrt(square) + eps, squares)
        return optax.tree.mul(updates, diagonal), diagonal

    return _proximal(learning_rate, penalty, optax.scale_by_adam(b1, b2, eps), metric)


def _with_keywords(
    function: SmoothFunction, x: PyTree, keywords: dict[str, object]
) -> chex.Numeric:
    """Passes only the keywords that `function` takes, since a chain shares them all."""
    accepted = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    return function(x, **{k: v for k, v in keywords.items() if takes_any or k in accepted})


def sr1(penalty: Penalty | None = None) -> optax.GradientTransformationExtraArgs:
    """One step of `AdaptiveSR1` an update, for full batches. It is called like `optax.lbfgs`.

    `update(grads, state, params, value=value, grad=grads, value_fn=loss)` searches along a line
    with `loss`, and passes on any further keywords. `optax.value_and_grad_from_state` saves
    one evaluation a step.

    Example:
        >>> import optax
        >>> from jaxprox.optax import sr1
        >>> loss, optimiser, x = lambda x: (x - 3) ** 2 / 2, sr1(jp.L1(1.0)), jnp.array(0.0)
        >>> state = optimiser.init(x)
        >>> for _ in range(4):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     extras = {"value": value, "grad": grad, "value_fn": loss}
        ...     move, state = optimiser.update(grad, state, x, **extras)
        ...     x = optax.apply_updates(x, move)
        >>> print(x.round(6))
        2.0
    """
    h, method = as_penalty(penalty), AdaptiveSR1()

    def init(params: PyTree) -> _SR1State:
        memory = jax.eval_shape(lambda x: method.init(Problem(optax.tree.sum), x).memory, params)
        unknown = jnp.full((), jnp.inf, Layout(params).dtype)
        zeros = optax.tree.zeros_like
        return _SR1State(jnp.zeros((), jnp.int32), unknown, zeros(params), zeros(memory))

    def update(
        updates: PyTree,
        state: _SR1State,
        params: PyTree = None,
        *,
        value: Array,
        grad: PyTree,
        value_fn: Callable[..., Array],
        **keywords: object,
    ) -> tuple[PyTree, _SR1State]:
        _require_params(params)
        problem = Problem(_with_keywords_of(value_fn), h, (keywords,))
        return _sr1_update(method, problem, state, params, value, grad)

    return optax.GradientTransformationExtraArgs(init, update)


def _with_keywords_of(function: SmoothFunction) -> SmoothFunction:
    """Equal for equal functions, so that an update outside `jit` compiles once."""
    inner = function if jax.tree.leaves(function) != [function] else jax.tree_util.Partial(function)
    return jax.tree_util.Partial(_with_keywords, inner)


@jax.jit
def _sr1_update(
    method: AdaptiveSR1,
    problem: Problem,
    state: _SR1State,
    params: PyTree,
    value: Array,
    grad: PyTree,
) -> tuple[PyTree, _SR1State]:
    objective = problem.objective(like=params)
    layout = objective.layout
    x, gradient = objective.to_flat("params", params), layout.flatten(grad)
    point = Point(x, x, gradient, cast(value, layout.dtype), objective.penalty(x))
    given = state_at(point, gradient, layout)
    # At the start, or by the rounding of an update, `params` can be infeasible.
    old = jax.lax.cond(
        jnp.isfinite(point.penalty),
        lambda: given.with_memory(method.first_memory(objective, given)),
        lambda: method.first_state(objective, x),
    )
    memory = select(state.count > 0, state.memory, old.memory)
    new = method.advance(objective, old.with_memory(memory))
    count, gradient = optax.safe_increment(state.count), layout.unflatten(new.gradient)
    return optax.tree.sub(new.x, params), _SR1State(count, new.point.smooth, gradient, new.memory)
