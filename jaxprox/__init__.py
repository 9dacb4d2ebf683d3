"""Proximal quasi-Newton methods in JAX, for minimising `g(x) + h(x)`."""

from jaxprox._src.losses.base import LinearModel, Loss
from jaxprox._src.losses.least_squares import LeastSquares
from jaxprox._src.losses.logistic import Logistic
from jaxprox._src.methods.base import Method
from jaxprox._src.methods.memoryless_sr1 import MemorylessSR1
from jaxprox._src.minimize import minimize
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.box import Box, NonNegative
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.penalties.separable import Separable
from jaxprox._src.penalties.zero import Zero
from jaxprox._src.problem import Problem
from jaxprox._src.scaled_prox import scaled_prox
from jaxprox._src.solution import ConvergenceWarning, History, Solution, Status

__all__ = [
    "L1",
    "Box",
    "ConvergenceWarning",
    "History",
    "LeastSquares",
    "LinearModel",
    "Logistic",
    "Loss",
    "MemorylessSR1",
    "Method",
    "NonNegative",
    "Penalty",
    "Problem",
    "Separable",
    "Solution",
    "Status",
    "Zero",
    "minimize",
    "scaled_prox",
]
