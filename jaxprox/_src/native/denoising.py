"""A solve of `PrimalDual` that the native engine has: total variation, and a quadratic a pixel."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src.loop.run import Job, first_that_holds
from jaxprox._src.loop.solution import History, Solution, Status
from jaxprox._src.methods.primal_dual import PrimalDual
from jaxprox._src.native.choice import settle
from jaxprox._src.native.primitive import by_either_engine, call_engine, for_each_member
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.box import Box, NonNegative
from jaxprox._src.penalties.sum import summands_of
from jaxprox._src.penalties.total_variation_nd import TotalVariation
from jaxprox._src.problem.pixel_quadratic import PixelQuadratic
from jaxprox._src.problem.problem import Problem
from jaxprox._src.steps.term_values import evaluate_whole
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.differences import Arrays
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import typical_size
from jaxprox._src.support.pointwise import slope_of_lines
from jaxprox._src.support.varying import names_an_axis


class _Planes(NamedTuple):
    """An array of this `shape`, as images whose rows and columns lie along two of its `axes`."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @property
    def sizes(self) -> list[int]:
        rows, columns = (self.shape[axis] for axis in self.axes)
        return [math.prod(self.shape) // (rows * columns), rows, columns]

    def from_flat(self, vector: Array) -> Array:
        return jnp.moveaxis(vector.reshape(self.shape), self.axes, (-2, -1))

    def to_flat(self, planes: Array) -> Array:
        return jnp.moveaxis(planes, (-2, -1), self.axes).ravel()


def is_offered(problem: Problem, job: Job, has_bar: bool) -> bool:
    """Whether the solve goes to the native engine, if the program is lowered for one CPU."""
    if not isinstance(job.method, PrimalDual) or job.method.engine == "jax":
        return False
    return settle(job.method.engine, _obstacle(problem, job, has_bar)) != "jax"


def _obstacle(problem: Problem, job: Job, has_bar: bool) -> str | None:
    objective, (variation, *boxes) = job.objective, _parts(problem.penalty)
    if type(job.method) is not PrimalDual:
        return f"it has PrimalDual, and not {type(job.method).__name__}"
    if type(variation) is not TotalVariation or len(boxes) > 1 or not all(map(_is_plain, boxes)):
        return "it has only TotalVariation, alone or plus a Box with scalar bounds"
    (shape, _), *others = objective.layout.leaves
    if others or objective.layout.has_complex or len(variation.axes or shape) != 2:
        return "it needs x to be one real array, with differences along two axes"
    if has_bar:
        return "it cannot report this method's progress"
    is_quadratic = slope_of_lines(objective.gradient, job.x0) is not None
    if not is_quadratic or names_an_axis(lambda: objective.evaluate(job.x0)):
        return "the loss is not plainly a sum of quadratics, each in one entry of x"
    return None


def _parts(penalty: Penalty) -> list[Penalty]:
    return sorted(summands_of(penalty), key=lambda part: type(part) is not TotalVariation)


def _is_plain(box: Penalty) -> bool:
    if not (isinstance(box, Box) and type(box) in (Box, NonNegative)):
        return False
    return all(getattr(bound, "shape", None) == () for bound in (box.lower, box.upper))


def iterate(
    problem: Problem, job: Job, history_length: int | None, in_jax: Callable[[Job], Solution]
) -> Solution:
    """Solves a job that `is_offered`, with no derivative. `in_jax` stands in where it must."""
    assert isinstance(job.method, PrimalDual)
    leaves, structure = jax.tree.flatten(lax.stop_gradient((_parts(problem.penalty), job)))
    form = _blank_solution(job, history_length)
    types, outputs = jax.tree.flatten(form)
    # Otherwise only the data can tell whether the engine's duality gap holds.
    is_convex = (slope_of_lines(job.objective.gradient, job.x0) or 0) > 0

    def one_in_jax(*leaves: Array) -> Arrays:
        return jax.tree.leaves(in_jax(jax.tree.unflatten(structure, leaves)[1]))

    def one_natively(*leaves: Array) -> Arrays:
        solution, is_declined = _natively(*jax.tree.unflatten(structure, leaves), history_length)
        results = jax.tree.leaves(solution)
        return results if is_convex else run_if(is_declined, lambda _: one_in_jax(*leaves), results)

    stand_in = for_each_member(one_in_jax) if job.method.engine == "auto" else None
    return outputs.unflatten(
        by_either_engine(for_each_member(one_natively), stand_in, leaves, types)
    )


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
    parts: Sequence[Penalty], job: Job, history_length: int | None
) -> tuple[Solution, Array]:
    """The solution, and whether the data is such that the JAX engine must find it instead."""
    objective, dtype, (variation, *boxes) = job.objective, job.x0.dtype, parts
    assert isinstance(variation, TotalVariation)
    bounds = next(((b.lower, b.upper) for b in boxes if isinstance(b, Box)), (-np.inf, np.inf))
    lower, upper = (jnp.asarray(bound, dtype) for bound in bounds)
    planes = _Planes(objective.layout.leaves[0][0], variation.axes or (0, 1))

    first = objective.evaluate(objective.penalty.project(job.x0))
    is_finite = jnp.isfinite(first.smooth) & jnp.isfinite(objective.gradient_at(first)).all()
    model = PixelQuadratic.of(objective, first.x)
    lowest, highest = model.range_of_minimisers(lower, upper)
    least = jnp.min(model.curvature)
    is_regular = (least >= 0) & (jnp.max(model.curvature) > 0) & jnp.isfinite(highest - lowest)
    can_start = job.valid & is_finite

    images = model.curvature, model.centre, model.slope, first.x, *jnp.split(job.duals0[0], 2)
    numbers = [model.offset, variation.lam, lower, upper, lowest, highest]
    numbers += [least, typical_size(model.curvature), job.stop.tol]
    inputs = [
        *map(planes.from_flat, images),
        jnp.stack([jnp.asarray(number, dtype) for number in numbers]),
        jnp.where(can_start & is_regular, job.max_steps, 0),
    ]
    kinds = [(inputs[0].shape, dtype)] * 3 + [((), jnp.int32)] * 2
    kinds += [((), dtype), ((history_length or 0, 3), dtype)]
    settings = [dtype == np.float64, variation.isotropic, *planes.sizes, history_length or 0]
    x, down, across, status, num_steps, residual, history = call_engine(
        "denoise", settings, inputs, [jax.ShapeDtypeStruct(*kind) for kind in kinds]
    )

    x = planes.to_flat(x)
    status = first_that_holds(
        (~job.valid, Status.INVALID),
        (~(is_finite & is_regular), Status.NONFINITE),
        (jnp.array(True), status),
    )
    value = evaluate_whole(objective, x)[0].value
    history = None if history_length is None else History(*history.T)
    solution = Solution(x, value, status, num_steps, residual, history)
    dual = jnp.concatenate([planes.to_flat(down), planes.to_flat(across)])
    return replace(solution, dual=(dual,)), can_start & ~is_regular
