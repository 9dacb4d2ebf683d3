"""scikit-learn estimators. They need the extra `sklearn`."""

from jaxprox._src.support.extras import require as _require

_require("sklearn", "sklearn")

from jaxprox.sklearn._classifiers import (  # noqa: E402
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
)
from jaxprox.sklearn._regressors import ElasticNet, GroupLasso, Lasso, LassoCV  # noqa: E402

__all__ = [
    "ElasticNet",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
]
