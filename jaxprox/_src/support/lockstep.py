"""What the members of a batch may know of each other while they take a step side by side."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.support.node import Node

LANES = "jaxprox_lanes"
"""The name of the `vmap` axis along which they lie."""

_FEW = 0.2


class Lockstep(Node):
    """The lanes of a step, each holding one member. By default there is one, and no `vmap`.

    What lanes agree on is not batched. So a loop that ends by it carries no masks, and columns
    that are chosen by it are gathered once.

    Attributes:
        num_lanes: How many there are.
        shares_matrix: Whether several lanes read the same matrix.
        shares_weights: Whether they also give its rows the same weights.
        is_active: False in a lane whose step will be discarded. It has no say, and must hold no
            loop open.
    """

    is_active: bool | Array = True

    def __init__(
        self, num_lanes: int = 1, shares_matrix: bool = False, shares_weights: bool = False
    ) -> None:
        self.num_lanes = num_lanes
        self.shares_matrix = shares_matrix
        self.shares_weights = shares_weights

    def max(self, values: Array) -> Array:
        if self.num_lanes == 1:
            return values
        return lax.pmax(jnp.where(self.is_active, values, -jnp.inf), LANES)

    def many(self, holds: Array) -> Array:
        """Whether it holds in so many lanes that an inner loop should go on for their sake.

        A few hard members thus make less progress in a step, and do not hold up the rest.
        """
        if self.num_lanes == 1:
            return holds & self.is_active
        return lax.psum(jnp.where(self.is_active, holds.astype(jnp.float32) - _FEW, 0), LANES) > 0
