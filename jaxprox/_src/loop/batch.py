"""A batch of jobs: what its members share, and how many of them may step at once."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.loop.run import Job
from jaxprox._src.methods.interior_point import InteriorPoint
from jaxprox._src.methods.newton_sr1 import NewtonSR1
from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.problem.linear_objective import LinearObjective, as_linear
from jaxprox._src.support import platform, tuning
from jaxprox._src.support.lockstep import LANES, Lockstep
from jaxprox._src.support.node import replace

Result = TypeVar("Result")


_VECTORS_A_LANE = 24  # About what a step holds at its peak.
_LEAST_LANES, _MEMBERS_A_LANE = 8, 8


class Batch(NamedTuple):
    """`size` jobs as one. A leaf that `varies` has a leading axis, and the others are shared."""

    jobs: Job
    varies: Job
    size: int

    def members(self, indices: Array) -> Job:
        """One job for a scalar index. For a vector, the `jobs` of a smaller batch."""
        return jax.tree.map(lambda x, own: x[indices] if own else x, self.jobs, self.varies)

    def side_by_side(self, function: Callable[[Job], Result], jobs: Job, count: int) -> Result:
        """Applies `function` to the `count` members of `jobs`, by one `vmap`."""
        leaves, structure = jax.tree.flatten(jobs)
        axes = [0 if own else None for own in jax.tree.leaves(self.varies)]

        def of_leaves(leaves: list[Array]) -> Result:
            return function(jax.tree.unflatten(structure, leaves))

        return jax.vmap(of_leaves, (axes,), axis_name=LANES, axis_size=count)(leaves)

    def within(self, outer: "Batch") -> "Batch | None":
        """One flat batch, where each job of `outer` is a batch like this one.

        None if that would repeat a large array, which one of the two shares.
        """
        sizes = outer.size, self.size
        flags = jax.tree.leaves(outer.varies), jax.tree.leaves(self.varies)
        leaves, structure = jax.tree.flatten(outer.jobs)
        merged = []
        for leaf, *has_axis in zip(leaves, *flags, strict=True):
            shape = jnp.shape(leaf)[sum(has_axis) :]
            if sum(has_axis) == 1 and math.prod(shape) > self._lane_entries:
                return None
            if any(has_axis):
                spread = jnp.expand_dims(leaf, [i for i, has in enumerate(has_axis) if not has])
                leaf = jnp.broadcast_to(spread, sizes + shape).reshape(math.prod(sizes), *shape)
            merged.append(leaf)
        varies = jax.tree.unflatten(structure, map(max, *flags))
        return Batch(jax.tree.unflatten(structure, merged), varies, math.prod(sizes))

    @property
    def is_spread(self) -> bool:
        """Whether the members may lie on several devices, and are best left where they are.

        Working sets gain more by sharing their columns than they lose by moving.
        """
        objective = self.jobs.objective
        has_split_rows = isinstance(objective, LinearObjective) and objective.data.mesh is not None
        if self._shares_columns or has_split_rows:
            return False
        meshes = [kind.sharding.mesh for kind in self._types(own=True)]
        return any(mesh.shape[axis] > 1 for mesh in meshes for axis in mesh.auto_axes)

    def lams_of_path(self) -> Array | None:
        """The members' `lam`, if `NewtonSR1` may start each from the answer of another.

        So it may if that is all they differ in, and the penalty is convex. On a sparse matrix it
        would not pay, since every turn would then hold a member that needs many columns.
        """
        if not (self._shares_columns and as_linear(self.jobs.objective).data.matrix.is_dense):
            return None
        h, own = (as_linear(job.objective).coef_penalty for job in (self.jobs, self.varies))
        if not (is_sparsifying(h) and is_sparsifying(own) and h.concavity_bound() is None):
            return None
        num_own = sum(jax.tree.leaves(self.varies)) - self.varies.valid
        return jnp.asarray(h.lam) if own.lam and num_own == 1 else None

    def most_lanes(self, is_path: bool) -> int:
        """How many members may step side by side. All of them wait for the hardest.

        That costs an accelerator nothing. A CPU pays for each lane, and gains only by reading the
        shared data once for all.
        """
        shared, own = (
            sum(kind.size * kind.dtype.itemsize for kind in self._types(own))
            for own in (False, True)
        )
        each = own // self.size + self.jobs.x0.dtype.itemsize * self._lane_entries
        # Lanes may take twice the memory of what is shared, and a little for each member.
        room = max(2 * shared, tuning.current().lane_bytes)
        affordable = max(room // each + self.size // _MEMBERS_A_LANE, _LEAST_LANES)
        if not platform.is_cpu():
            return affordable
        if isinstance(self.jobs.method, InteriorPoint):  # Its many small kernels cost by number.
            return affordable
        if not self._shares_columns:
            return _LEAST_LANES if shared > 2 * each else 1
        # Long steps are few, and share their columns and Hessians. A path gains by more turns.
        wanted = max(self.size // _MEMBERS_A_LANE, _LEAST_LANES if is_path else 2 * _LEAST_LANES)
        return 1 if self._is_faster_in_turn() else min(affordable, wanted)

    def in_lockstep(self, job: Job, num_lanes: int) -> Job:
        """Tells a member that it has company."""
        lockstep = Lockstep(num_lanes, self._shares("matrix"), self._shares("matrix", "weights"))
        objective = replace(job.objective, lockstep=lockstep)
        if lockstep.shares_matrix:
            data = as_linear(objective).data
            objective = replace(objective, data=replace(data, matrix=data.matrix.for_lanes()))
        return job._replace(objective=objective)

    @property
    def _shares_columns(self) -> bool:
        return isinstance(self.jobs.method, NewtonSR1)

    def _types(self, own: bool) -> list[jax.core.ShapedArray]:
        pairs = zip(jax.tree.leaves(self.jobs), jax.tree.leaves(self.varies), strict=True)
        return [jax.typeof(leaf) for leaf, varies in pairs if varies == own]

    def _shares(self, *fields: str) -> bool:
        """Whether this is a `Loss`, and all members have these fields of its data in common."""
        objective = self.varies.objective
        if not isinstance(objective, LinearObjective):
            return False
        return not any(jax.tree.leaves([getattr(objective.data, name) for name in fields]))

    def _is_faster_in_turn(self) -> bool:
        """Members that have few columns in common gain nothing from a CPU's products."""
        if not platform.is_one_cpu():
            return False
        objective = self.jobs.objective
        if not (isinstance(objective, LinearObjective) and self._shares("matrix")):
            return True
        matrix = objective.data.matrix
        return not (matrix.is_dense and (self._shares("targets") or matrix.suits_gram()))

    @property
    def _lane_entries(self) -> int:
        """The numbers that a member needs while it takes a step, beside its own data."""
        objective = self.jobs.objective
        unknowns = objective.layout.size + sum(term.layout.size for term in objective.terms)
        vectors = _VECTORS_A_LANE
        if isinstance(self.jobs.method, InteriorPoint):  # It takes products with a whole basis.
            vectors += 4 * objective.layout.size
        if not isinstance(objective, LinearObjective):
            return vectors * unknowns
        outputs, rows = math.prod(objective.formula.output_shape), objective.data.weights.shape[-1]
        products = outputs * objective.data.matrix.product_size if self._shares("matrix") else 0
        return vectors * (unknowns + rows * outputs) + products
