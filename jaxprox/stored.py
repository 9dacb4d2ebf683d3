"""The paths by which pickles name the inner parts of losses, problems and states.

They let the source move while pickles stay as they are. Nothing here is meant to be called.
"""

from jaxprox._src.data.data import Data
from jaxprox._src.data.risk_sets import RiskSets
from jaxprox._src.matrices.complex import ComplexMatrix
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.matrices.sharded import RowMesh, Stacked
from jaxprox._src.matrices.sparse import Sparse
from jaxprox._src.methods.admm import Splitting
from jaxprox._src.methods.consensus_admm import Consensus, Worker
from jaxprox._src.methods.fista import Momentum
from jaxprox._src.methods.proximal_lbfgs import SecantPairs
from jaxprox._src.operators.function import FunctionMap, HeldOperator
from jaxprox._src.operators.matrix import MatrixMap
from jaxprox._src.penalties.sum import Sum
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.function import Function
from jaxprox._src.staging.argument import Argument
from jaxprox._src.steps.balance import Epoch
from jaxprox._src.steps.barrier import Interior
from jaxprox._src.steps.barrier_start import Scales
from jaxprox._src.steps.barrier_step import BarrierMemory, Restraint
from jaxprox._src.steps.barrier_survey import Stride, Survey
from jaxprox._src.steps.coupling import Coupling
from jaxprox._src.steps.curvature_bound import CurvatureBound
from jaxprox._src.steps.iterates import Iterates
from jaxprox._src.steps.residuals import Residuals
from jaxprox._src.steps.saddle import SaddleMemory
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.smooth_prox import Spectrum
from jaxprox._src.steps.sr1_step import SR1Memory
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_scales import TermScales
from jaxprox._src.support.trees import Layout

__all__ = [
    "Argument",
    "BarrierMemory",
    "ComplexMatrix",
    "Consensus",
    "Coupling",
    "CurvatureBound",
    "Data",
    "Dense",
    "Epoch",
    "Function",
    "FunctionMap",
    "HeldOperator",
    "Interior",
    "Iterates",
    "Layout",
    "MatrixMap",
    "Momentum",
    "Point",
    "Residuals",
    "Restraint",
    "RiskSets",
    "RowMesh",
    "SR1Memory",
    "SaddleMemory",
    "Scales",
    "Secant",
    "SecantPairs",
    "Sparse",
    "Spectrum",
    "Splitting",
    "Stacked",
    "State",
    "Stride",
    "Sum",
    "Survey",
    "TermScales",
    "Worker",
]
