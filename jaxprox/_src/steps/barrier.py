"""The variables that interior points keep for each kink, and Newton's equations for them.

At a minimum, each multiplier `y` lies between its kink's slopes. On each side that has a finite
slope, `z` reaches out by a *slack*, and `y` leaves some *room* below that slope. One of the two is
zero at the minimum. On the way both are positive, and their product is steered towards zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.linalg.whitening import Factor
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.kinks import Kinks, by_side
from jaxprox._src.problem.objective import Objective
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide
from jaxprox._src.support.reductions import reduce_together


@storable
class Interior(NamedTuple):
    """A primal-dual point, or a move of one. A side that does not exist has slack 0 and room 1.

    The slacks and rooms are variables of their own, since they fall far below the rounding of `z`
    and `y`.
    """

    w: Array
    slacks: Array
    y: Array
    rooms: Array

    @property
    def z(self) -> Array:
        """What the slacks say that it is."""
        return self.slacks[1] - self.slacks[0]

    def reach(self, move: "Interior", share: float | Array = 1.0) -> tuple[Array, Array]:
        """The primal and the dual step, up to 1, that use at most a `share` of a slack or room."""
        falls = divide(-move.slacks, self.slacks), -move.rooms / self.rooms
        primal, dual = (share / jnp.maximum(fall, share) for fall in reduce_together((), falls))
        return primal, dual

    def following(self, dw: Array, dy: Array, aims: Array, has_side: Array) -> "Interior":
        """The whole move with this `dw` and `dy`. `aims` are the wanted products over the rooms."""
        rooms = jnp.where(has_side, -by_side(dy), 0)
        return Interior(dw, aims - self.slacks * (1 + rooms / self.rooms), dy, rooms)

    def moved(self, move: "Interior", primal: Array, dual: Array) -> "Interior":
        lengths = primal, primal, dual, dual
        return Interior(*(a + t * b for a, t, b in zip(self, lengths, move, strict=True)))


class Equations(NamedTuple):
    """Newton's, after all that belongs to the kinks has been eliminated.

    Attributes:
        kinks: Those of the problem.
        weights: How fast each multiplier changes with its `z`.
        factor: That of the Hessian plus `K' diag(weights) K`.
    """

    kinks: Kinks
    weights: Array
    factor: Factor

    @classmethod
    def of(
        cls, kinks: Kinks, weights: Array, old: Array, bent: Array, roots: Array, damping: Array
    ) -> "Equations":
        """For the Hessian that maps the `old` basis to `bent`, with a diagonal `damping` added."""
        curvatures = weights + kinks.ridges
        images = bent + kinks.rows.gram_times(curvatures, old) + old * damping[None]
        roots = jnp.sqrt(roots**2 + kinks.squares.adjoint_times(curvatures))
        return cls(kinks, weights, Factor.of(images, old, roots))

    def solve(self, slope: Array, z: Array, thresholds: Array) -> tuple[Array, Array, Array]:
        """The changes of `w` and `y` that cancel the Lagrangian's `slope`, and these `z`.

        `thresholds` and the last result are as in `Factor.solve`.
        """
        rows, pull = self.kinks.rows, self.weights * z
        dw, left_out = self.factor.solve(-(slope + rows.adjoint_times(pull)), thresholds)
        return dw, self.weights * rows.times(dw) + pull, left_out


def evaluate(objective: Objective, w: Array) -> tuple[Point, Array]:
    """The point, whose penalty is the whole one, and the gradient of `g` in all the unknowns."""
    kinks, size = objective.kinks, objective.layout.size
    point = objective.evaluate(w[:size])._replace(penalty=kinks.value(kinks.z(w)))
    return point, jnp.pad(objective.gradient_at(point), (0, w.size - size))


def hessian_times(objective: Objective, prediction: Array, directions: Array) -> Array:
    """For each row of `directions`. Where `g` has no finite curvature, it counts as none."""
    size = objective.layout.size
    images = jax.vmap(objective.hessian(prediction))(directions[:, :size])
    images = jnp.where(jnp.isfinite(images), images, 0)
    return jnp.pad(images, ((0, 0), (0, directions.shape[1] - size)))


def bend(objective: Objective, prediction: Array, basis: Array) -> tuple[Array, Array]:
    """The Hessian's images of a recent basis, and about the roots of its diagonal."""
    bent = hessian_times(objective, prediction, basis)
    curvatures = jnp.maximum(jnp.sum(bent * basis, axis=1), 0.1)
    return bent, jnp.sqrt(jnp.sum(bent**2 / curvatures[:, None], axis=0))
