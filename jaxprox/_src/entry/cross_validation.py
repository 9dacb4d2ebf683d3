"""Cross-validation over `lam`, with folds as sample weights."""

import functools
from types import ModuleType
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxprox._src.entry.folds import Folds, row_counts
from jaxprox._src.entry.path import choose_lams, follow
from jaxprox._src.entry.plan import Plan
from jaxprox._src.loop.solution import Solution
from jaxprox._src.losses.base import Loss
from jaxprox._src.methods.base import Method
from jaxprox._src.native.choice import with_compact_matrix
from jaxprox._src.native.host import HostSolve
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem.problem import Problem
from jaxprox._src.support import checks, platform
from jaxprox._src.support.compilation import compiled
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import Node, replace
from jaxprox._src.support.progress import Bar, progress_bar
from jaxprox._src.support.transfer import from_host
from jaxprox._src.support.types import HostOrDevice, PyTree

_Splits = list[tuple[np.ndarray, np.ndarray]]

_MOST_FOLDS_AT_ONCE = 10  # Each holds a whole path.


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
    problem = with_compact_matrix(problem, plan.engine)
    lams, null = choose_lams(problem, plan, lams, num_lams, min_ratio)
    null = problem.start_from(None) if null is None else null
    with progress_bar(progress, "fold", len(splits)) as bar:
        if host := plan.on_host(problem.with_lam(1.0), null, lams):
            summary, solutions = _on_host(host, np.asarray(data.weights), splits, lams, bar)
        else:
            summary, solutions = _in_groups(problem, plan, null, splits, lams, bar)
    plan.warn_if_unconverged(solutions)
    return summary


def _require_weight(fold: int, least_weight: HostOrDevice) -> None:
    message = f"folds: fold {fold} leaves no weight to train on or to test on"
    checks.Rule(message, least_weight, lambda weight: weight > 0).enforce()


def _on_host(
    host: HostSolve, weights: np.ndarray, splits: _Splits, lams: HostOrDevice, bar: Bar | None
) -> tuple[CrossValidation, Solution]:
    """All the folds in one call of the native engine, which shares the cores among them."""
    parts = np.stack(splits, axis=1) * weights
    totals = parts.sum(axis=2, keepdims=True)
    for fold, least_weight in enumerate(totals.min(axis=0)):
        _require_weight(fold, least_weight)
    parts /= totals
    listener = None if bar is None else lambda count, _: bar.show(count // len(lams))
    scores, solutions = host.score_folds(parts, totals[..., 0].T, listener)
    with np.errstate(invalid="ignore"):
        return from_host(_summary(np, np.asarray(lams), scores, solutions.status)), solutions


def _in_groups(
    problem: Problem, plan: Plan, x0: PyTree, splits: _Splits, lams: HostOrDevice, bar: Bar | None
) -> tuple[CrossValidation, Solution]:
    """The folds of a group are one batch. All groups are as large, so that they compile once."""
    most = 1 if bar is not None or platform.batches_in_turn() else _MOST_FOLDS_AT_ONCE
    num_groups = -(-len(splits) // most)
    size, results = -(-len(splits) // num_groups), []
    for first in range(0, len(splits), size):
        folds = range(first, min(first + size, len(splits)))
        padded = [splits[min(fold, folds[-1])] for fold in range(first, first + size)]
        scores, fits, least_weights = _score_folds(problem, plan, x0, lams, *np.stack(padded, 1))
        if checks.is_concrete(least_weights):
            for fold, least_weight in zip(folds, checks.on_host(least_weights), strict=False):
                _require_weight(fold, least_weight)
        results.append((scores, fits))
        if bar is not None:
            bar.show(folds.stop)
    return _summarise(lams, results, _Count(len(splits)))


class _Count(Node):
    def __init__(self, folds: int) -> None:
        self.folds = folds


@compiled
def _score_folds(
    problem: Problem,
    plan: Plan,
    x0: PyTree,
    lams: HostOrDevice,
    train: HostOrDevice,
    test: HostOrDevice,
) -> tuple[Array, Solution, Array]:
    score = functools.partial(_score_fold, problem, plan, x0, lams)
    if len(train) == 1:  # A batch of one would be traced twice.
        return jax.tree.map(lambda leaf: leaf[None], score(train[0], test[0]))
    return jax.vmap(score)(train, test)


def _score_fold(
    problem: Problem,
    plan: Plan,
    x0: PyTree,
    lams: HostOrDevice,
    train: HostOrDevice,
    test: HostOrDevice,
) -> tuple[Array, Solution, Array]:
    loss = problem.loss
    assert isinstance(loss, Loss)
    data = loss.prepared_data
    parts = [data.reweighted(jnp.asarray(counts, data.weights.dtype)) for counts in (train, test)]
    fitted, held_out = (replace(loss, prepared_data=part) for part in parts)
    solutions = follow(Problem(fitted, problem.penalty), plan, x0, jnp.asarray(lams))
    least_weight = jnp.minimum(*(part.total_weight for part in parts))
    return lax.map(held_out, solutions.x), replace(solutions, x=None), least_weight


@compiled
def _summarise(
    lams: HostOrDevice, results: list[tuple[Array, Solution]], count: _Count
) -> tuple[CrossValidation, Solution]:
    scores, solutions = jax.tree.map(
        lambda *groups: jnp.concatenate(groups)[: count.folds], *results
    )
    return _summary(jnp, jnp.asarray(lams), scores, solutions.status), solutions


def _summary(xp: ModuleType, lams: PyTree, scores: PyTree, status: Array) -> CrossValidation:
    """With the array library `xp`."""
    mean = scores.mean(axis=0)
    error = scores.std(axis=0) / max(len(scores) - 1, 1) ** 0.5
    best = xp.argmin(xp.where(xp.isnan(mean), xp.inf, mean))
    one_se = xp.max(xp.where(mean <= mean[best] + error[best], lams, 0))
    return CrossValidation(lams, scores, mean, error, lams[best], one_se, status)
