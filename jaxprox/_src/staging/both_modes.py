"""Forward and reverse derivatives of every order, for code that JAX gives only some of them.

A `custom_vjp` has no forward mode, a `while_loop` no reverse mode, and a callback neither. Each
derivative here is found in the first of several ways that can be traced: by JAX in the mode
that is asked for, from the other mode, or last by central differences.
"""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.staging import operations
from jaxprox._src.staging.differences import Arrays, Quotients, quotients, scale
from jaxprox._src.staging.linear_map import is_change, linear_map
from jaxprox._src.staging.precision import full_products
from jaxprox._src.staging.sealed import sealed
from jaxprox._src.support.numerics import pseudo_random

Places = tuple[int, ...]
"""The positions of the arguments that vary."""

_Way = Callable[[Arrays, Arrays], Arrays]
"""Maps a point, and tangents or cotangents, to their image."""


class BothModes:
    """A function of arrays that closes over no traced value, with its derivatives.

    Args:
        function: Returns a list of arrays.
        count: The number of its arguments.
        symmetric: Arguments, shaped like the results, in which the Jacobian is symmetric.
        trusted_orders: How many orders of JAX's derivatives are taken as they are. A higher one
            is tested if the function searches: through a bisection, it exists and is wrong.
    """

    def __init__(
        self,
        function: Callable[..., Arrays],
        count: int,
        symmetric: Places = (),
        trusted_orders: float = math.inf,
    ) -> None:
        self.function = function
        self.count = count
        self.symmetric = symmetric
        self.trusted_orders = trusted_orders

    @full_products()
    def __call__(self, *arguments: Array) -> Arrays:
        return list(self.function(*arguments))

    def apply(self, *arguments: Array) -> Arrays:
        """Calls the function, in such a way that JAX differentiates it by `tangent`."""
        call = jax.custom_jvp(lambda *arguments: self(*arguments))

        @functools.partial(call.defjvp, symbolic_zeros=True)
        def _(point: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
            results = sealed(call)(*point)
            changes = {i: t for i, t in enumerate(tangents) if is_change(t)}
            if not changes:
                return results, list(map(jnp.zeros_like, results))
            return results, self.tangent(point, changes, results)

        return sealed(call)(*arguments)

    def tangent(self, point: Arrays, changes: Mapping[int, Array], results: Arrays) -> Arrays:
        places = tuple(changes)
        forward, reverse = self.forward(places), self.reverse(places, len(results))
        return linear_map(forward, reverse, point, list(changes.values()), results)

    def forward(self, places: Places) -> "BothModes":
        """The function from a point, and changes at these places, to those of the results."""
        way = self._tested(places, self._exact_forward(places), self._differences(places))
        count = self.count + len(places)
        return BothModes(self._of_arguments(way), count, (), self.trusted_orders - 1)

    def reverse(self, places: Places, num_results: int) -> "BothModes":
        """The transpose of `forward`."""
        exact = _first_that_traces(self._vjp(places), self._by_columns(places, self._exact_forward))
        way = self._tested(places, exact, self._by_columns(places, self._differences))
        return _Gradient(self._of_arguments(way), self, places, num_results)

    def _of_arguments(self, way: _Way) -> Callable[..., Arrays]:
        return lambda *arguments: way(arguments[: self.count], arguments[self.count :])

    def _exact_forward(self, places: Places) -> _Way:
        def jvp(point: Arrays, changes: Arrays) -> Arrays:
            function, varied = _varying(self, places, point)
            return jax.jvp(function, (varied,), (list(changes),))[1]

        return _first_that_traces(jvp, self._from_reverse(places), self._differences(places))

    def _vjp(self, places: Places) -> _Way:
        def vjp(point: Arrays, cotangents: Arrays) -> Arrays:
            return jax.vjp(*_varying(self, places, point))[1](list(cotangents))[0]

        return vjp

    def _from_reverse(self, places: Places) -> _Way:
        """The reverse derivative is linear in the cotangents, so its own is the forward one."""

        def twice(point: Arrays, changes: Arrays) -> Arrays:
            results, pull_back = jax.vjp(*_varying(self, places, point))
            return jax.vjp(pull_back, list(map(jnp.ones_like, results)))[1]((list(changes),))[0]

        return twice

    def _by_columns(self, places: Places, forward: Callable[[Places], _Way]) -> _Way:
        """Reverse mode by one forward pass an entry, or one for all the symmetric arguments."""

        def entries(place: int, point: Arrays, cotangents: Arrays) -> Array:
            numbers = jnp.arange(point[place].size, dtype=jnp.int32).reshape(point[place].shape)

            def entry(number: Array) -> Array:
                unit = jnp.where(numbers == number, 1, jnp.zeros_like(point[place]))
                pairs = zip(forward((place,))(point, [unit]), cotangents, strict=True)
                return jnp.stack([jnp.sum(a * b).astype(unit.dtype) for a, b in pairs]).sum()

            return lax.map(entry, numbers.ravel()).reshape(numbers.shape)

        def transpose(point: Arrays, cotangents: Arrays) -> Arrays:
            known: dict[int, Array] = {}
            if set(places) & set(self.symmetric):
                mirrored = forward(self.symmetric)(point, cotangents)
                known.update(zip(self.symmetric, mirrored, strict=True))
            return [known[i] if i in known else entries(i, point, cotangents) for i in places]

        return transpose

    def _quotients(self, places: Places, point: Arrays, changes: Arrays) -> Quotients:
        return quotients(*_varying(self, places, point), changes)

    def _differences(self, places: Places) -> _Way:
        return lambda point, changes: self._quotients(places, point, changes).central()

    def _tested(self, places: Places, exact: _Way, numeric: _Way) -> _Way:
        """`exact`, unless the function searches and differences along one direction refute it."""

        def is_refuted(point: Arrays) -> Array:
            probe = [
                scale(point[i]) * pseudo_random(point[i], jnp.int32(i)).reshape(point[i].shape)
                for i in places
            ]
            claimed = self._exact_forward(places)(point, probe)
            return self._quotients(places, point, probe).refute(claimed)

        def either(point: Arrays, vector: Arrays) -> Arrays:
            if not operations.searches(jax.make_jaxpr(self)(*point).jaxpr):
                return exact(point, vector)
            return lax.cond(is_refuted(lax.stop_gradient(point)), numeric, exact, point, vector)

        return exact if self.trusted_orders > 0 else either


class _Gradient(BothModes):
    """A reverse derivative, which is the gradient of `cotangents . results`.

    Its Jacobian in the point is a block of a Hessian. So the transpose is the mirrored block, and
    either mode gives both.
    """

    def __init__(
        self, function: Callable[..., Arrays], of: BothModes, places: Places, num_results: int
    ) -> None:
        super().__init__(function, of.count + num_results, (), of.trusted_orders - 1)
        self._mirrored = functools.partial(of.reverse, num_results=num_results)
        self._places = places

    def reverse(self, places: Places, num_results: int) -> BothModes:
        return self._mirrored(places).forward(self._places)

    def _from_reverse(self, places: Places) -> _Way:
        def mirrored_vjp(point: Arrays, changes: Arrays) -> Arrays:
            function, varied = _varying(self._mirrored(places), self._places, point)
            return jax.vjp(function, varied)[1](list(changes))[0]

        return mirrored_vjp


def _varying(
    function: BothModes, places: Places, point: Arrays
) -> tuple[Callable[[Arrays], Arrays], Arrays]:
    """The function of only the arguments at these places, and their values."""

    def of_varied(varied: Arrays) -> Arrays:
        new = dict(zip(places, varied, strict=True))
        return function(*(new.get(i, old) for i, old in enumerate(point)))

    return of_varied, [point[i] for i in places]


def _first_that_traces(*ways: _Way) -> _Way:
    def first(point: Arrays, vector: Arrays) -> Arrays:
        for way in ways[:-1]:
            try:
                traced = jax.make_jaxpr(way)(point, vector)
            except (TypeError, ValueError, NotImplementedError):
                continue
            # The tangent of a `custom_vjp` can be traced, and fails only when it is compiled.
            if not operations.holds(traced.jaxpr, {"custom_lin"}):
                return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *point, *vector)
        return ways[-1](point, vector)

    return first
