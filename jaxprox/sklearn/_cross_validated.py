"""Choosing `alpha` and `l1_ratio` on held-out rows."""

import warnings
from collections.abc import Iterable
from dataclasses import field
from typing import ClassVar, NamedTuple, Never, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import BaseCrossValidator, GroupKFold, StratifiedGroupKFold, check_cv
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

import jaxprox as jp
from jaxprox._src.engines.choice import choose_engine, with_compact_matrix
from jaxprox._src.entry.cross_validation import advice_on_ends
from jaxprox._src.entry.fold_paths import FoldPaths, Scores, joined
from jaxprox._src.entry.folds import Splits, as_counts, row_numbers
from jaxprox._src.entry.grid import best_place, extended
from jaxprox._src.entry.path import Names, choose_lams
from jaxprox._src.entry.plan import Plan
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.problem.problem import Problem
from jaxprox._src.support import checks
from jaxprox._src.support.types import HostOrDevice
from jaxprox.sklearn._base import Design, LinearEstimator, Metadata, with_arguments
from jaxprox.sklearn._guards import one_thread_at_a_time
from jaxprox.sklearn._rows import Rows

Splitter: TypeAlias = int | BaseCrossValidator | Iterable[tuple[ArrayLike, ArrayLike]] | None

_FIRST_EPS = 1e-3
_NAMES = Names("alpha", "alphas", "alphas", "eps", "alphas must list the values to try")


class _Search(NamedTuple):
    """The outcome for one `l1_ratio`."""

    plan: Plan
    alphas: np.ndarray
    scores: Scores

    def padded(self, length: int) -> Self:
        """Repeats the last alpha, to match a grid that went on for longer."""
        places = np.arange(length).clip(max=len(self.alphas) - 1)
        return self._replace(alphas=self.alphas[places], scores=self.scores.columns(places))


def _as_vector(name: str, values: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(checks.as_array(name, values))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a number or a nonempty list, but has shape {array.shape}")
    return array


@with_arguments
class CrossValidated(LinearEstimator):
    """An estimator that chooses its own `alpha` and, if it has a list of them, its `l1_ratio`."""

    alphas: int | ArrayLike = field(default=100, kw_only=False)
    eps: float | None = None
    cv: Splitter = None

    # It is the splitter that requests `groups`, if it has a use for them.
    __metadata_request__fit: ClassVar = {"groups": False}

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *unnamed: Never,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        **params: object,
    ) -> Self:
        """Chooses `alpha`, and fits all rows with it.

        Args:
            groups: One label a row. A number of folds keeps each group whole, and a splitter
                is given them.
            offset: A known part of the linear predictor, in held-out rows too.
            params: Whatever else `cv` requests. They need scikit-learn's metadata routing.
        """
        if unnamed:  # glum's fourth argument is the offset, and a splitter's is the groups.
            raise TypeError("fit takes offset and groups only by name: write offset= or groups=")
        metadata = params if groups is None else {"groups": groups, **params}
        if get_config()["enable_metadata_routing"]:
            splitter = get_routing_for_object(self._splitter())
            for name, value in {"sample_weight": sample_weight, "offset": offset}.items():
                if value is not None and splitter.consumes("split", [name]):
                    metadata = {name: value, **metadata}
            metadata = process_routing(self, "fit", **metadata)["splitter"]["split"]
        elif params:
            raise TypeError(
                f"fit got the unexpected arguments {sorted(params)}: to pass them to cv, "
                "call sklearn.set_config(enable_metadata_routing=True)"
            )
        return self._fit(X, y, sample_weight, offset, metadata)

    def get_metadata_routing(self) -> MetadataRouter:
        """Tells scikit-learn that `fit` passes on what `cv` requests."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=self._splitter(), method_mapping=mapping)

    def _keep_losses(self, losses: np.ndarray) -> None:
        """Stores the held-out losses, whose axes are a list of ratios, the alphas and the folds."""
        raise NotImplementedError

    def _splitter(self) -> Splitter:
        """`cv`, if it can request anything. `check_cv` would use up a generator of folds."""
        return self.cv if hasattr(self.cv, "split") else None

    @one_thread_at_a_time()
    def _folds(self, rows: Rows, metadata: Metadata) -> Splits:
        """Row numbers, since masks and negative indices would count the loss's padding."""
        if isinstance(self.cv, Iterable) and self._splitter() is None:
            if metadata:
                raise ValueError(
                    "groups needs cv to be a number or a splitter, not the folds themselves"
                )
            pairs = self.cv
        else:
            splitter = check_cv(self.cv, rows.y, classifier=is_classifier(self))
            if metadata and self._splitter() is None:
                by_group = StratifiedGroupKFold if is_classifier(self) else GroupKFold
                splitter = by_group(splitter.get_n_splits())
            pairs = splitter.split(rows.X, rows.y, **metadata)
        folds = row_numbers("cv", pairs, len(rows.y))
        for number, parts in enumerate(folds):
            if not all(rows.weights[part].any() for part in parts):
                raise ValueError(f"cv: fold {number} leaves no weight to train on or to test on")
        return folds

    def _search(self, design: Design, folds: Splits, l1_ratio: float) -> _Search:
        """Scores the alphas, in descending order."""
        problem = self._problem(design, l1_ratio)
        plan = Plan(problem, None, self.tol, self._max_steps(), "residual")
        listed = np.sort(_as_vector("alphas", self.alphas))[::-1] if np.ndim(self.alphas) else None
        eps = _FIRST_EPS if self.eps is None else self.eps
        alphas = np.asarray(choose_lams(problem, plan, listed, self.alphas, eps, _NAMES)[0])  # type: ignore[arg-type]
        splits = as_counts(folds, design.loss.prepared_data)
        # Folds share one matrix, unless each must standardise by its own training rows.
        parts = [[split] for split in splits] if self.standardize else [splits]
        paths = [FoldPaths(plan, part, None) for part in parts]

        def problem_of(part: Splits) -> Problem:
            if not self.standardize:
                return problem
            counts = part[0][0][: len(design.rows.y)]
            return self._problem(self._design(design.kind, design.rows, counts), l1_ratio)

        def score(alphas: HostOrDevice) -> Scores:
            each = zip(paths, parts, strict=True)
            scores = joined([path.score(problem_of(part), alphas) for path, part in each], axis=0)
            return scores._replace(weights=np.ones_like(scores.weights))  # As in scikit-learn.

        if listed is None and self.eps is None:
            return _Search(plan, *extended(problem, alphas, score))
        return _Search(plan, alphas, score(alphas))

    def _problem(self, design: Design, l1_ratio: float) -> Problem:
        problem = Problem(design.loss, self._penalty(design, 1.0, l1_ratio))
        return with_compact_matrix(problem, choose_engine(problem, jp.NewtonSR1()))

    def _strength(self, design: Design, metadata: Metadata) -> tuple[float, float]:
        ratios = _as_vector("l1_ratio", getattr(self, "l1_ratio", 1.0)).astype(float).tolist()
        folds = self._folds(design.rows, metadata)
        searches = [self._search(design, folds, ratio) for ratio in ratios]
        length = max(len(search.alphas) for search in searches)
        plans, grids, scores = zip(*(search.padded(length) for search in searches), strict=True)
        means = np.array([part.mean for part in scores])
        row, column = np.unravel_index(best_place(np, means), means.shape)
        plans[row].warn_if_unconverged(joined([search.scores for search in searches], 1).fits)
        is_listed = np.ndim(self.alphas) > 0
        if is_listed or self.eps is not None:
            chosen = self._problem(design, ratios[row]), plans[row], grids[row], means[row]
            if advice := advice_on_ends(*chosen, not is_listed, _NAMES):
                warnings.warn(advice, UserWarning, stacklevel=6)
        self.alpha_ = float(grids[row][column])
        self.alphas_ = np.array(grids) if len(ratios) > 1 and not is_listed else grids[0]
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = ratios[row]
        losses = np.array([part.held_out.T for part in scores])
        self._keep_losses(losses if len(ratios) > 1 else losses[0])
        return self.alpha_, ratios[row]
