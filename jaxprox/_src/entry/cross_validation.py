"""Cross-validation over `lam`, with folds as sample weights."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxprox._src.entry.folds import Folds, row_counts
from jaxprox._src.entry.path import choose_lams, follow
from jaxprox._src.entry.plan import Plan
from jaxprox._src.loop.solution import Solution
from jaxprox._src.losses.base import Loss
from jaxprox._src.methods.base import Method
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem.problem import Problem
from jaxprox._src.support import checks
from jaxprox._src.support.compilation import compiled
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.progress import progress_bar
from jaxprox._src.support.types import HostOrDevice, PyTree


@public
class CrossValidation(NamedTuple):
    """The held-out loss along a path.

    Attributes:
        lams: The values tried.
        scores: The held-out loss, one row a fold and one column a `lam`.
        mean: The mean score over folds.
        standard_error: The standard error of that mean.
        best_lam: The value with the least mean.
        one_se_lam: The largest value whose mean is within one standard error of the least.
        status: The `Status` of each fit, in the shape of `scores`.
    """

    lams: Array
    scores: Array
    mean: Array
    standard_error: Array
    best_lam: Array
    one_se_lam: Array
    status: Array


@public
def cross_validate(
    loss: Loss,
    penalty: Penalty,
    lams: ArrayLike | None = None,
    *,
    folds: Folds = 5,
    groups: ArrayLike | None = None,
    seed: int | Array = 0,
    num_lams: int = 100,
    min_ratio: float = 0.01,
    method: Method | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int | None = None,
    stop: str = "residual",
    progress: bool = False,
) -> CrossValidation:
    """Scores a `path` on held-out rows. All folds share one compilation and one copy of the data.

    Args:
        loss: A `Loss`, which is also the score.
        folds: The number of random folds; or one fold label a row; or one of scikit-learn's
            splitters; or `(train, test)` pairs, as those give. Each part is a mask or row
            indices, and a row that is repeated counts as often.
        groups: One label a row. Random folds keep each group whole, and a splitter is given them.
        seed: Chooses the random folds: an integer or a JAX key.

    The other arguments are those of `path`.
    """
    problem = Problem(loss, penalty)
    data = problem.require_loss(
        "cross_validate needs a built-in loss or a subclass of Loss, whose rows it can weight"
    ).prepared_data
    plan = Plan(problem, method, tol, max_steps, stop)
    splits = row_counts(folds, groups, checks.as_seed(seed), data)
    lams, null = choose_lams(problem, lams, num_lams, min_ratio)
    results = []
    with progress_bar(progress, "fold", len(splits)) as bar:
        for number, (train, test) in enumerate(splits):
            scores, fits, least_weight = _score_fold(loss, penalty, plan, null, lams, train, test)
            message = f"folds: fold {number} leaves no weight to train on or to test on"
            checks.Rule(message, least_weight, lambda weight: weight > 0).enforce()
            results.append((scores, fits))
            if bar is not None:
                bar.show(number + 1)
    summary, solutions = _summarise(lams, results)
    plan.warn_if_unconverged(solutions)
    return summary


@compiled
def _score_fold(
    loss: Loss,
    penalty: Penalty,
    plan: Plan,
    x0: PyTree,
    lams: HostOrDevice,
    train: HostOrDevice,
    test: HostOrDevice,
) -> tuple[Array, Solution, Array]:
    data = loss.prepared_data
    weights = [jnp.asarray(counts, data.weights.dtype) * data.weights for counts in (train, test)]
    fitted, held_out = (
        replace(loss, prepared_data=data.reweighted(part / part.sum())) for part in weights
    )
    solutions = follow(Problem(fitted, penalty), plan, x0, jnp.asarray(lams))
    least_weight = jnp.minimum(*map(jnp.sum, weights))
    return lax.map(held_out, solutions.x), replace(solutions, x=None), least_weight


@compiled
def _summarise(
    lams: HostOrDevice, results: list[tuple[Array, Solution]]
) -> tuple[CrossValidation, Solution]:
    lams = jnp.asarray(lams)
    scores, solutions = jax.tree.map(lambda *folds: jnp.stack(folds), *results)
    mean = scores.mean(axis=0)
    error = scores.std(axis=0) / max(len(scores) - 1, 1) ** 0.5
    best = jnp.nanargmin(mean)
    one_se = jnp.max(jnp.where(mean <= mean[best] + error[best], lams, 0))
    return CrossValidation(
        lams, scores, mean, error, lams[best], one_se, solutions.status
    ), solutions
