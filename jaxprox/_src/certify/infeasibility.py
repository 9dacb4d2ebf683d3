"""Finds out that the constraints cannot all hold.

A primal-dual method then settles where it breaks them least. Let `d` be the way from the nearest
allowed images to those of `x`. By convexity every feasible point is at least `|d|^2 / |K'd|` away,
where `K'd` counts only as far as the constraints on `x` itself let it move `x`.

Reference:
    Applegate, Diaz, Lu and Lubin, "Infeasibility detection with primal-dual hybrid gradient for
    large-scale linear programming", SIAM Journal on Optimization 34 (2024).
"""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.saddle import SaddleMemory
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_scales import coupling
from jaxprox._src.support.numerics import divide, dot, epsilon


def is_infeasible(objective: Objective, state: State[SaddleMemory]) -> Array:
    """Whether any feasible point must be a million times as large as `x` (in float32, 600)."""
    x, memory, h = state.point.x, state.memory, objective.penalty
    squared_distance, slope = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    for i, (term, scales) in enumerate(zip(objective.terms, memory.scales, strict=True)):
        image = term.image(x)
        d = image - term.penalty.project(image)
        pull = memory.weights[i] * scales.rows * d
        squared_distance, slope = squared_distance + dot(pull, d), slope + term.adjoint_times(pull)

    metric = h.max_over_blocks(coupling(memory.scales, memory.weights, x))
    move = h.project(x - divide(slope, metric)) - x
    size, length = (jnp.sqrt(dot(metric * vector, vector)) for vector in (x, move))
    radius = epsilon(x) ** -0.4 * (size + jnp.sqrt(squared_distance))
    return squared_distance > radius * (length + epsilon(x) * size)
