"""The paths by which pickles name the inner parts of losses, problems and states.

They let the source move while pickles stay as they are. Nothing here is meant to be called.
"""

from jaxprox._src.data.data import Data
from jaxprox._src.data.risk_sets import RiskSets
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.matrices.sharded import RowMesh, Stacked
from jaxprox._src.matrices.sparse import Sparse
from jaxprox._src.methods.admm import Splitting
from jaxprox._src.methods.consensus_admm import Consensus, Worker
from jaxprox._src.methods.fista import Momentum
from jaxprox._src.methods.proximal_lbfgs import SecantPairs
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.function import Argument, Function
from jaxprox._src.steps.coupling import Coupling
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.smooth_prox import Spectrum
from jaxprox._src.steps.sr1_step import SR1Memory
from jaxprox._src.steps.state import State
from jaxprox._src.support.trees import Layout

__all__ = [
    "Argument",
    "Consensus",
    "Coupling",
    "Data",
    "Dense",
    "Function",
    "Layout",
    "Momentum",
    "Point",
    "RiskSets",
    "RowMesh",
    "SR1Memory",
    "Secant",
    "SecantPairs",
    "Sparse",
    "Spectrum",
    "Splitting",
    "Stacked",
    "State",
    "Worker",
]
