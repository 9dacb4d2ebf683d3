"""Cross-validation over `lam`, with folds as sample weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src import checks
from jaxprox._src.compilation import compiled
from jaxprox._src.losses.base import Loss
from jaxprox._src.methods.base import Method
from jaxprox._src.minimize import Plan, warn_if_unconverged
from jaxprox._src.path import choose_lams, follow
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem import Problem
from jaxprox._src.progress import progress_bar
from jaxprox._src.solution import Solution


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


def cross_validate(
    loss: Loss,
    penalty: Penalty,
    lams: Any = None,
    *,
    folds: Any = 5,
    seed: int = 0,
    num_lams: int = 100,
    min_ratio: float = 0.01,
    method: Method | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    stop: str = "residual",
    progress: bool = False,
) -> CrossValidation:
    """Scores a `path` on held-out rows. All folds share one compilation and one copy of the data.

    Args:
        loss: A built-in loss, which is also the score.
        folds: The number of random folds; or one fold label a row; or a list of
            `(train, test)` row indices, as scikit-learn's splitters give.
        seed: Chooses the random folds.

    The other arguments are those of `path`.
    """
    if not isinstance(loss, Loss):
        raise TypeError("cross_validate needs a built-in loss, whose rows it can weight")
    problem = Problem(loss, penalty)
    plan = Plan(problem, method, tol, max_steps, stop)
    splits = _splits(folds, seed, loss._num_rows, loss._matrix.shape[0])
    lams, null = choose_lams(problem, lams, num_lams, min_ratio)
    results = []
    with progress_bar(progress, "fold", len(splits)) as bar:
        for number, (train, test) in enumerate(splits):
            *result, least_weight = _score_fold(problem, plan, null, lams, train, test)
            message = f"folds: fold {number} leaves no weight to train on or to test on"
            checks.Rule(message, least_weight, lambda weight: weight > 0).enforce()
            results.append(result)
            if bar is not None:
                bar.show(number + 1)
    summary, solutions = _summarise(lams, results)
    warn_if_unconverged(solutions, plan)
    return summary


def _splits(folds: Any, seed: int, num_rows: int, padded_rows: int) -> list[tuple[Any, Any]]:
    """For each fold, how often each row is trained on and tested on."""
    rows = np.arange(num_rows)
    if np.isscalar(folds):
        count = checks.as_count("folds", folds, least=2)
        if count > num_rows:
            raise ValueError(f"folds is {count}, but A has only {num_rows} rows")
        folds = np.random.default_rng(seed).permutation(num_rows) % count
    folds = folds if hasattr(folds, "shape") else list(folds)
    if not (len(folds) and isinstance(folds, list) and isinstance(folds[0], (tuple, list))):
        labels = np.asarray(folds)
        if labels.shape != (num_rows,):
            raise ValueError(f"folds has shape {labels.shape}, but A has {num_rows} rows")
        folds = [(labels != name, labels == name) for name in np.unique(labels)]

    def counts(chosen: Any) -> np.ndarray:
        try:
            return np.bincount(rows[np.asarray(chosen)], minlength=padded_rows).astype(np.float32)
        except IndexError as error:
            raise ValueError(f"folds does not index the rows of A: {error}") from None

    return [(counts(train), counts(test)) for train, test in folds]


@compiled
def _score_fold(
    problem: Problem, plan: Plan, x0: Any, lams: Array, train: Array, test: Array
) -> tuple[Array, Solution, Array]:
    whole: Any = problem.loss
    weights = [whole._weights * counts.astype(whole._weights.dtype) for counts in (train, test)]
    fitted, held_out = (whole._reweighted(part / part.sum()) for part in weights)
    solutions = follow(problem._replace(loss=fitted), plan, x0, lams)
    least_weight = jnp.minimum(*map(jnp.sum, weights))
    return lax.map(held_out, solutions.x), solutions._replace(x=None), least_weight


@compiled
def _summarise(lams: Array, results: list[Any]) -> tuple[CrossValidation, Solution]:
    scores, solutions = jax.tree.map(lambda *folds: jnp.stack(folds), *results)
    mean = scores.mean(axis=0)
    error = scores.std(axis=0) / max(len(scores) - 1, 1) ** 0.5
    best = jnp.nanargmin(mean)
    one_se = jnp.max(jnp.where(mean <= mean[best] + error[best], lams, 0))
    return CrossValidation(
        lams, scores, mean, error, lams[best], one_se, solutions.status
    ), solutions
