"""The public names of the package."""

from jaxprox._flax import register_with_flax
from jaxprox._src.data.linear_model import LinearModel
from jaxprox._src.entry.cross_validation import CrossValidation, cross_validate
from jaxprox._src.entry.duality_gap import duality_gap
from jaxprox._src.entry.lambda_max import lambda_max
from jaxprox._src.entry.minimize import minimize
from jaxprox._src.entry.path import Path, path
from jaxprox._src.entry.scaled_prox import scaled_prox
from jaxprox._src.entry.shard import shard
from jaxprox._src.entry.sweep import sweep
from jaxprox._src.loop.solution import ConvergenceWarning, History, Solution, Status
from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.cox import Cox
from jaxprox._src.losses.gamma import Gamma
from jaxprox._src.losses.huber import Huber
from jaxprox._src.losses.least_squares import LeastSquares
from jaxprox._src.losses.logistic import Logistic
from jaxprox._src.losses.multinomial import Multinomial
from jaxprox._src.losses.negative_binomial import NegativeBinomial
from jaxprox._src.losses.poisson import Poisson
from jaxprox._src.losses.tweedie import Tweedie
from jaxprox._src.methods.adaptive_sr1 import AdaptiveSR1
from jaxprox._src.methods.admm import ADMM
from jaxprox._src.methods.base import Method
from jaxprox._src.methods.consensus_admm import ConsensusADMM
from jaxprox._src.methods.fista import FISTA
from jaxprox._src.methods.heavy_ball import HeavyBall
from jaxprox._src.methods.interior_point import InteriorPoint
from jaxprox._src.methods.ista import ISTA
from jaxprox._src.methods.memoryless_bfgs import MemorylessBFGS
from jaxprox._src.methods.memoryless_sr1 import MemorylessSR1
from jaxprox._src.methods.newton_sr1 import NewtonSR1
from jaxprox._src.methods.primal_dual import PrimalDual
from jaxprox._src.methods.projected_gradient import ProjectedGradient
from jaxprox._src.methods.proximal_lbfgs import ProximalLBFGS
from jaxprox._src.methods.three_operator import ThreeOperator
from jaxprox._src.penalties import sum as _sum  # noqa: F401  It gives penalties their `+`.
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.box import Box, NonNegative
from jaxprox._src.penalties.composed import Composed
from jaxprox._src.penalties.elastic_net import ElasticNet
from jaxprox._src.penalties.group_lasso import GroupLasso, SparseGroupLasso
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.penalties.l2 import L2Ball, L2Norm
from jaxprox._src.penalties.mcp import MCP
from jaxprox._src.penalties.nuclear_norm import NuclearNorm
from jaxprox._src.penalties.pinball import Pinball
from jaxprox._src.penalties.scad import SCAD
from jaxprox._src.penalties.separable import Separable
from jaxprox._src.penalties.simplex import L1Ball, Simplex
from jaxprox._src.penalties.squared_l2 import SquaredL2
from jaxprox._src.penalties.total_variation import TotalVariation1D
from jaxprox._src.penalties.total_variation_nd import TotalVariation
from jaxprox._src.penalties.zero import Zero
from jaxprox._src.problem.problem import Problem

register_with_flax()

__all__ = [
    "ADMM",
    "FISTA",
    "ISTA",
    "L1",
    "MCP",
    "SCAD",
    "AdaptiveSR1",
    "Box",
    "Composed",
    "ConsensusADMM",
    "ConvergenceWarning",
    "Cox",
    "CrossValidation",
    "ElasticNet",
    "Gamma",
    "GroupLasso",
    "HeavyBall",
    "History",
    "Huber",
    "InteriorPoint",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "LeastSquares",
    "LinearModel",
    "Logistic",
    "Loss",
    "MemorylessBFGS",
    "MemorylessSR1",
    "Method",
    "Multinomial",
    "NegativeBinomial",
    "NewtonSR1",
    "NonNegative",
    "NuclearNorm",
    "Path",
    "Penalty",
    "Pinball",
    "Poisson",
    "PrimalDual",
    "Problem",
    "ProjectedGradient",
    "ProximalLBFGS",
    "Separable",
    "Simplex",
    "Solution",
    "SparseGroupLasso",
    "SquaredL2",
    "Status",
    "ThreeOperator",
    "TotalVariation",
    "TotalVariation1D",
    "Tweedie",
    "Zero",
    "cross_validate",
    "duality_gap",
    "lambda_max",
    "minimize",
    "path",
    "scaled_prox",
    "shard",
    "sweep",
]
