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
        is_last: False if a member can leave, to go on alone.
    """

    def __init__(
        self,
        num_lanes: int = 1,
        shares_matrix: bool = False,
        shares_weights: bool = False,
        is_last: bool = True,
    ) -> None:
        self.num_lanes = num_lanes
        self.shares_matrix = shares_matrix
        self.shares_weights = shares_weights
        self.is_last = is_last

    @property
    def lane(self) -> Array:
        return jnp.int32(0) if self.num_lanes == 1 else lax.axis_index(LANES)

    def max(self, values: Array) -> Array:
        return values if self.num_lanes == 1 else lax.pmax(values, LANES)

    def many(self, holds: Array) -> Array:
        """Whether it holds in so many lanes that an inner loop should go on for their sake.

        A few hard members thus make less progress in a step, and do not hold up the rest.
        """
        return holds if self.num_lanes == 1 else lax.pmean(holds.astype(jnp.float32), LANES) > _FEW

    def gather(self, values: Array) -> Array:
        """Those of every lane, along a new first axis."""
        return values[None] if self.num_lanes == 1 else lax.all_gather(values, LANES)
