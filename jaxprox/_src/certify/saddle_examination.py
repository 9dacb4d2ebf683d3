"""The second opinion on a primal-dual solve whose residuals are small."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.certify import optimality, recession
from jaxprox._src.certify.flat_directions import hides_a_fall, weak_coordinates
from jaxprox._src.certify.optimality import SLACK
from jaxprox._src.certify.probe import seek_lower_point
from jaxprox._src.linalg.probing import probe
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.residuals import Bound, measure
from jaxprox._src.steps.saddle import SaddleMemory
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_values import evaluate_whole, with_exact_penalty
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import divide


class Finding(NamedTuple):
    """What the examination shows.

    Attributes:
        is_confirmed: Whether no point is found lower than `tol` allows.
        fades: Whether a slope only tends to zero.
        seems_free: The coordinates that the penalty was not seen to charge for.
    """

    is_confirmed: Array
    fades: Array
    seems_free: Array


def examine(
    objective: Objective, last: State[SaddleMemory], x: Array, duals: Duals, tol: Array
) -> Finding:
    """Tries to refute the claim that `x` is within `tol` of the minimum."""
    objective, memory = objective.majorised_at(x), last.memory
    point, values = evaluate_whole(objective, x)
    gradient = objective.gradient_at(point)
    bound = measure(objective, point, gradient, values, duals, memory.units)[1]
    state = last._replace(point=point, gradient=pull_back(objective.terms, bound.duals, gradient))
    slopes = state.gradient + bound.subgradient
    rough = optimality.default_tolerance(x.dtype)  # Values cannot show less.
    enough = jnp.maximum(SLACK * tol * bound.size, rough * jnp.maximum(bound.size, point.magnitude))

    # The residuals put a slope down to the rounding of `x`, even where `x` has merely run off.
    shares = jnp.stack([1 - jnp.sqrt(jnp.maximum(tol, rough)), jnp.zeros_like(tol)])
    nearer, origin = lax.map(lambda share: _value_at(objective, share * x, bound), shares)
    # So far out, even a huge value can pass for one that has cancelled, and inflate `enough`.
    is_flung = (bound.size > point.magnitude) & (origin != 0) & (point.value > 2 * jnp.abs(origin))
    falls = [point.value - nearer, jnp.where(is_flung, jnp.inf, 0)]
    scales = divide(bound.size, bound.slopes), bound.size
    fall, fades = seek_lower_point(objective, state, slopes, *scales, enough, bound.duals)
    falls.append(fall)
    if isinstance(objective, LinearObjective):
        diagonal = objective.weighted_squares(objective.curvature(point).diagonal)
        falls.append(objective.cost_of_rounding(point.x, diagonal))
        # An outlier can hide a shift that only the penalty sees.
        if objective.formula.output_shape:
            falls.append(point.value - _value_at(objective, objective.contrasts(point.x), bound))
    weak = weak_coordinates(objective, bound)
    is_hidden = hides_a_fall(objective, bound, memory.scales, weak, tol)
    return Finding(~(is_hidden | (jnp.stack(falls) > enough).any()), fades, weak[1])


def recedes(objective: LinearObjective, point: Point, finding: Finding) -> tuple[Array, Array]:
    """Whether the intercept proves that there is no minimum, and whether free coefficients seem to.

    Their columns can cancel to rounding, so the second only withholds `CONVERGED`.
    """
    objective = objective.majorised_at(point.x)
    is_confirmed, no = finding.is_confirmed, jnp.array(False)
    if not objective.terms or objective.formula.rises_in_every_direction:
        return recession.recedes(objective, point, is_confirmed), no

    def search(is_free: Array, is_due: Array) -> Array:
        # A lasso on all else leaves the same directions free, and its prox shows them.
        lasso = L1(jnp.ones_like(point.value), (~is_free).astype(point.x.dtype))
        bare = replace(objective, terms=()).with_coef_penalty(lasso)
        return run_if(is_due, lambda _: recession.recedes(bare, point, is_confirmed), no)

    is_free = _free_coefficients(objective, finding.seems_free)
    are_free = jnp.stack([jnp.zeros_like(is_free), is_free])
    are_due = jnp.stack([~no, is_confirmed & is_free.any()])
    by_intercept, by_all = lax.map(lambda pair: search(*pair), (are_free, are_due))
    return by_intercept, by_all


def _free_coefficients(objective: LinearObjective, seems_free: Array) -> Array:
    """None, if any part of the penalty notices a huge move of them."""
    zeros = objective.layout.zeros()
    far = jnp.where(seems_free, probe(zeros, 0), 0) * float(jnp.finfo(zeros.dtype).max) ** 0.4

    def parts(x: Array) -> Array:
        of_terms = (term.penalty(term.image(x)) for term in objective.terms)
        return jnp.stack([objective.penalty(x), *of_terms])

    values = lax.map(parts, jnp.stack([zeros, far, -far]))
    is_free = seems_free & jnp.all(jnp.isfinite(values) & (values == values[:1]))
    return objective.coef(is_free.astype(zeros.dtype)) != 0


def _value_at(objective: Objective, trial: Array, bound: Bound) -> Array:
    return with_exact_penalty(objective, objective.penalty.project(trial), bound.duals).value
