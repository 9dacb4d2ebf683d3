"""The options of a solve, checked once for every entry point."""

import chex
import numpy as np

from jaxprox._src.engines.choice import choose_engine, default_method
from jaxprox._src.engines.host import HostSolve, Limits, can_read
from jaxprox._src.engines.request import lam_of
from jaxprox._src.loop import stopping
from jaxprox._src.loop.solution import Solution, Status, warn
from jaxprox._src.methods.base import Method
from jaxprox._src.methods.interior_point import InteriorPoint
from jaxprox._src.methods.primal_dual import PrimalDual
from jaxprox._src.problem.problem import Problem
from jaxprox._src.support import checks
from jaxprox._src.support.node import Node
from jaxprox._src.support.types import PyTree

_DEFAULT_STEPS = 100_000


class Plan(Node):
    """Checks the options of `minimize` against a problem, and chooses the method.

    Attributes:
        method: The method.
        is_provisional: Whether that is a default which interior points may yet replace.
        engine: What `choose_engine` says outside compiled code.
        stop: The stopping rule.
        max_steps: The step limit as a leaf, so that changing it compiles nothing.
        history_length: The same as an integer if a history is wanted, else None.
        unrolled_steps: The same as an integer if the steps are differentiated, else None.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None,
        tol: chex.Numeric | None,
        max_steps: int | None,
        stop: str,
        history: bool = False,
        diff: str = "implicit",
    ) -> None:
        if diff not in ("implicit", "unroll"):
            raise ValueError(f"diff must be 'implicit' or 'unroll', not {diff!r}")
        unroll = diff == "unroll"
        self.method = default_method(problem, unroll) if method is None else method
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be a method such as jaxprox.FISTA(), not {method!r}")
        if stop not in stopping.RULES:
            raise ValueError(f"stop must be one of {list(stopping.RULES)}, not {stop!r}")
        self.stop = stopping.RULES[stop](tol)
        self.method.check(problem)
        if isinstance(self.method, (PrimalDual, InteriorPoint)) and stop != "residual":
            name = type(self.method).__name__
            raise ValueError(f"stop must be 'residual' for the method {name}, not {stop!r}")
        self.stop.check(problem)
        if unroll and max_steps is None:
            raise ValueError("max_steps is required with diff='unroll', which takes them all")
        if unroll and not self.method.can_unroll:
            raise ValueError(
                f"diff='unroll' cannot pass through the inner iteration of the method "
                f"{self.method!r}; use diff='implicit' or another method"
            )
        steps = _DEFAULT_STEPS if max_steps is None else checks.as_count("max_steps", max_steps, 0)
        self.max_steps = np.asarray(min(steps, 2**30), np.int32)
        self.history_length = steps if history else None
        self.unrolled_steps = steps if unroll else None
        self.is_provisional = method is None and stop == "residual" and not unroll
        self.engine = choose_engine(problem, self.method)

    def on_host(
        self, problem: Problem, x0: PyTree, lams: chex.Numeric | None = None
    ) -> HostSolve | None:
        """The solve, if the native engine can run it at once. `lams` replace the penalty's own."""
        if self.engine == "jax" or not can_read(problem, x0, lams, self.stop.tol):
            return None
        limits = Limits(self.stop, self.max_steps, self.history_length)
        return HostSolve(problem, limits, x0, lam_of(problem.penalty) if lams is None else lams)

    def warn_if_unconverged(self, solution: Solution) -> None:
        """Warns the caller's caller, if the status can be read now."""
        if not checks.is_concrete(solution.status):
            return
        codes = checks.on_host(solution.status)
        # An unrolled solve is meant to stop early.
        least = Status.MAX_STEPS if self.unrolled_steps is None else Status.NONFINITE
        if np.count_nonzero(codes) and codes.max() >= least:
            advice = " ".join(Status(code).message for code in np.unique(codes[codes >= least]))
            warn(f"{solution}: {advice}", stacklevel=3)
