"""Which method and which engine run a solve, and why not the native one."""

import functools
import warnings

from jaxprox._src.engines import denoising
from jaxprox._src.engines.primitive import refuse
from jaxprox._src.engines.request import LOSSES, PENALTIES
from jaxprox._src.loop.run import Job
from jaxprox._src.losses.base import Loss
from jaxprox._src.methods.adaptive_sr1 import AdaptiveSR1
from jaxprox._src.methods.base import Method
from jaxprox._src.methods.fista import FISTA
from jaxprox._src.methods.newton_sr1 import NewtonSR1
from jaxprox._src.methods.primal_dual import PrimalDual
from jaxprox._src.methods.three_operator import ThreeOperator
from jaxprox._src.methods.two_engines import Engine, TwoEngineMethod
from jaxprox._src.native import library
from jaxprox._src.penalties.base import is_built_in
from jaxprox._src.problem.kinked_objective import obstacle as obstacle_to_kinks
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.operations import has_only_a_gradient
from jaxprox._src.staging.program import programs_in
from jaxprox._src.support import platform
from jaxprox._src.support.node import replace

_REMEDY = "Install a C++17 compiler (GCC or Clang), and then reinstall jaxprox"
# From `python -m bench interior`.
_SMALL, _SMALL_IF_SPLIT, _MOST_ENTRIES = 32, 400, 2**26


def default_method(problem: Problem, is_unrolled: bool) -> Method:
    penalty = problem.penalty
    if terms := penalty.as_prox_and_terms().terms:
        has_operator = any(term.affine.stages for term in terms)
        return PrimalDual() if has_operator else ThreeOperator()
    if is_unrolled:
        return FISTA()
    # Each column may then take a step of its own size, as an outlier demands.
    is_separable = problem.has_columns and penalty.separable and is_built_in(penalty)
    return NewtonSR1() if problem.is_sparse_regression or is_separable else AdaptiveSR1()


def is_for_interior_points(problem: Problem, objective: Objective, default: Method) -> bool:
    """Whether they beat the `default_method`, which only the traced problem can tell."""
    if isinstance(default, NewtonSR1):
        return False
    # Denoising is well conditioned, and a Hessian from a reverse rule is slow or rough.
    if denoising.obstacle(problem.penalty, objective) is None:
        return False
    if any(has_only_a_gradient(program.jaxpr) for program in programs_in(objective)):
        return False
    most_unknowns = _SMALL_IF_SPLIT if objective.terms else _SMALL
    return obstacle_to_kinks(objective, most_unknowns, _MOST_ENTRIES) is None


def choose_engine(
    problem: Problem, method: Method, job: Job | None = None, shows_steps: bool = False
) -> Engine:
    """`"auto"` means the native engine if the program is lowered for one CPU.

    Args:
        job: The solve, inside compiled code. Outside it, only `NewtonSR1` has a native engine.
        shows_steps: Whether compiled code must unroll its steps, or report them as progress.
    """
    is_offered = isinstance(method, NewtonSR1) or job is not None
    if not (is_offered and isinstance(method, TwoEngineMethod)) or method.engine == "jax":
        return "jax"
    obstacle = _obstacle(problem, method, job, shows_steps)
    if obstacle is None and library.is_available():
        return method.engine
    if method.engine == "native":
        raise refuse(obstacle or f"the engine is absent: {library.load()}. {_REMEDY}")
    if obstacle is None and platform.is_cpu():
        _warn_of_absence()
    return "jax"


def _obstacle(problem: Problem, method: Method, job: Job | None, shows_steps: bool) -> str | None:
    loss, penalty = problem.loss, problem.penalty
    if shows_steps:
        return "inside a traced program it cannot report progress, or be unrolled"
    if type(method) is PrimalDual and job is not None:
        return denoising.obstacle(penalty, job.objective)
    if type(method) is not NewtonSR1:
        return f"it has NewtonSR1 and PrimalDual, and not {type(method).__name__}"
    if not isinstance(loss, Loss) or type(loss) not in LOSSES:
        return f"it has only the built-in losses, and not {type(loss).__name__}"
    if type(penalty) not in PENALTIES:
        names = ", ".join(kind.__name__ for kind in PENALTIES)
        return f"it has only the penalties {names}, and not {type(penalty).__name__}"
    return None if loss.prepared_data.mesh is None else "the data is sharded"


def with_compact_matrix(problem: Problem, engine: Engine) -> Problem:
    """The problem with its matrix in the form that suits the engine."""
    if engine == "jax" or not isinstance(problem.loss, Loss):
        return problem
    data = problem.loss.prepared_data
    matrix = data.matrix.compact()
    if matrix is data.matrix or not platform.is_cpu():
        return problem
    return replace(problem, loss=replace(problem.loss, prepared_data=replace(data, matrix=matrix)))


@functools.cache
def _warn_of_absence() -> None:
    warnings.warn(
        f"jaxprox's native CPU engine is absent: {library.load()}. The JAX engine gives the same "
        "answers, but compiles for seconds at each new shape and is several times slower. "
        f'{_REMEDY}. A method with engine="jax" gives no warning.',
        RuntimeWarning,
        stacklevel=6,
    )
