"""A solve of `PrimalDual` that the native engine has: total variation, and a quadratic a pixel."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src.engines.primitive import by_either_engine, call_engine, for_each_member
from jaxprox._src.loop.run import Job, first_that_holds
from jaxprox._src.loop.solution import History, Solution, Status
from jaxprox._src.methods.primal_dual import PrimalDual
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.box import Box, NonNegative
from jaxprox._src.penalties.sum import summands_of
from jaxprox._src.penalties.total_variation_nd import TotalVariation
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.pixel_quadratic import PixelQuadratic
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.differences import Arrays
from jaxprox._src.staging.pointwise import slope_of_lines
from jaxprox._src.staging.program import names_an_axis
from jaxprox._src.steps.term_values import evaluate_whole
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import typical_size

_SPARE = 0.1  # Of the range of `x`, so that the gap also tests the multipliers at its ends.


class _Planes(NamedTuple):
    """An array of this `shape`, as images whose rows and columns lie along two of its `axes`."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    is_isotropic: bool

    @property
    def sizes(self) -> dict[str, int]:
        rows, columns = (self.shape[axis] for axis in self.axes)
        return dict(planes=math.prod(self.shape) // (rows * columns), rows=rows, columns=columns)

    def from_flat(self, vector: Array) -> Array:
        return jnp.moveaxis(vector.reshape(self.shape), self.axes, (-2, -1))

    def to_flat(self, planes: Array) -> Array:
        return jnp.moveaxis(planes, (-2, -1), self.axes).ravel()


def obstacle(penalty: Penalty, objective: Objective) -> str | None:
    """Why this is no such solve, if it is not."""
    parts = _variation_and_box(penalty)
    if parts is None:
        return "it has only TotalVariation, alone or plus a Box with scalar bounds"
    (shape, _), *others = objective.layout.leaves
    if others or objective.layout.has_complex or len(parts[0].axes or shape) != 2:
        return "it needs x to be one real array, with differences along two axes"
    is_quadratic = slope_of_lines(objective.gradient, objective.layout.zeros()) is not None
    if not is_quadratic or names_an_axis(objective):
        return "the loss is not plainly a sum of quadratics, each in one entry of x"
    return None


def _variation_and_box(penalty: Penalty) -> tuple[TotalVariation, Box] | None:
    match summands_of(penalty):
        case [TotalVariation() as variation]:
            box = Box(-np.inf, np.inf)
        case [TotalVariation() as variation, Box() as box]:
            pass
        case [Box() as box, TotalVariation() as variation]:
            pass
        case _:
            return None
    is_scalar = all(getattr(bound, "shape", None) == () for bound in (box.lower, box.upper))
    is_ours = type(variation) is TotalVariation and type(box) in (Box, NonNegative)
    return (variation, box) if is_scalar and is_ours else None


def iterate(
    problem: Problem, job: Job, history_length: int | None, in_jax: Callable[[Job], Solution]
) -> Solution:
    """Solves a job that has no `obstacle`, with no derivative. `in_jax` stands in where it must."""
    assert isinstance(job.method, PrimalDual)
    arguments = lax.stop_gradient((job, _variation_and_box(problem.penalty)))
    leaves, structure = jax.tree.flatten(arguments)
    types, outputs = jax.tree.flatten(_blank_solution(job, history_length))
    # Otherwise only the data can tell whether the engine has the problem.
    is_even = (slope_of_lines(job.objective.gradient, job.x0) or 0) > 0

    def one_in_jax(*leaves: Array) -> Arrays:
        return jax.tree.leaves(in_jax(jax.tree.unflatten(structure, leaves)[0]))

    def one_natively(*leaves: Array) -> Arrays:
        member, (variation, box) = jax.tree.unflatten(structure, leaves)
        solution, is_declined = _natively(member, variation, box, is_even, history_length)
        results = jax.tree.leaves(solution)
        return results if is_even else run_if(is_declined, lambda _: one_in_jax(*leaves), results)

    stand_in = for_each_member(one_in_jax) if job.method.engine == "auto" else None
    results = by_either_engine(for_each_member(one_natively), stand_in, leaves, types)
    return jax.tree.unflatten(outputs, results)


def _blank_solution(job: Job, history_length: int | None) -> Solution:
    def blank() -> Solution:
        figure, count = jnp.zeros((), job.x0.dtype), jnp.int32(0)
        history = History(*jnp.zeros((3, history_length or 0), figure.dtype))
        solution = Solution(
            job.x0, figure, count, count, figure, None if history_length is None else history
        )
        return replace(solution, dual=job.duals0)

    return jax.eval_shape(blank)


def _natively(
    job: Job, variation: TotalVariation, box: Box, is_even: bool, history_length: int | None
) -> tuple[Solution, Array]:
    """The solution, and whether the JAX engine should find it instead.

    `is_even` says that all the entries are known to have one positive curvature.
    """
    objective, lam = job.objective, variation.lam
    lower, upper = (jnp.asarray(bound, job.x0.dtype) for bound in (box.lower, box.upper))
    first = objective.evaluate(objective.penalty.project(job.x0))
    is_finite = jnp.isfinite(first.smooth) & jnp.isfinite(objective.gradient_at(first)).all()
    model = PixelQuadratic.of(objective, first.x)

    # To clip `x` to the range of the entries' own minimisers raises neither a convex quadratic nor
    # any difference. So the range holds a minimiser, which keeps the gap finite over a hole.
    own, least = model.minimisers(lower, upper), jnp.min(model.curvature)
    lowest, highest = jnp.nanmin(own), jnp.nanmax(own)
    spare = _SPARE * (highest - lowest)
    is_regular = (is_even | model.is_misfit) & jnp.isfinite(spare + model.offset)
    can_solve = job.valid & is_finite & is_regular
    # Their minimum may be zero, to which no error is relative.
    are_answer = can_solve & (job.max_steps > 0) & ((spare == 0) | (lam == 0))
    x0 = jnp.where(are_answer, jnp.where(jnp.isnan(own), lowest, own), first.x)

    numbers = dict(offset=model.offset, lam=lam, lower=lower, upper=upper, tol=job.stop.tol)
    numbers.update(least_curvature=least, typical_curvature=typical_size(model.curvature))
    numbers["lowest"] = jnp.maximum(lowest - spare, lower)
    numbers["highest"] = jnp.minimum(highest + spare, upper)
    down, across = jnp.split(jnp.where(are_answer, 0, job.duals0[0]), 2)
    images = dict(curvature=model.curvature, centre=model.centre, slope=model.slope)
    solution = _call(
        _Planes(objective.layout.leaves[0][0], variation.axes or (0, 1), variation.isotropic),
        dict(images, start_x=x0, start_down=down, start_across=across),
        numbers,
        jnp.where(can_solve & ~are_answer, job.max_steps, 0),
        history_length,
    )
    # The gap is relative to the model's value, in which the terms of a distant centre can cancel.
    last = evaluate_whole(objective, solution.x)[0]
    size = jnp.maximum(jnp.abs(last.value), 0.01 * last.magnitude)
    is_misled = (solution.num_steps > 0) & ~(jnp.abs(solution.value - last.value) <= size / 2)
    is_lost = ~(can_solve & jnp.isfinite(last.value))
    status = first_that_holds(
        (~job.valid, Status.INVALID),
        (is_lost, Status.NONFINITE),
        (are_answer, Status.CONVERGED),
        (is_misled & solution.converged, Status.STALLED),
        (can_solve, solution.status),
    )
    x, residual = (
        jnp.where(is_lost, first.x, solution.x),
        jnp.where(are_answer, 0, solution.residual),
    )
    solution = replace(solution, x=x, value=last.value, status=status, residual=residual)
    return solution, job.valid & is_finite & (is_lost | is_misled)


def _call(
    planes: _Planes,
    images: dict[str, Array],
    numbers: Mapping[str, chex.Numeric],
    max_steps: Array,
    history_length: int | None,
) -> Solution:
    """The names are those of `native/entry/tasks.h`."""
    inputs = {name: planes.from_flat(image) for name, image in images.items()}
    dtype, length = inputs["start_x"].dtype, history_length or 0
    inputs |= {name: jnp.asarray(number, dtype) for name, number in numbers.items()}
    settings = dict(planes.sizes, is_isotropic=planes.is_isotropic, history_length=length)
    image, count, figure = (inputs["start_x"].shape, dtype), ((), jnp.int32), ((), dtype)
    figures = dict(value=figure, status=count, num_steps=count, residual=figure)
    out = call_engine(
        "denoise",
        dict(settings, is_double=dtype == np.float64),
        dict(inputs, max_steps=max_steps),
        dict(figures, x=image, down=image, across=image, history=((length, 3), dtype)),
    )
    x, down, across = (planes.to_flat(out[name]) for name in ("x", "down", "across"))
    history = None if history_length is None else History(*out["history"].T)
    solution = Solution(x, out["value"], out["status"], out["num_steps"], out["residual"], history)
    return replace(solution, dual=(jnp.concatenate([down, across]),))
