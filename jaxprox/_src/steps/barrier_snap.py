"""From the last interior point to one with exact zeros and exact bounds."""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.linalg.whitening import Factor
from jaxprox._src.problem.kinked_objective import subgradients
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.barrier_step import BarrierMemory
from jaxprox._src.support.numerics import divide, epsilon
from jaxprox._src.support.reductions import largest_size


def on_its_kinks(objective: Objective, memory: BarrierMemory) -> Array:
    """The unknowns, on each own kink that holds and at a fixed point of the prox."""
    kinks, h, size, at = objective.kinks, objective.penalty, objective.layout.size, memory.at
    is_held, eps = memory.survey.is_held, epsilon(at.w)
    w = jnp.where(jnp.abs(at.w) <= eps**2 * memory.scales.columns, 0, at.w)
    if not h.separable:
        # The other unknowns make up for the move, by the well-conditioned rows of the factor.
        w = kinks.rows.snapped(w, is_held, kinks.at)
        pull = jnp.where(is_held, memory.weights * kinks.z(w), 0)
        factor = Factor(memory.basis, jnp.ones_like(w), jnp.ones_like(w, bool))
        thresholds = factor.thresholds(eps * kinks.sizes.adjoint_times(jnp.abs(pull)))
        w -= factor.solve(kinks.rows.adjoint_times(pull), thresholds)[0]
        subgradient = subgradients(objective, at.y)[0]
        step = 1e-3 * divide(largest_size(w[:size]), largest_size(subgradient))
        w = w.at[:size].set(h.prox(w[:size] + step * subgradient, step))
    return kinks.rows.snapped(w, is_held, kinks.at)
