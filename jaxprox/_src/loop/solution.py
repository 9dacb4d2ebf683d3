"""What a solve returns."""

import contextlib
import contextvars
import enum
import warnings
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxprox._src.support.checks import is_concrete
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import Node, replace
from jaxprox._src.support.types import PyTree


@public
class ConvergenceWarning(UserWarning):
    """A solve ended before it reached its tolerance."""


_category: contextvars.ContextVar[type[ConvergenceWarning] | None] = contextvars.ContextVar(
    "category", default=ConvergenceWarning
)


@contextlib.contextmanager
def warning_as(category: type[ConvergenceWarning] | None) -> Iterator[None]:
    """Chooses the class of `warn`, or silence. Unlike a filter, it holds for this thread alone."""
    token = _category.set(category)
    try:
        yield
    finally:
        _category.reset(token)


def warn(message: str, stacklevel: int) -> None:
    """Every `ConvergenceWarning` is issued here."""
    if category := _category.get():
        warnings.warn(message, category, stacklevel=stacklevel + 1)


@public
class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds these values as integers."""

    # From `NONFINITE` on, `x` is near no minimiser.
    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    INVALID = 4
    NO_MINIMUM = 5
    INFEASIBLE = 6

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The tolerance was reached.",
    Status.MAX_STEPS: "The step limit was reached. Raise max_steps, scale the columns of the "
    "data, or check that the objective has a minimum.",
    Status.STALLED: "Progress ended short of the tolerance. Loosen tol, use float64, scale the "
    "columns of the data, or check that the loss is smooth.",
    Status.NONFINITE: "The objective or its gradient was NaN or infinite. Check the starting "
    "point and the data, and that the objective has a minimum.",
    Status.INVALID: "The data or an option is invalid. Build the same problem outside jit and "
    "vmap for an error that names it.",
    Status.NO_MINIMUM: "The objective has no minimum: it keeps falling as unpenalised "
    "coefficients, or the intercept, grow without bound. The labels may be separable or all "
    "alike, a class may be missing, or counts may be all zero. Add a penalty, or check b.",
    Status.INFEASIBLE: "The constraints cannot all hold, and x is about where it breaks them "
    "least. Check their bounds, signs and shifts.",
}


@public
class History(NamedTuple):
    """The objective, the residual and the step size after each step, padded with NaN."""

    value: Array
    residual: Array
    step_size: Array


@public
class Solution(Node):
    """The result of a solve, as a pytree. Under `vmap` each field has one entry a member.

    Attributes:
        x: The last good point, a pytree like `x0`.
        value: The objective at `x`.
        status: A `Status`, as an integer.
        num_steps: The steps taken.
        residual: What the stopping rule last measured.
        history: A `History` of length `max_steps`, or None if none was asked for.
        dual: The multiplier of a term that was split off, such as a `Composed`, shaped like `L x`.
            It is a tuple if there are several, and None if there is none. It can be a `dual0`.
    """

    dual: PyTree = None  # So a solution without one has the structure that was stored.

    def __init__(
        self,
        x: PyTree,
        value: Array,
        status: Array,
        num_steps: Array,
        residual: Array,
        history: History | None,
    ) -> None:
        self.x = x
        self.value = value
        self.status = status
        self.num_steps = num_steps
        self.residual = residual
        self.history = history

    @property
    def converged(self) -> Array:
        """Whether the status is `Status.CONVERGED`."""
        return ~self.status.astype(bool)

    def raised_by(self, constant: float | Array | None) -> Self:
        """The solution for an objective that is higher by this much. Internal."""
        if constant is None:
            return self
        history = self.history and self.history._replace(value=self.history.value + constant)
        return replace(self, value=self.value + constant, history=history)

    def __repr__(self) -> str:
        name = type(self).__name__
        fields = self.status, self.value, self.num_steps, self.residual
        if not all(
            isinstance(f, (Array, np.ndarray, np.generic)) and is_concrete(f) for f in fields
        ):
            return super().__repr__()
        status, value, steps, residual = jax.device_get(fields)
        if status.ndim:
            counts = zip(*np.unique(status.ravel(), return_counts=True), strict=True)
            summary = ", ".join(f"{count} {Status(code).name}" for code, count in counts)
            return f"{name}({summary}; at most {steps.max(initial=0)} steps)"
        return (
            f"{name}({Status(int(status)).name}, value={value:.10g}, "
            f"num_steps={steps}, residual={residual:.2g})"
        )
