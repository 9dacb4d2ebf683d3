"""A penalty on the coefficients, as a function of the whole model."""

import jax
from jax import Array

from jaxprox._src.data.linear_model import LinearModel
from jaxprox._src.operators.affine import Stage
from jaxprox._src.operators.base import Part
from jaxprox._src.penalties.base import Penalty, Step, Term
from jaxprox._src.support.types import PyTree


def on_coef(term: Term) -> Term:
    """A term on the coefficients, as a function of the whole model."""
    return term.after(Stage(Part(jax.tree.structure(LinearModel._make((0, 0))), 0)))


class ExceptIntercept(Penalty):
    """Applies `penalty` to the `coef` of a `LinearModel`, and leaves the intercept free."""

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty
        self.separable = bool(penalty.separable)

    def __call__(self, x: LinearModel) -> Array:
        return self.penalty(x.coef)

    def prox(self, v: LinearModel, step: Step) -> LinearModel:
        coef_step = step.coef if isinstance(step, LinearModel) else step
        return v._replace(coef=self.penalty.prox(v.coef, coef_step))

    def convex_majorant_at(self, x: LinearModel) -> "ExceptIntercept":
        return ExceptIntercept(self.penalty.convex_majorant_at(x.coef))

    def concavity_bound(self) -> float | Array | None:
        return self.penalty.concavity_bound()

    def max_over_blocks(self, values: PyTree) -> LinearModel:
        return values._replace(coef=self.penalty.max_over_blocks(values.coef))

    def prox_by_blocks(self, v: LinearModel, steps: PyTree) -> LinearModel:
        return v._replace(coef=self.penalty.prox_by_blocks(v.coef, steps.coef))
