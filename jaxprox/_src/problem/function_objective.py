"""The objective of a plain function."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.conjugate_gradients import rescaled
from jaxprox._src.linalg.probing import probe
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.slope_record import SlopeRecord
from jaxprox._src.staging.operations import takes_a_modulus
from jaxprox._src.staging.traced import Traced
from jaxprox._src.support.checks import as_numbers
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import epsilon, pseudo_random
from jaxprox._src.support.trees import Layout, cast
from jaxprox._src.support.types import PyTree

_EQUILIBRATION_ROUNDS = 8
_PROBES = 3


class FunctionObjective(Objective):
    """`A` is the identity and `phi` is the function, so the prediction is `x` itself."""

    _nudge: Array | None = None

    def __init__(self, function: Callable[[PyTree], Array], penalty: Penalty, x0: PyTree) -> None:
        self.layout = Layout(self.as_variable("x0", x0))
        self._function = function
        self._penalty = cast(penalty, self.layout.dtype)

    def as_variable(self, name: str, x: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, as_numbers(name, x))

    @property
    def penalty(self) -> FlatPenalty:
        return FlatPenalty(self._penalty, self.layout)

    def predict(self, x: Array) -> Array:
        return x

    def evaluate(self, x: Array, prediction: Array | None = None) -> Point:
        return super().evaluate(x)

    def phi(self, prediction: Array) -> Array:
        x = prediction if self._nudge is None else prediction + self._nudge
        return self._function(self.layout.unflatten(x)).astype(x.dtype)

    def pull_back(self, dual: Array) -> Array:
        return dual

    def _with_majorant(self, x: Array) -> Self:
        return replace(self, _penalty=self._penalty.convex_majorant_at(self.layout.unflatten(x)))

    def for_derivatives(self, x: Array) -> Self:
        """A few roundings away from `x`, no residual under a modulus is exactly zero."""
        objective, function = super().for_derivatives(x), self._function
        if not (isinstance(function, Traced) and takes_a_modulus(function.program.jaxpr)):
            return objective
        sizes = jnp.abs(lax.stop_gradient(x))
        sizes += jnp.mean(sizes) + jnp.finfo(x.dtype).tiny ** 0.2
        return replace(objective, _nudge=epsilon(x) ** 0.75 * sizes * probe(x, 0))

    def for_polishing(self) -> Self:
        return replace(self, _nudge=None)

    def hessian_diagonal(self, x: Array) -> Array:
        """Ruiz's equilibration, with the norms of the rows estimated from a few products."""
        hessian, probe_numbers = self.hessian(x), jnp.arange(_PROBES, dtype=jnp.int32)

        def refine(turn: Array, diagonal: Array) -> Array:
            probes = jax.vmap(lambda i: pseudo_random(x, _PROBES * turn + i))(probe_numbers)
            images = jax.vmap(rescaled(hessian, lax.rsqrt(diagonal)))(probes)
            norms = 2 * jnp.abs(images).mean(axis=0)
            return jnp.where(norms > 0, diagonal * norms, diagonal)

        rounds = jnp.int32(_EQUILIBRATION_ROUNDS)
        return lax.fori_loop(jnp.int32(0), rounds, refine, jnp.ones_like(x))

    def length_scales(self, point: Point, record: SlopeRecord | None) -> Array:
        assert record is not None
        return record.length_scales(point)

    def record_slopes(
        self, point: Point, gradient: Array, record: SlopeRecord | None = None
    ) -> SlopeRecord:
        if record is None:
            record = SlopeRecord.at_origin(*jax.value_and_grad(self.phi)(jnp.zeros_like(gradient)))
        return record.add(point, gradient)
