"""Cross-validation over `lam`."""

import functools
import warnings
from types import ModuleType
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxprox._src.engines.choice import with_compact_matrix
from jaxprox._src.entry.fold_paths import FoldPaths, Scores
from jaxprox._src.entry.folds import Folds, Splits, row_counts
from jaxprox._src.entry.grid import best_place, extended, stretched
from jaxprox._src.entry.lambda_max import null_model
from jaxprox._src.entry.path import LAM_NAMES, Names, choose_lams
from jaxprox._src.entry.plan import Plan
from jaxprox._src.losses.base import Loss
from jaxprox._src.methods.base import Method
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.support import checks, platform
from jaxprox._src.support.naming import public
from jaxprox._src.support.progress import progress_bar
from jaxprox._src.support.transfer import from_host
from jaxprox._src.support.types import HostOrDevice, PyTree

_FIRST_RATIO = 0.01


@public
class CrossValidation(NamedTuple):
    """The held-out deviance along a path.

    Attributes:
        lams: The values tried.
        scores: The held-out loss less that of the saturated model, which is half the mean
            deviance. It has one row a fold and one column a `lam`.
        mean: The mean score over folds, each weighted by its held-out rows' total weight.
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
    min_ratio: float | None = None,
    method: Method | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int | None = None,
    stop: str = "residual",
    progress: bool = False,
) -> CrossValidation:
    """Scores a `path` on held-out rows. All folds share one compilation and one copy of the data.

    Args:
        loss: A `Loss`, whose deviance is the score. For `Cox`, that is what the held-out rows add
            to the deviance of the training rows.
        folds: The number of random folds; or one fold label a row; or one of scikit-learn's
            splitters; or `(train, test)` pairs, as those give. Each part is a mask or row
            indices, and a row that is repeated counts as often.
        groups: One label a row. Random folds keep each group whole, and a splitter is given them.
        seed: Chooses the random folds: an integer or a JAX key.
        min_ratio: The last of `num_lams` values, over the first. By default that is 0.01, and the
            grid goes on at the same spacing until it holds the best. Under `jit`, `vmap` or
            `grad` it keeps `num_lams` values, and spreads them wider instead.

    The other arguments are those of `path`.
    """
    with platform.beside(loss, penalty, lams):
        problem = Problem(loss, penalty)
        data = problem.require_loss(
            "cross_validate needs a built-in loss or a subclass of Loss, whose rows it can weight"
        ).prepared_data
        plan = Plan(problem, method, tol, max_steps, stop)
        splits = row_counts(folds, groups, checks.as_seed(seed), data)
        problem = with_compact_matrix(problem, plan.engine)
        first_ratio = _FIRST_RATIO if min_ratio is None else min_ratio
        values, null = choose_lams(problem, plan, lams, num_lams, first_ratio)
        start = problem.start_from(None) if null is None else null
        problem = problem.with_lam(1.0).traced(start)
        is_open = lams is None and min_ratio is None and len(values) > 1
        with progress_bar(progress, "fold", len(splits)) as bar:
            score = functools.partial(FoldPaths(plan, splits, start, bar).score, problem)
            if not is_open:
                scores = score(values)
            elif all(map(checks.is_concrete, jax.tree.leaves((values, problem.penalty, plan)))):
                values, scores = extended(problem, checks.on_host(values), score)
            else:
                values, scores = _stretched(problem, plan, start, values, splits)
        plan.warn_if_unconverged(scores.fits)
        if not isinstance(scores.held_out, np.ndarray):
            return _traced_summary(values, scores)
        values = checks.on_host(values)
        with np.errstate(invalid="ignore"):
            result = _summary(np, values, scores)
        advice = not is_open and advice_on_ends(problem, plan, values, scores.mean, lams is None)
        if advice:
            warnings.warn(advice, UserWarning, stacklevel=2)
        return from_host(result, varies_in_shape=True)


def advice_on_ends(
    problem: Problem,
    plan: Plan,
    lams: np.ndarray,
    mean: np.ndarray,
    is_by_ratio: bool,
    names: Names = LAM_NAMES,
) -> str | None:
    """What to tell a user whose own grid has the best value at an end, with more beyond it."""
    best, least, most = best_place(np, mean), lams.min(), lams.max()
    if least == most or not np.isfinite(mean[best]):
        return None
    ties = lams[mean <= mean[best] + 16 * np.finfo(mean.dtype).eps * abs(mean[best])]
    has_default = is_sparsifying(problem.penalty)
    if ties.min() == least > 0:
        end, lam = "smallest", least
        remedy = f"Lower {names.ratio}" if is_by_ratio else f"Add smaller {names.values}"
    elif ties.min() == most and not is_by_ratio:
        if has_default and most >= 0.999 * null_model(problem, "lambda_max", plan.method)[1]:
            return None
        end, lam, remedy = "largest", most, f"Add larger {names.values}"
    else:
        return None
    if has_default:
        given = names.ratio if is_by_ratio else names.values
        remedy += f", or leave {given} out, and the grid goes on until it holds the best"
    return (
        f"The best {names.value}, {lam:.3g}, is at the end of the grid: it is the {end} that was "
        f"tried, and a better one may lie beyond. {remedy}."
    )


@compiled
def _stretched(
    problem: Problem, plan: Plan, x0: PyTree, lams: HostOrDevice, splits: Splits
) -> tuple[Array, Scores]:
    def score_afresh(tried: HostOrDevice) -> Scores:
        return FoldPaths(plan, splits, x0).score(problem, tried)

    return stretched(problem, jnp.asarray(lams), score_afresh)


@compiled
def _traced_summary(lams: HostOrDevice, scores: Scores) -> CrossValidation:
    return _summary(jnp, jnp.asarray(lams), scores)


def _summary(xp: ModuleType, lams: PyTree, scores: Scores) -> CrossValidation:
    """As in glmnet, with the array library `xp`."""
    scores = scores.settled()
    held_out, mean = scores.held_out, scores.mean
    error = xp.sqrt(scores.average((held_out - mean[None]) ** 2) / max(len(held_out) - 1, 1))
    best = best_place(xp, mean)
    one_se = xp.max(xp.where(mean <= mean[best] + error[best], lams, 0))
    return CrossValidation(lams, held_out, mean, error, lams[best], one_se, scores.fits.status)
