"""A solve of `NewtonSR1` inside a traced program."""

from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.engines.primitive import Batch, by_either_engine, call_engine, for_each_member
from jaxprox._src.engines.request import Outputs, describe
from jaxprox._src.loop.run import Job
from jaxprox._src.loop.solution import Solution
from jaxprox._src.problem.linear_objective import as_linear
from jaxprox._src.staging.differences import Arrays
from jaxprox._src.support.types import PyTree


def iterate(
    job: Job,
    lams: chex.Numeric,
    history_length: int | None,
    stand_in: Callable[..., Solution] | None,
    *arguments: PyTree,
) -> Solution:
    """Solves the job for one `lam`, or for a vector of them in turn. It has no derivative.

    Where the native engine cannot run, the result is `stand_in(*arguments)`.
    """
    job, lams, arguments = lax.stop_gradient((job, lams, arguments))
    objective = as_linear(job.objective)
    form, inputs = describe(
        jnp,
        *(objective.data, objective.formula, objective.coef_penalty, job.stop, history_length),
        start=job.x0,
        tol=job.stop.tol,
        max_steps=job.max_steps,
        lams=lams,
        is_valid=job.valid,
    )
    leaves, structure = jax.tree.flatten(arguments)
    count, shape = len(inputs), jnp.shape(lams)

    def types(*sizes: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*pair) for pair in form.output_types((*sizes, *shape))]

    def natively(batch: Batch, operands: Sequence[Array]) -> Arrays:
        settings = form.settings(batch.sizes, batch.varies_along[:count])
        return call_engine("solve", settings, operands[:count], types(*batch.sizes), form.loss)[:-1]

    def one_in_jax(*leaves: Array) -> Arrays:
        assert stand_in is not None
        result = stand_in(*jax.tree.unflatten(structure, leaves))
        blank = jnp.zeros((*shape, 0, 3), result.value.dtype)
        history = blank if result.history is None else jnp.stack(result.history, axis=-1)
        return [result.x, result.value, result.status, result.num_steps, result.residual, history]

    in_jax = stand_in and for_each_member(one_in_jax, first=count)
    results = by_either_engine(natively, in_jax, jax.tree.leaves((inputs, leaves)), types()[:-1])
    return Outputs._make([*results, jnp.zeros(0, form.dtype)]).solution(history_length is not None)
