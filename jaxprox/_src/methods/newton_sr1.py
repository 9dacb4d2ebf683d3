"""Proximal Newton steps on a working set, with memoryless SR1 inside."""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.methods.two_engines import TwoEngineMethod
from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.problem.linear_objective import LinearObjective, as_linear
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.steps.newton_step import newton_step
from jaxprox._src.steps.state import State
from jaxprox._src.steps.support_step import solve_on_support
from jaxprox._src.steps.working_set import capacities_for, prox_move, working_set_step
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.reductions import anywhere

# A step raises `lam` to this share of the gradient's dual norm, and by at most this factor.
_CONTINUATION_SHARE, _MOST_CONTINUATION = 0.07, 1e4
_LITTLE_FALL, _SLOW_STEPS = 1e-2, 3


@public
class NewtonSR1(TwoEngineMethod[Array]):
    """The fastest method for a `Loss` with an L1, elastic net or group penalty.

    A step reads all of `A` once, for the gradient. It then gathers the columns that are in use
    or most violate optimality, and takes a few proximal Newton steps on them. The steps of
    `AdaptiveSR1` solve each Newton subproblem. With any other penalty, or few columns, a step is
    one Newton step on all the columns.

    From a cold start far below `lambda_max`, the first steps use a larger `lam` (continuation),
    which keeps the iterates sparse.

    Args:
        engine: `"native"` is compiled C++ for the CPU, which needs no compilation for a new shape
            and is several times faster. It has the built-in losses, with an L1, elastic net, group,
            concave or ridge penalty, `NonNegative` or none, and raises an error for anything else.
            `"jax"` runs everything, anywhere. `"auto"` picks the first wherever it can run. `init`
            and `step` always use JAX.
    """

    patience, max_patience = 5, 10
    can_unroll = False
    has_long_steps = True

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.has_complex_data:
            raise TypeError("method NewtonSR1 needs real data; use AdaptiveSR1 or ProximalLBFGS")
        problem.require_loss(
            "method NewtonSR1 needs the columns of a built-in loss or a subclass of Loss; "
            "for a plain function, use AdaptiveSR1 or ProximalLBFGS"
        )

    def first_memory(self, objective: Objective, state: State[None]) -> Array:
        """A number that halves as steps go by.

        Above 1, it is the most by which the next step may raise `lam`; a warm start needs no
        continuation. Below 1, it counts the steps that gained little.
        """
        is_warm = anywhere(as_linear(objective).coef(state.point.x) != 0)
        return jnp.where(is_warm, 1, jnp.full_like(state.value, _MOST_CONTINUATION))

    def advance(self, objective: Objective, state: State[Array]) -> State[Array]:
        objective = as_linear(objective)
        if is_sparsifying(objective.coef_penalty) and capacities_for(objective):
            new = _continuation_step(objective, state)
        else:
            new = newton_step(objective, state.with_memory(jnp.minimum(state.memory, 1)))
        sparsified = objective.with_sparsifying_penalty()
        return new if sparsified is None else _hasten_if_creeping(sparsified, state, new)


def _continuation_step(objective: LinearObjective, state: State[Array]) -> State[Array]:
    h = objective.sparsifying_penalty
    # At zero, this is `lambda_max / lam`. It is infinite for a pure ridge.
    gradient_over_lam = h.penalised_dual_norm(-objective.coef(state.gradient))
    gradient_over_lam = jnp.where(gradient_over_lam < jnp.inf, gradient_over_lam, 0)
    factor = jnp.maximum(jnp.minimum(_CONTINUATION_SHARE * gradient_over_lam, state.memory), 1)
    stronger = objective.with_coef_penalty(replace(h, lam=factor * h.lam))
    point = state.point._replace(penalty=factor * state.point.penalty)
    new = working_set_step(stronger, state._replace(point=point).with_memory(None))
    point = new.point._replace(penalty=new.point.penalty / factor)
    new = new._replace(point=point, gradient=objective.gradient_at(point))
    # The factor at least halves, so `lam` is soon the user's.
    return new.with_memory(jnp.minimum(jnp.maximum(factor / 2, 1), state.memory))


def _hasten_if_creeping(
    objective: LinearObjective, old: State[Array], new: State[Array]
) -> State[Array]:
    """Solves on the support after a few steps that hardly changed the objective or its slope."""
    fall, magnitude = old.value - new.value, new.point.magnitude
    is_level = fall < _LITTLE_FALL * magnitude
    is_slow = ~(jnp.sum(4 * prox_move(objective, new) ** 2 - prox_move(objective, old) ** 2) < 0)
    # The move of a huge coefficient is lost to rounding, so the others may seem to do well.
    is_slow |= fall <= 4 * epsilon(fall) * magnitude
    count = jnp.where(is_level & is_slow & (old.memory <= 1), new.memory / 2, new.memory)

    is_creeping = (count <= 2.0**-_SLOW_STEPS) & objective.lockstep.is_active

    def hasten(state: State[Array]) -> State[Array]:
        faster = solve_on_support(objective.only_if(is_creeping), state)
        return faster.with_memory(jnp.ones_like(count))

    return run_if(is_creeping, hasten, new.with_memory(count))
