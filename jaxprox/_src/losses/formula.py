"""What a loss must say of one row, and what more it may."""

import abc
import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.data.data import Data
from jaxprox._src.losses.whole_loss import WholeLoss
from jaxprox._src.support.checks import Checked
from jaxprox._src.support.hooks import reset_stale_hooks

_HOOKS = (
    *("row_conjugate", "row_curvature", "prediction_scale", "margin_based", "always_finite"),
    # Internal.
    *("row_duality_gap", "rises_in_every_direction", "row_constant", "row_loss_less_constant"),
    *("as_coupled_loss", "couples_rows", "ignores_constants", "may_be_complex"),
    *("prepared_with", "absent_outputs", "sees_only_contrasts"),
)


class Formula(Checked, abc.ABC):
    """A function of one row's prediction and target, applied to all rows at once.

    Only `row_loss` is required. A subclass that replaces it does not inherit the hooks that
    describe the old one.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        reset_stale_hooks(cls, Formula, "row_loss", _HOOKS)

    def __setattr__(self, name: str, value: object) -> None:
        if name == "row_loss":  # The hooks, which belong to the class, would not match it.
            raise AttributeError("row_loss must be a method of the class, not an attribute")
        # A column of a DataFrame is as numeric as an array.
        if hasattr(value, "to_numpy") and value.to_numpy().dtype.kind in "biuf":
            value = value.to_numpy().copy()
        super().__setattr__(name, value)

    @abc.abstractmethod
    def row_loss(self, prediction: Array, target: Array) -> Array:
        """Returns the loss of each row, which must be smooth and convex in the prediction.

        Args:
            prediction: `A @ coef + intercept + offset`, of shape `(rows, *output_shape)`.
            target: `b`, of shape `(rows,)`.
        """

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        """Returns each row's largest `slope * z - row_loss(z, target)`, which may be infinite.

        This is the convex conjugate. With it, `converged` rests on a certificate, and
        `duality_gap` and `stop="gap"` work.
        """
        raise NotImplementedError

    def name_in_messages(self) -> str:
        """Internal."""
        return type(self).__name__

    def has_own_hook(self, hook: str) -> bool:
        """Whether it has a hook of its own by this name. Internal."""
        return getattr(type(self), hook) is not getattr(Formula, hook)

    def row_duality_gap(self, prediction: Array, target: Array, slope: Array) -> Array | None:
        """`row_loss + row_conjugate - slope * prediction`, if that sum would cancel. Internal."""
        return None

    def row_constant(self, target: Array) -> Array | None:
        """A part of each row's loss that no prediction changes, and that could swamp the rest.

        Internal. A solve leaves it out, so that its values keep their digits and its tolerance is
        relative to what it can change. The formula must then give `row_loss_less_constant` and
        `row_duality_gap`.
        """
        return None

    def row_loss_less_constant(self, prediction: Array, target: Array) -> Array:
        return self.row_loss(prediction, target)

    def prepared_with(self, data: Data) -> tuple[Self, Data]:
        """The same loss, in the form that a solve is to read. Internal."""
        return self, data

    def absent_outputs(self, data: Data) -> Array | None:
        """Which outputs no row speaks for, so that their intercept can fall for ever. Internal."""
        return None

    def as_coupled_loss(self, data: Data) -> WholeLoss | None:
        """What takes the place of the mean over rows, if the formula `couples_rows`. Internal."""
        return None

    def row_curvature(self, prediction: Array, target: Array, slope: Array) -> Array:
        """Returns the second derivative of `row_loss` in each entry of the prediction.

        JAX finds it by default. `slope` is the first derivative, which a closed form can reuse.
        """
        gradient = jax.grad(lambda z: self.row_loss(z, target).sum())
        times_hessian = jax.vjp(gradient, prediction)[1]

        def along(output: Array) -> Array:
            direction = jnp.broadcast_to(output, prediction.shape)
            return direction * times_hessian(direction)[0]

        outputs = prediction.shape[1:]
        basis = jnp.eye(math.prod(outputs), dtype=prediction.dtype).reshape(-1, *outputs)
        return jax.vmap(along)(basis).sum(axis=0) if outputs else along(basis[0])

    def prediction_scale(self, value: Array) -> Array | None:
        """Returns a change of prediction that moves a mean loss of `value` by about `value`.

        It keeps the stopping rule free of units. None, the default, estimates it at each step
        from the slope and the curvature.
        """
        return None

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of one row's prediction, and so of the coefficients of one column."""
        return vars(self).get("output_shape", ())  # A subclass may set it as an attribute.

    margin_based: bool = False
    """Whether the loss fades as a good prediction is scaled up, as a classifier's does.
    `NewtonSR1` then also adjusts the length of `x`."""

    always_finite: bool = False
    """Whether `row_loss` is finite at every prediction. If not, rows without weight and the
    guesses along a path are tested first, which costs a second evaluation."""

    rises_in_every_direction: bool = False
    """Whether each row's loss grows without bound, so that a minimum always exists. Internal."""

    couples_rows: bool = False
    """Whether the loss is no mean over rows. It then bounds its own duality gap. Internal."""

    ignores_constants: bool = False
    """Whether the loss stays the same if one number is added to every prediction. Internal."""

    sees_only_contrasts: bool = False
    """The same, for one number that is added to all the outputs of a row. Internal."""

    may_be_complex: bool = False
    """Whether the data, and so the prediction, may be complex. Internal."""


def is_built_in(formula: Formula) -> bool:
    return str(type(formula).row_loss.__module__).startswith(f"{__package__}.")


def has_conjugate(formula: Formula) -> bool:
    return formula.couples_rows or formula.has_own_hook("row_conjugate")
