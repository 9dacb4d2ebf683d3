"""Follows a path on each fold and scores it, in either engine. Folds are sample weights."""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src.engines.host import HostSolve
from jaxprox._src.entry.folds import Splits
from jaxprox._src.entry.path import follow
from jaxprox._src.entry.plan import Plan
from jaxprox._src.loop.solution import Solution
from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.deviance import deviances, may_have_outliers
from jaxprox._src.losses.outliers import Bulk, held_out_constants
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.support import checks, platform
from jaxprox._src.support.node import Node, replace
from jaxprox._src.support.progress import Bar
from jaxprox._src.support.types import HostOrDevice, PyTree

_MOST_FOLDS_AT_ONCE = 10  # Each holds a whole path.


class Scores(NamedTuple):
    """One row a fold, and one column a `lam`. They are in NumPy unless they are traced.

    Attributes:
        held_out: The deviance of the rows to test on.
        weights: The total weight of those rows.
        fits: The solutions, without `x`. Their value is the deviance of the rows to train on.
        constants: What `settled` adds to a fold's scores, as far as the path up to there shows.
            Without them, the scores of different paths can be compared.
    """

    held_out: PyTree
    weights: PyTree
    fits: Solution
    constants: PyTree = None

    def settled(self) -> "Scores":
        if self.constants is None:
            return self
        return Scores(self.held_out + self.constants[:, -1:], self.weights, self.fits)

    def average(self, by_fold: PyTree) -> PyTree:
        return (self.weights / self.weights.sum(axis=0, keepdims=True) * by_fold).sum(axis=0)

    @property
    def mean(self) -> PyTree:
        return self.average(self.held_out)

    def columns(self, chosen: slice | np.ndarray) -> "Scores":
        return jax.tree.map(lambda leaf: leaf[:, chosen], self)


def joined(parts: list[Scores], axis: int) -> Scores:
    """For scores in NumPy."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *parts)


class FoldPaths:
    """Each call of `score` goes on from the fits that the one before ended with."""

    def __init__(self, plan: Plan, splits: Splits, x0: PyTree, bar: Bar | None = None) -> None:
        self._plan, self._splits, self._x0, self._bar = plan, splits, x0, bar
        self._ends: PyTree = None
        self._length = 0
        self._least: PyTree = np.inf

    def score(self, problem: Problem, lams: HostOrDevice) -> Scores:
        scores, loss = self._follow(problem, lams), problem.loss
        assert isinstance(loss, Loss)
        if not may_have_outliers(loss):
            return scores
        data, held_out = loss.prepared_data, scores.held_out
        given = data.targets, data.offset, data.weights, loss.delta, _as_batch(self._splits)
        if all(map(checks.is_concrete, jax.tree.leaves((held_out, given)))):
            with np.errstate(all="ignore"):
                found = _constants(np, held_out, self._least, *jax.tree.map(checks.on_host, given))
        else:
            found = _traced_constants(held_out, self._least, *given)
        constants, self._least = found
        return scores._replace(constants=constants)

    def _follow(self, problem: Problem, lams: HostOrDevice) -> Scores:
        assert isinstance(problem.loss, Loss)
        if host := self._plan.on_host(problem.with_lam(1.0), self._x0, lams):
            return self._on_host(host, np.asarray(problem.loss.prepared_data.weights), len(lams))
        # A last value that is repeated costs next to nothing, and a new length a compilation.
        count, self._length = len(lams), max(len(lams), self._length)
        if count < self._length:
            lams = np.pad(lams, (0, self._length - count), "edge")
        scores = self._in_groups(problem, lams)
        if not all(map(checks.is_concrete, jax.tree.leaves(scores))):
            return scores
        return jax.tree.map(checks.on_host, scores).columns(slice(count))

    def _on_host(self, host: HostSolve, weights: np.ndarray, count: int) -> Scores:
        """All the folds in one call of the native engine, which shares the cores among them."""
        parts, bar = np.stack(self._splits, axis=1) * weights, self._bar
        totals = parts.sum(axis=2, keepdims=True)
        for fold, least_weight in enumerate(totals.min(axis=0)):
            _require_weight(fold, least_weight)
        parts /= totals
        listener = None if bar is None else lambda done, _: bar.show(done // count)
        held_out, fits = host.score_folds(parts, totals[..., 0].T, self._ends, listener)
        self._ends = fits.x
        return Scores(held_out, np.broadcast_to(totals[1], held_out.shape), replace(fits, x=None))

    def _in_groups(self, problem: Problem, lams: HostOrDevice) -> Scores:
        """The folds of a group are one batch. All groups are as large, and so compile once."""
        splits, bar = self._splits, self._bar
        most = 1 if bar is not None or platform.is_one_cpu() else _MOST_FOLDS_AT_ONCE
        num_groups = -(-len(splits) // most)
        size, results = -(-len(splits) // num_groups), []
        if self._ends is None:
            self._ends = [_repeated(problem, self._x0, _Count(size))] * num_groups
        for group, first in enumerate(range(0, len(splits), size)):
            folds = range(first, min(first + size, len(splits)))
            padded = [splits[min(fold, folds[-1])] for fold in range(first, first + size)]
            scores, self._ends[group], least_weights = _score_folds(
                problem, self._plan, lams, self._ends[group], *_as_batch(padded)
            )
            if checks.is_concrete(least_weights):
                for fold, least_weight in zip(folds, checks.on_host(least_weights), strict=False):
                    _require_weight(fold, least_weight)
            results.append(scores)
            if bar is not None:
                bar.show(folds.stop)
        return _stacked(results, _Count(len(splits)))


def _constants(
    xp: ModuleType,
    held_out: PyTree,
    least: PyTree,
    targets: PyTree,
    offset: PyTree,
    weights: PyTree,
    delta: PyTree,
    counts: PyTree,
) -> tuple[PyTree, PyTree]:
    """Those of `Scores`, and each fold's least score so far."""
    least = xp.fmin(least, xp.where(xp.isnan(held_out), xp.inf, held_out).min(1, keepdims=True))
    targets = xp.asarray(targets if offset is None else targets - offset)[None]
    train, test = counts.astype(weights.dtype) * weights[None, None]
    known = targets, train, delta
    bulk = Bulk.of(xp, *(known if xp is np else lax.stop_gradient(known)))
    test = test / test.sum(axis=1, keepdims=True)
    constants = held_out_constants(xp, bulk, targets, test, delta, least)
    return xp.broadcast_to(constants.astype(held_out.dtype), held_out.shape), least


@compiled
def _traced_constants(*arguments: PyTree) -> tuple[Array, Array]:
    return _constants(jnp, *arguments)


def _require_weight(fold: int, least_weight: HostOrDevice) -> None:
    message = f"folds: fold {fold} leaves no weight to train on or to test on"
    checks.Rule(message, least_weight, lambda weight: weight > 0).enforce()


def _as_batch(splits: Splits) -> HostOrDevice:
    return (np if checks.is_concrete(splits[0][0]) else jnp).asarray(splits).swapaxes(0, 1)


class _Count(Node):
    def __init__(self, folds: int) -> None:
        self.folds = folds


@functools.partial(compiled, keep_unused=True)
def _repeated(problem: Problem, x0: PyTree, count: _Count) -> PyTree:
    start = lax.stop_gradient(problem.objective(like=x0).as_variable("x0", x0))
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count.folds,)), start)


@compiled
def _stacked(groups: list[Scores], count: _Count) -> Scores:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[: count.folds], *groups)


@compiled
def _score_folds(
    problem: Problem,
    plan: Plan,
    lams: HostOrDevice,
    starts: PyTree,
    train: HostOrDevice,
    test: HostOrDevice,
) -> tuple[Scores, PyTree, Array]:
    score = functools.partial(_score_fold, problem, plan, jnp.asarray(lams))
    if len(train) == 1:  # A batch of one would be traced twice.
        alone = jax.tree.map(lambda leaf: leaf[0], (starts, train, test))
        return jax.tree.map(lambda leaf: leaf[None], score(*alone))
    return jax.vmap(score)(starts, train, test)


def _score_fold(
    problem: Problem, plan: Plan, lams: Array, x0: PyTree, *counts: HostOrDevice
) -> tuple[Scores, PyTree, Array]:
    """The scores, the last fit, and the lesser weight of the two parts."""
    loss = problem.loss
    assert isinstance(loss, Loss)
    data = loss.prepared_data
    train, test = (data.reweighted(jnp.asarray(part, data.weights.dtype)) for part in counts)
    fits = follow(Problem(replace(loss, prepared_data=train), problem.penalty), plan, x0, lams)
    trained, held_out = lax.map(deviances(loss, train, test, x0), fits.x).T
    last = lax.stop_gradient(jax.tree.map(lambda leaf: leaf[-1], fits.x))
    weights = jnp.full_like(held_out, test.total_weight)
    scores = Scores(held_out, weights, replace(fits, x=None, dual=None, value=trained))
    return scores, last, jnp.minimum(train.total_weight, test.total_weight)
