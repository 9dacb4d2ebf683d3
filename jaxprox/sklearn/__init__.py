"""scikit-learn estimators. They need the extra `sklearn`."""

from jaxprox._src.support.extras import require as _require

_require("sklearn", "sklearn")

from jaxprox.sklearn._base import ConvergenceWarning as ConvergenceWarning  # noqa: E402
from jaxprox.sklearn._classifiers import (  # noqa: E402
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
)
from jaxprox.sklearn._cox import CoxNet  # noqa: E402
from jaxprox.sklearn._glm import (  # noqa: E402
    GeneralizedLinearRegressor,
    GeneralizedLinearRegressorCV,
)
from jaxprox.sklearn._quantile import QuantileRegressor  # noqa: E402
from jaxprox.sklearn._regressors import (  # noqa: E402
    ElasticNet,
    ElasticNetCV,
    GroupLasso,
    Lasso,
    LassoCV,
    MultiTaskLasso,
)

__all__ = [
    "CoxNet",
    "ElasticNet",
    "ElasticNetCV",
    "GeneralizedLinearRegressor",
    "GeneralizedLinearRegressorCV",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "MultiTaskLasso",
    "QuantileRegressor",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
]
