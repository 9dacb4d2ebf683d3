"""Which engine runs a solve, as far as that is known before the program is lowered."""

import functools
import warnings

import jax

from jaxprox._src.engines.request import LOSSES, PENALTIES
from jaxprox._src.losses.base import Loss
from jaxprox._src.methods.base import Method
from jaxprox._src.methods.newton_sr1 import NewtonSR1
from jaxprox._src.methods.two_engines import Engine
from jaxprox._src.native import library
from jaxprox._src.problem.problem import Problem
from jaxprox._src.support.node import replace

_REMEDY = "Install a C++17 compiler (GCC or Clang), and then reinstall jaxprox"


def refuse(reason: str) -> ValueError:
    return ValueError(f'engine="native" cannot run this solve, since {reason}; use engine="auto"')


def choose_engine(problem: Problem, method: Method) -> Engine:
    """`"auto"` means the native engine if the program is lowered for one CPU."""
    if not isinstance(method, NewtonSR1) or method.engine == "jax":
        return "jax"
    return settle(method.engine, _obstacle(problem, method))


def settle(wanted: Engine, obstacle: str | None) -> Engine:
    """The engine for a solve, given what keeps the native one from it, if anything."""
    if obstacle is None and library.is_available():
        return wanted
    if wanted == "native":
        raise refuse(obstacle or f"the engine is absent: {library.load()}. {_REMEDY}")
    if obstacle is None and jax.default_backend() == "cpu":
        _warn_of_absence()
    return "jax"


def with_compact_matrix(problem: Problem, engine: Engine) -> Problem:
    """The problem with its matrix in the form that suits the engine."""
    if engine == "jax" or not isinstance(problem.loss, Loss):
        return problem
    data = problem.loss.prepared_data
    matrix = data.matrix.compact()
    if matrix is data.matrix or jax.default_backend() != "cpu":
        return problem
    return replace(problem, loss=replace(problem.loss, prepared_data=replace(data, matrix=matrix)))


def _obstacle(problem: Problem, method: Method) -> str | None:
    loss, penalty = problem.loss, problem.penalty
    if type(method) is not NewtonSR1:
        return f"the method {type(method).__name__} is a subclass, whose code it cannot call"
    if not isinstance(loss, Loss) or type(loss) not in LOSSES:
        return f"it has only the built-in losses, and not {type(loss).__name__}"
    if type(penalty) not in PENALTIES:
        names = ", ".join(kind.__name__ for kind in PENALTIES)
        return f"it has only the penalties {names}, and not {type(penalty).__name__}"
    return None if loss.prepared_data.mesh is None else "the data is sharded"


@functools.cache
def _warn_of_absence() -> None:
    warnings.warn(
        f"jaxprox's native CPU engine is absent: {library.load()}. The JAX engine gives the same "
        "answers, but compiles for seconds at each new shape and is several times slower. "
        f'{_REMEDY}. A method with engine="jax" gives no warning.',
        RuntimeWarning,
        stacklevel=6,
    )
