"""The problems of the batch benchmarks, and a check of their answers in plain NumPy."""

from typing import TypeAlias

import numpy as np
import scipy.sparse
from scipy.special import expit, xlogy

Matrix: TypeAlias = np.ndarray | scipy.sparse.sparray

NUM_LAMS = 32
PATCH_LAM = 0.15 / 64  # The usual 1.2 / 8 for patches of unit length, on a mean over 64 pixels.


def lams_for(A: Matrix, b: np.ndarray) -> np.ndarray:
    """From the logistic loss's `lambda_max` down to a hundredth of it."""
    return abs(A.T @ b).max() / (2 * len(b)) * np.geomspace(1, 0.01, NUM_LAMS)


def wide_unscaled() -> tuple[np.ndarray, np.ndarray]:
    """Like mass spectra: 100 x 10,000, nonnegative, correlated, and of scales from 1 to 150."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(100, 8))
    A = factors @ rng.normal(size=(8, 10_000)) + 0.3 * rng.normal(size=(100, 10_000))
    A = np.maximum(A + 3 * rng.normal(size=10_000), 0) * np.exp(rng.uniform(0, 5, 10_000))
    return A.round(), np.sign(factors[:, 0] + 3 * rng.normal(size=100))


def sparse_words() -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """2,000 x 20,000 with 200,000 nonzeros, whose columns are as unequal as the uses of words."""
    rng = np.random.default_rng(0)
    places = rng.integers(2000, size=200_000), (20_000 * rng.random(200_000) ** 3).astype(int)
    A = scipy.sparse.csr_array((np.ones(200_000), places), shape=(2000, 20_000))
    scores = A[:, 20:200] @ rng.normal(size=180) + rng.normal(size=2000)
    return A, np.where(scores > np.median(scores), 1.0, -1.0)


def patches(learned: bool) -> tuple[np.ndarray, np.ndarray]:
    """256 atoms as columns, and 1,000 patches of a photograph as rows, all centred and unit.

    The atoms are other patches of it, or are `learned` from those.
    """
    from sklearn.datasets import load_sample_image
    from sklearn.decomposition import MiniBatchDictionaryLearning
    from sklearn.feature_extraction.image import extract_patches_2d

    image = load_sample_image("china.jpg").mean(axis=2)
    rows = extract_patches_2d(image, (8, 8), max_patches=5000, random_state=0).reshape(-1, 64)
    rows = rows[rows.std(axis=1) > 1]
    rows = rows - rows.mean(axis=1, keepdims=True)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    atoms = rows[1000:1256]
    if learned:
        learner = MiniBatchDictionaryLearning(256, alpha=64 * PATCH_LAM, max_iter=3, random_state=0)
        atoms = learner.fit(rows[1000:]).components_
    return np.ascontiguousarray(atoms.T), rows[:1000]


def relative_gaps(
    A: Matrix,
    b: np.ndarray,
    lams: np.ndarray,
    xs: np.ndarray,
    logistic: bool,
    weights: np.ndarray | float = 1.0,
) -> np.ndarray:
    """For each row of `xs`, the duality gap over the objective, which bounds its error."""
    xs = np.asarray(xs, np.float64)
    z = (A @ xs.T).T
    weights = np.broadcast_to(weights, z.shape)
    weights = weights / weights.sum(axis=1, keepdims=True)
    slopes = -b * expit(-b * z) if logistic else z - b
    largest = abs(A.T @ (weights * slopes).T).max(axis=0)
    slopes = slopes / np.maximum(largest / lams, 1)[:, None]
    if logistic:
        miss = -b * slopes
        losses, conjugates = np.logaddexp(0, -b * z), xlogy(miss, miss) + xlogy(1 - miss, 1 - miss)
    else:
        losses, conjugates = (z - b) ** 2 / 2, slopes * (slopes / 2 + b)
    values = (weights * losses).sum(axis=1) + lams * abs(xs).sum(axis=1)
    return 1 + (weights * conjugates).sum(axis=1) / values


def correlated_columns(
    rng: np.random.Generator, rows: int, columns: int, correlation: float = 0.5
) -> np.ndarray:
    """Standard normal columns, each with this correlation to its neighbour."""
    A = rng.normal(size=(columns, rows))
    for j in range(1, columns):
        A[j] = correlation * A[j - 1] + (1 - correlation**2) ** 0.5 * A[j]
    return A.T


def planted(A: np.ndarray, count: int, share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Noisy targets of sparse codes; for each, this share of its `lambda_max`; and the codes."""
    rng, (rows, columns) = np.random.default_rng(1), A.shape
    codes = rng.normal(size=(count, columns)) * (rng.random((count, columns)) < 8 / columns)
    b = codes @ A.T + 0.5 * rng.normal(size=(count, rows))
    return b, share * abs(b @ A).max(axis=1) / rows, codes


def lasso_errors(A: np.ndarray, b: np.ndarray, lams: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """For each row of `xs`, its relative excess over the objective of scikit-learn's LARS."""
    from sklearn.linear_model import LassoLars

    A, b, lams, xs = (np.asarray(array, np.float64) for array in (A, b, lams, xs))
    exact = [
        LassoLars(lam, fit_intercept=False).fit(A, y).coef_ for y, lam in zip(b, lams, strict=True)
    ]

    def values(xs: np.ndarray) -> np.ndarray:
        return ((xs @ A.T - b) ** 2).mean(axis=1) / 2 + lams * abs(xs).sum(axis=1)

    return values(xs) / values(np.array(exact)) - 1
