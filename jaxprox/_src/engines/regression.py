"""A solve of `NewtonSR1` inside a traced program."""

from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.engines.primitive import Batch, by_either_engine, call_engine, for_each_member
from jaxprox._src.engines.request import Outputs, batch_inputs, describe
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
    types = {name: kind for name, kind in form.output_types(shape).items() if name != "score"}

    def natively(batch: Batch, operands: Sequence[Array]) -> Arrays:
        given = batch_inputs(batch.sizes, dict(zip(inputs, batch.varies_along, strict=False)))
        given = dict(zip(inputs, operands, strict=False)) | given
        kinds = form.output_types((*batch.sizes, *shape))
        results = call_engine("solve", form.settings, given, kinds, form.loss)
        return [results[name] for name in types]

    def one_in_jax(*leaves: Array) -> Arrays:
        assert stand_in is not None
        result = stand_in(*jax.tree.unflatten(structure, leaves))
        blank = jnp.zeros((*shape, 0, 3), result.value.dtype)
        history = blank if result.history is None else jnp.stack(result.history, axis=-1)
        return [history if name == "history" else getattr(result, name) for name in types]

    in_jax = stand_in and for_each_member(one_in_jax, first=count)
    kinds = [jax.ShapeDtypeStruct(*kind) for kind in types.values()]
    operands = [*map(jnp.asarray, inputs.values()), *leaves]
    results = by_either_engine(natively, in_jax, operands, kinds)
    outputs = Outputs(**dict(zip(types, results, strict=True)), score=jnp.zeros(0, form.dtype))
    return outputs.solution(history_length is not None)
