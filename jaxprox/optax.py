"""Optax transformations that apply a penalty by its prox.

Each returns the move to the prox's output, so zeros are exact after `optax.apply_updates`. It
must therefore come last in an `optax.chain`, and `update` needs `params`. What earlier links
pass on counts as the gradient, and the loss that gives it must leave the penalty out.
`optax.inject_hyperparams` needs `static_args="penalty"`.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.traced import traced_penalty
from jaxprox._src.penalties.without_prox import require_prox
from jaxprox._src.penalties.zero import as_penalty
from jaxprox._src.problem.function import Function, SmoothFunction
from jaxprox._src.steps.sr1_step import SR1Memory
from jaxprox._src.support import checks
from jaxprox._src.support.complex_numbers import holds_complex
from jaxprox._src.support.trees import types_of
from jaxprox._src.support.types import PyTree
from jaxprox._training import proximal
from jaxprox._training.frozen import replaced_leaves
from jaxprox._training.parameters import move_from, placed_like, typed_like, wide_dtype
from jaxprox._training.sr1 import advance, blank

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
    rule: proximal.Rule,
    operands: Callable[[optax.OptState, PyTree], tuple[PyTree, ...]],
) -> optax.GradientTransformationExtraArgs:
    """`operands` maps `inner`'s state and output to the last arguments of `rule`."""
    h = require_prox("an Optax transformation", as_penalty(penalty))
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
        move = proximal.move(rule, h, params, rate, *operands(inner_state, updates))
        return move, _ProximalState(optax.safe_increment(state.count), inner_state)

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
        learning_rate, penalty, optax.identity(), proximal.sgd_target, lambda _, g: (g,)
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

    Where gradients are small the prox's step is huge, so no weight moves further than Adam's own
    step plus `learning_rate`, except onto a constraint. A weight that has had no gradient yet
    takes the step of `proximal_sgd`, within the same limit.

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
    # Only its moments are used: its output has no derivative where a gradient is zero.
    adam = optax.scale_by_adam(b1, b2, eps)
    return _proximal(
        learning_rate, penalty, adam, proximal.adam_target, lambda state, _: (state, b1, b2, eps)
    )


def _call(function: SmoothFunction, keywords: dict[str, object], x: PyTree) -> chex.Numeric:
    return function(x, **keywords)


def _with_keywords(function: SmoothFunction, keywords: dict[str, object]) -> SmoothFunction:
    """Passes only the keywords that `function` takes, since a chain shares them all.

    The result is equal for equal functions, so that an update outside `jit` compiles once.
    """
    accepted = inspect.signature(function).parameters if keywords else {}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    taken = {name: value for name, value in keywords.items() if takes_any or name in accepted}
    return jax.tree_util.Partial(_call, function, taken)


def _is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def _masked_like(params: PyTree, grad: PyTree) -> PyTree:
    """`optax.masked` hides leaves of `params`, but by default not of the keywords."""
    try:
        return jax.tree.map(
            lambda p, g: p if _is_masked(p) else g, params, grad, is_leaf=_is_masked
        )
    except ValueError as error:
        raise ValueError(f"grad must have the structure of params: {error}") from None


@contextlib.contextmanager
def _explaining_masks(params: PyTree) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        if not any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked))):
            raise
        raise ValueError(
            "sr1 failed inside optax.masked or optax.partition, which hide parameters from "
            "value_fn. To freeze some, chain optax.freeze before sr1"
        ) from error


def sr1(penalty: Penalty | None = None) -> optax.GradientTransformationExtraArgs:
    """One step of `AdaptiveSR1` an update, for full batches. It is called like `optax.lbfgs`.

    `update(grads, state, params, value=value, grad=grads, value_fn=loss)` searches along a line
    with `loss`, and passes on any further keywords. `optax.value_and_grad_from_state` saves
    one evaluation a step.

    Earlier links of a chain change the gradient that it follows. A parameter whose gradient they
    set to zero is frozen, and not even the penalty moves it.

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
    h = require_prox("an Optax transformation", as_penalty(penalty))

    def init(params: PyTree) -> _SR1State:
        zeros = optax.tree.zeros_like(params)
        unknown, memory = blank(zeros)
        return _SR1State(jnp.zeros((), jnp.int32), unknown, zeros, memory)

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
        if not jax.tree.leaves(params):
            return updates, state
        if holds_complex(params):
            raise TypeError(
                "sr1 needs real params; for complex ones, use minimize or proximal_adam"
            )
        function, grad = (
            Function(_with_keywords(value_fn, keywords), ()),
            _masked_like(params, grad),
        )
        replaced = replaced_leaves(updates, grad)
        with _explaining_masks(params):
            loss = function.traced(types_of(params))
            penalty = traced_penalty(h, types_of(params, wide_dtype(params)))
            new = advance(loss, penalty, state.memory, params, value, grad, updates, replaced)
        move, grad = move_from(params, new.params), typed_like(params, new.grad)
        count, value = optax.safe_increment(state.count), new.value.astype(state.value.dtype)
        state = _SR1State(count, value, placed_like(params, grad), new.memory)
        return placed_like(params, move), state

    return optax.GradientTransformationExtraArgs(init, update)
