"""Makes the default grid of a cross-validation go on until it holds the best `lam`."""

import math
from collections.abc import Callable
from types import ModuleType

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src.entry.column_scales import Scales, column_scales
from jaxprox._src.entry.fold_paths import Scores, joined
from jaxprox._src.loop.solution import Status
from jaxprox._src.losses.base import Loss
from jaxprox._src.problem.problem import Problem
from jaxprox._src.support import checks
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.types import HostOrDevice, PyTree

Scorer = Callable[[HostOrDevice], Scores]

_STRIDE = 3.0  # The grid grows by this factor at a time, since small values can be slow to solve.
_TRACED_STRIDE, _TRACED_PASSES = 100.0, 5
_MEMORISED = 0.1  # The training rows' deviance, over the best held-out one.
_NEGLIGIBLE = 0.03  # A share of what one more coefficient gains on the training rows by chance.


def extended(problem: Problem, lams: np.ndarray, score: Scorer) -> tuple[np.ndarray, Scores]:
    """Scores `lams`, and as many more at the same spacing as it takes."""
    scores, count = score(lams), len(lams)
    if count < 2 or not lams[-1] > 0:
        return lams, scores
    scales = jax.tree.map(checks.on_host, column_scales(problem))
    step = (float(lams[-1]) / float(lams[0])) ** (1 / (count - 1))
    more = np.arange(min(math.ceil(math.log(_STRIDE, 1 / step)), count))
    with np.errstate(all="ignore"):
        while _wanted_end(np, problem, scales, lams, scores) < lams[-1]:
            further = (float(lams[0]) * step ** (len(lams) + more)).astype(lams.dtype)
            lams, scores = np.append(lams, further), joined([scores, score(further)], axis=1)
        # A fit that failed beyond the best is one that nobody asked for, and nobody needs.
        needed = max(count, best_place(np, scores.mean) + 1)
    failures = np.flatnonzero(scores.fits.status[:, needed:].any(axis=0))
    kept = slice(needed + failures[0] if failures.size else None)
    return lams[kept], scores.columns(kept)


def stretched(problem: Problem, lams: Array, score: Scorer) -> tuple[Array, Scores]:
    """`extended`, where shapes are fixed: as many values are spread wider, and scored anew."""
    scales, powers = column_scales(problem), jnp.linspace(0, 1, len(lams), dtype=lams.dtype)
    Search = tuple[Array, Array, Array, Scores]

    def attempt(search: Search) -> Search:
        stretch = search[1]
        tried = lams * stretch**powers
        scores = score(tried)
        known, known_scores = lax.stop_gradient((tried, scores))
        wanted = _wanted_end(jnp, problem, scales, known, known_scores) / known[-1]
        # Whole powers of ten do not move with the data, so the grid keeps its derivative.
        further = jnp.minimum(10 ** jnp.floor(jnp.log10(wanted)), 1 / _TRACED_STRIDE)
        return jnp.less(wanted, 1), stretch * further, tried, scores

    def next_pass(search: Search, _: None) -> tuple[Search, None]:
        return run_if(search[0], attempt, search), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(score, lams))
    first = jnp.array(True), jnp.ones((), lams.dtype), lams, blank
    return lax.scan(next_pass, first, length=_TRACED_PASSES)[0][2:]


def best_place(xp: ModuleType, mean: PyTree) -> PyTree:
    return xp.argmin(xp.where(xp.isnan(mean), xp.inf, mean))


def _wanted_end(
    xp: ModuleType, problem: Problem, scales: Scales, lams: PyTree, scores: Scores
) -> chex.Numeric:
    """The `lam` that the grid should reach, as far as these scores show. It may be infinite."""
    loss = problem.loss
    assert isinstance(loss, Loss)
    num_rows, num_columns = loss.prepared_data.num_rows, loss.prepared_data.matrix.shape[1]
    is_of_chances = loss.margin_based or loss.couples_rows
    mean, end = scores.settled().mean, lams[-1]
    best = best_place(xp, mean)
    unexplained = xp.minimum(abs(mean[best] / mean[0]), 1)

    # The score levels off once the large columns are fitted, and noise can put its least there,
    # long before a small column can enter. So the smallest gets a range like the largest's, for
    # the slopes that are left. It needs less where it enters not far below the level of noise.
    slope, spread = lams[0] * unexplained**0.5, scales.spread
    # The best `lam` marks that level, unless a concave penalty makes the score flat far above it.
    is_convex = problem.penalty.concavity_bound() is None
    near_noise = 10 * lams[best] if is_convex else 3 * slope / num_rows**0.5
    chance = xp.minimum(xp.maximum(slope * spread / 100, near_noise * spread**2), scales.ridge)
    # Once the training rows are memorised, no column has anything left to explain.
    has_rest = abs(scores.average(scores.fits.value)[-1]) > _MEMORISED * abs(mean[best])
    can_memorise = is_of_chances or 2 * num_columns > num_rows
    wanted = xp.where(has_rest | (not can_memorise), chance, xp.inf)

    # A best at the end is passed while halving `lam` gains anything to speak of.
    before = xp.maximum((lams[:-1] >= 2 * end).sum() - 1, 0)
    unit = xp.minimum(abs(mean[-1]), mean[0] - mean[-1])  # An outlier can swell the first.
    gains = mean[before] - mean[-1] > _NEGLIGIBLE / num_rows * unit
    wanted = xp.where((best == len(lams) - 1) & gains, xp.minimum(wanted, end / 2), wanted)

    # Chances that are all but certain only grow more so, and residuals end in rounding.
    exact = 1e-3 if is_of_chances else float(np.finfo(lams.dtype).eps) ** 0.75 / 100
    is_stuck = (scores.fits.status[:, -1] == int(Status.MAX_STEPS)).any() | ~xp.isfinite(mean[-1])
    return xp.where((unexplained > exact) & ~is_stuck & (wanted > 0), wanted, xp.inf)
