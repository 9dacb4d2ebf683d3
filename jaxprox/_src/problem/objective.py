"""The problem as methods see it: `g(x) + h(x)` on flat vectors, with `g(x) = phi(A x)`.

`FunctionObjective` and `LinearObjective` are the two kinds. Most steps need only this interface.
"""

import abc
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.data.shift import from_shifted, to_shifted
from jaxprox._src.linalg.conjugate_gradients import Operator
from jaxprox._src.problem.composite import Composite, Point
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.problem.flat_term import FlatTerm
from jaxprox._src.problem.kinks import Kinks
from jaxprox._src.problem.slope_record import SlopeRecord
from jaxprox._src.staging.traced import with_tested_derivatives
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import dot, epsilon
from jaxprox._src.support.trees import Layout
from jaxprox._src.support.types import HostOrDevice, PyTree

Own = TypeVar("Own")
Shared = TypeVar("Shared")
Result = TypeVar("Result")
AllReduce = Callable[[chex.Numeric], Array]


def to_user(x: Array, layout: Layout, shift: HostOrDevice | None) -> PyTree:
    """The way out: a method's flat vector, as the user's variable."""
    return from_shifted(layout.unflatten(x), shift)


class LeastSquaresForm(NamedTuple):
    """Says that `g(x)` is `sum(weights * (A x - b) ** 2) / 2`."""

    weights: HostOrDevice
    is_dense: bool


class Objective(Composite):
    """A user's problem on flat vectors.

    Attributes:
        layout: How a flat vector maps to the user's pytree.
        terms: The parts of the user's penalty that `penalty` and the points leave out, since the
            whole has no prox. Only a primal-dual method meets any.
        dual_layouts: Those of the terms, and of any that have no rows and so are left out.
        kinks: The whole penalty once more, in the form that `InteriorPoint` has `prepared`.
    """

    layout: Layout
    kinks: Kinks
    terms: tuple[FlatTerm, ...] = ()
    dual_layouts: tuple[Layout, ...] = ()

    def with_terms(self, terms: Iterable[FlatTerm]) -> Self:
        terms = tuple(terms)
        return replace(self, terms=terms) if terms else self

    def only_if(self, is_wanted: Array) -> Self:
        """For a step whose result is discarded in the lanes where it is not wanted."""
        lockstep = self.lockstep
        return replace(self, lockstep=replace(lockstep, is_active=is_wanted & lockstep.is_active))

    # The variable.

    @property
    def shift(self) -> HostOrDevice | None:
        """What was taken from the columns of the data, and so is added to the intercept."""
        return None

    @abc.abstractmethod
    def as_variable(self, name: str, x: PyTree) -> PyTree:
        """Checks a user's `x`, and converts it to arrays. None stands for a default start."""

    def to_flat(self, name: str, x: PyTree) -> Array:
        """The way in: a user's variable, as a method's flat vector. `to_user` undoes it."""
        return self.layout.flatten(to_shifted(self.as_variable(name, x), self.shift))

    # Values and derivatives.

    @property
    def constant(self) -> Array | None:
        """What the user's objective has beyond the values here, if anything."""
        return None

    @property
    @abc.abstractmethod
    def penalty(self) -> FlatPenalty: ...

    @abc.abstractmethod
    def phi(self, prediction: Array) -> Array:
        """Returns `g`, as a function of the prediction."""

    @abc.abstractmethod
    def pull_back(self, dual: Array) -> Array:
        """Returns `A' dual`: one matrix product."""

    def evaluate(self, x: Array, prediction: Array | None = None) -> Point:
        prediction = self.predict(x) if prediction is None else prediction
        smooth, dual = jax.value_and_grad(self.phi)(prediction)
        return Point(x, prediction, dual, smooth, self.penalty(x))

    def majorised_at(self, x: Array) -> Self:
        """The objective with a convex penalty, that has the same value and slopes at `x`."""
        convex = self if self.penalty.concavity_bound() is None else self._with_majorant(x)
        return convex.with_terms(term.majorised_at(x) for term in self.terms)

    @abc.abstractmethod
    def _with_majorant(self, x: Array) -> Self: ...

    def repriced(self, point: Point) -> Point:
        """A point of a majorant, as one of this objective."""
        if self.penalty.concavity_bound() is None:
            return point
        return point._replace(penalty=self.penalty(point.x))

    def gradient_at(self, point: Point) -> Array:
        return self.pull_back(point.dual)

    def gradient(self, x: Array) -> Array:
        return self.pull_back(jax.grad(self.phi)(self.predict(x)))

    def hessian(self, prediction: Array) -> Operator:
        """Returns the product with the Hessian of `g`, at the point with this prediction."""
        times_curvature = jax.linearize(jax.grad(self.phi), prediction)[1]
        return lambda d: self.pull_back(times_curvature(self.predict(d)))

    @property
    def factors_of_dual(self) -> dict[str, PyTree]:
        """The arrays in which a derivative is in proportion to the dual, however small that is."""
        return {}

    def dual_near(self, x: Array, accurate: Array) -> Array:
        """The gradient of `phi`, whose derivatives use an `accurate` value of it where they can."""
        return jax.grad(self.phi)(self.predict(x))

    def for_derivatives(self, x: Array) -> Self:
        """The objective as the rules for derivatives at `x` need it."""
        return with_tested_derivatives(self)

    def for_polishing(self) -> Self:
        """Without any nudge that `for_derivatives` gave, which a better point would only undo."""
        return self

    # Scales, which keep stopping rules and derivatives free of units.

    def size_at(self, point: Point, least_share: chex.Numeric = 0.0) -> Array:
        """What an error in the value is relative to: `|f|`, unless `g` and `h` all but cancel.

        It leaves out the constant, but stays between `least_share` of the user's value and all.
        """
        own, constant = jnp.maximum(jnp.abs(point.value), 0.01 * point.magnitude), self.constant
        if constant is None:
            return own
        whole = jnp.maximum(jnp.abs(point.value + constant), 0.01 * point.value)
        return jnp.clip(own, least_share * whole, whole)

    def rounded_sizes(self, x: Array) -> Array:
        """What the rounding of each entry is relative to, on its way to the user."""
        return jnp.abs(x)

    def cost_of_rounding(self, x: Array, hessian_diagonal: Array) -> Array:
        """How far rounding `x` alone may raise the objective."""
        return dot(hessian_diagonal, (epsilon(x) * self.rounded_sizes(x)) ** 2) / 4

    @abc.abstractmethod
    def hessian_diagonal(self, x: Array) -> Array:
        """Returns the diagonal of the Hessian of `g`, or an estimate of it."""

    @abc.abstractmethod
    def length_scales(self, point: Point, record: SlopeRecord | None) -> Array:
        """For each coordinate, how far it must move to change the objective by its own size."""

    def record_slopes(
        self, point: Point, gradient: Array, record: SlopeRecord | None = None
    ) -> SlopeRecord | None:
        """Adds an iterate to what `length_scales` must remember, if it needs any memory."""
        return None

    # Structure that a solve can exploit. By default there is none.

    def prepared(self) -> Self:
        """The same objective, made ready for many products."""
        return self

    def zero_negligible(self, x: Array, point: Point, tol: chex.Numeric) -> Array:
        """If the penalty gives zeros, clears each entry too small to tell from zero at `point`."""
        return x

    def on_support(
        self, support: Array, solve: "Callable[[Restriction], Result]", blank: Result
    ) -> Result:
        """Returns `solve(restriction)`, for one that holds the nonzero entries of `support`."""
        return solve(Restriction(self, None, support.size))

    def least_squares_form(self) -> LeastSquaresForm | None:
        return None

    def on_devices(
        self, work: "DeviceWork[Own, Shared, Result]", own: Own, shared: Shared
    ) -> Result:
        """Runs `work` on each device that holds rows. Data that is not sharded has one device.

        Args:
            work: Maps the objective on one device's rows, a sum over devices, `own` and `shared`
                to a pair: what that device keeps, and what all agree on.
            own: Arrays that are split over the devices, by their first axis.
            shared: Arrays that all devices have.
        """
        return work(self, jnp.asarray, own, shared)


DeviceWork = Callable[[Objective, AllReduce, Own, Shared], Result]


class Restriction(NamedTuple):
    """An objective on some `coordinates` out of `size`, with the others held at zero.

    None stands for all the coordinates.
    """

    objective: Objective
    coordinates: Array | None
    size: int

    def take(self, whole: Array) -> Array:
        return whole if self.coordinates is None else whole[self.coordinates]

    def put(self, part: Array) -> Array:
        if self.coordinates is None:
            return part
        return jnp.zeros(self.size, part.dtype).at[self.coordinates].set(part)
