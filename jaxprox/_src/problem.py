"""The problem that users state."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox._src import checks
from jaxprox._src.checks import Checked, Rule
from jaxprox._src.function import Function
from jaxprox._src.losses.base import LinearModel, Loss
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.separable import Separable
from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.penalties.zero import Zero
from jaxprox._src.trees import PyTree


def check_penalty(penalty: Any) -> Penalty:
    if not (penalty is None or isinstance(penalty, Penalty)):
        raise TypeError(f"penalty must be a jaxprox.Penalty or None, not {penalty!r}")
    return Zero() if penalty is None else penalty


def with_intercept(penalty: Penalty, loss: Any) -> Penalty:
    """The penalty as a function of all of `x`, the intercept included."""
    if isinstance(loss, Loss) and loss.intercept:
        parts: Any = penalty, Zero()
        return Separable(LinearModel(*parts))
    return penalty


class Problem(Checked):
    """The objective `loss(x, *args) + penalty(x)`, as a pytree.

    Args:
        loss: A built-in loss, or any smooth JAX function that returns a scalar.
        penalty: A `Penalty`, or None for none.
        args: Further arguments of a function. Arrays passed here can change without a new
            compilation, unlike arrays that the function closes over.
    """

    def __init__(
        self, loss: Callable[..., Any], penalty: Penalty | None = None, args: tuple[Any, ...] = ()
    ) -> None:
        if not callable(loss) or isinstance(loss, (Penalty, type)):
            raise TypeError(f"loss must be a built-in loss or a function, not {loss!r}")
        if not isinstance(args, (tuple, list)):
            raise TypeError(f"args must be a tuple, not {type(args).__name__}: write args=(value,)")
        if args and isinstance(loss, Loss):
            raise TypeError(f"args must be empty: {type(loss).__name__} holds its own data")
        self.loss = loss if isinstance(loss, (Loss, Function)) else Function(loss, tuple(args))
        self.penalty = check_penalty(penalty)

    def __call__(self, x: PyTree) -> Array:
        """Returns the objective at `x`."""
        x = self.loss._as_variable("x", x)
        return self.loss(x) + with_intercept(self.penalty, self.loss)(x)

    @property
    def _is_sparse_model(self) -> bool:
        """Whether this is a built-in loss with an L1, elastic net or group penalty."""
        return isinstance(self.loss, Loss) and is_sparsifying(self.penalty)

    def _check_start(self, x0: PyTree) -> PyTree:
        """Converts a user's starting point to arrays, before anything is traced."""
        if x0 is None and not isinstance(self.loss, Loss):
            raise ValueError("x0 is required when loss is a function")
        converted = checks.as_floats("x0", x0)
        if x0 is not None and not sum(map(np.size, jax.tree.leaves(converted))):
            raise ValueError("x0 must have at least one entry")
        checks.finite("x0", converted).enforce()
        return converted

    def _start(self, x0: PyTree) -> PyTree:
        if x0 is None and isinstance(self.loss, Loss):
            return self.loss._zeros()
        return self.loss._as_variable("x0", x0)

    def _rules(self) -> Iterator[Rule]:
        yield from self.loss._rules()
        yield from self.penalty._rules()
