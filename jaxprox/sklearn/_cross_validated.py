"""Choosing `alpha` and `l1_ratio` on held-out rows."""

from collections.abc import Iterable, Iterator
from dataclasses import field
from typing import ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import BaseCrossValidator, check_cv
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

import jaxprox as jp
from jaxprox._src.entry.folds import row_numbers
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support import checks
from jaxprox.sklearn._base import Design, LinearEstimator, Metadata, with_arguments
from jaxprox.sklearn._guards import one_thread_at_a_time
from jaxprox.sklearn._rows import Rows

Splitter: TypeAlias = int | BaseCrossValidator | Iterable[tuple[ArrayLike, ArrayLike]] | None
_Folds: TypeAlias = list[tuple[np.ndarray, np.ndarray]]


def _as_vector(name: str, values: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(checks.as_array(name, values))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a number or a nonempty list, but has shape {array.shape}")
    return array


@with_arguments
class CrossValidated(LinearEstimator):
    """An estimator that chooses its own `alpha` and, if it has a list of them, its `l1_ratio`."""

    alphas: int | ArrayLike = field(default=100, kw_only=False)
    eps: float = 1e-3
    cv: Splitter = None

    # It is the splitter that requests `groups`, if it has a use for them.
    __metadata_request__fit: ClassVar = {"groups": False}

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        **params: object,
    ) -> Self:
        """Chooses `alpha`, and fits all rows with it.

        Args:
            groups: One label a row, for a `cv` such as `GroupKFold`.
            offset: A known part of the linear predictor, in held-out rows too.
            params: Whatever else `cv` requests. They need scikit-learn's metadata routing.
        """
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
    def _folds(self, rows: Rows, metadata: Metadata) -> _Folds:
        """Row numbers, since masks and negative indices would count the loss's padding."""
        if isinstance(self.cv, Iterable) and self._splitter() is None:
            pairs = self.cv
        else:
            splitter = check_cv(self.cv, rows.y, classifier=is_classifier(self))
            pairs = splitter.split(rows.X, rows.y, **metadata)
        folds = row_numbers("cv", pairs, len(rows.y))
        for number, parts in enumerate(folds):
            if not all(rows.weights[part].any() for part in parts):
                raise ValueError(f"cv: fold {number} leaves no weight to train on or to test on")
        return folds

    def _grid(self, design: Design, l1_ratio: float) -> np.ndarray:
        """The alphas to try, in descending order."""
        if np.ndim(self.alphas):
            alphas = _as_vector("alphas", self.alphas)
            checks.nonnegative("alphas", alphas).enforce()
            return checks.as_floats("alphas", np.sort(alphas)[::-1])
        checks.fraction("eps", checks.as_scalar("eps", self.eps)).enforce()
        powers = np.linspace(0, 1, checks.as_count("alphas", self.alphas))
        largest = np.asarray(jp.lambda_max(design.loss, self._penalty(design, 1.0, l1_ratio)))
        if largest == np.inf:
            raise ValueError(
                f"alphas must list the values to try, since with l1_ratio={l1_ratio:g} "
                "no alpha makes every coefficient zero"
            )
        return largest * (float(self.eps) ** powers).astype(largest.dtype)

    def _designs(self, design: Design, folds: _Folds) -> Iterator[tuple[Design, _Folds]]:
        """Folds share one matrix, unless each must standardise by its own training rows."""
        if not self.standardize:
            yield design, folds
            return
        for train, test in folds:
            counts = np.bincount(train, minlength=len(design.rows.y))
            yield self._design(design.kind, design.rows, counts), [(train, test)]

    def _held_out(
        self, design: Design, folds: _Folds, ratio: float, grid: np.ndarray
    ) -> np.ndarray:
        penalty, steps = self._penalty(design, 1.0, ratio), self._max_steps()
        result = jp.cross_validate(
            design.loss, penalty, grid, folds=folds, tol=self.tol, max_steps=steps
        )
        return np.asarray(result.scores).T

    def _strength(self, design: Design, metadata: Metadata) -> tuple[float, float]:
        ratios = _as_vector("l1_ratio", getattr(self, "l1_ratio", 1.0)).astype(float).tolist()
        grids = np.array([self._grid(design, ratio) for ratio in ratios])
        losses = np.dstack(
            [
                [self._held_out(*part, *tried) for tried in zip(ratios, grids, strict=True)]
                for part in self._designs(design, self._folds(design.rows, metadata))
            ]
        )
        means = losses.mean(axis=2)
        row, column = np.unravel_index(
            np.where(np.isnan(means), np.inf, means).argmin(), means.shape
        )
        self.alpha_ = float(grids[row, column])
        self.alphas_ = grids if len(ratios) > 1 and not np.ndim(self.alphas) else grids[0]
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = ratios[row]
        self._keep_losses(losses if len(ratios) > 1 else losses[0])
        return self.alpha_, ratios[row]
