"""The loss of the proportional hazards model.

References:
    Cox, "Regression models and life-tables", Journal of the Royal Statistical Society B 34 (1972).
    Therneau and Grambsch, "Modeling Survival Data: Extending the Cox Model" (2000).
"""

from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxprox._src.data.data import Data
from jaxprox._src.data.inputs import as_column
from jaxprox._src.data.risk_sets import RiskSets
from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.partial_likelihood import PartialLikelihood
from jaxprox._src.matrices.convert import MatrixLike, check_matrix
from jaxprox._src.support import platform
from jaxprox._src.support.checks import Rule
from jaxprox._src.support.misreads import as_labels
from jaxprox._src.support.naming import public
from jaxprox._src.support.types import HostOrDevice

Ties = Literal["efron", "breslow"]


@public
class Cox(Loss):
    """The negative log partial likelihood of the log hazard ratios `A @ x`, over the total weight.

    It has no intercept, since the baseline hazard absorbs any constant.

    Args:
        A: The data, as for `Loss`.
        time: When each row's event happened, or when it was censored.
        event: 1 or True for an event, and 0 or False for a censored row.
        start: When each row came under observation. It is at risk for `start < t <= time`.
        strata: One label a row. Each stratum has its own baseline hazard.
        ties: `"efron"` or `"breslow"`, the approximation for events at the same time.
        sample_weight: Nonnegative weights, as in R's `survival`. A row with weight zero is absent.
        offset: One number a row, which is added to its log hazard ratio.

    Example:
        >>> loss = jp.Cox([[1.0], [0.0], [1.0]], time=[1, 2, 3], event=[True, True, False])
        >>> print(jnp.exp(jp.minimize(loss).x).round(4))
        [0.7071]
    """

    always_finite = couples_rows = ignores_constants = True

    def __init__(
        self,
        A: MatrixLike,
        time: ArrayLike,
        event: ArrayLike,
        *,
        start: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        ties: Ties = "efron",
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        if not isinstance(ties, str) or ties not in get_args(Ties):
            raise ValueError(f"ties must be one of {list(get_args(Ties))}, not {ties!r}")
        num_rows = check_matrix(A).shape[0]
        by_row = time, event, start, strata  # As given: they are read on the host.
        event = as_column("event", as_labels(event), num_rows)
        for rule in _event_rules(event):
            rule.enforce()
        self.ties = ties
        self.risk_sets = RiskSets(num_rows, time, start, strata)
        with platform.beside(by_row):
            super().__init__(A, event, sample_weight=sample_weight, offset=offset)
        if sample_weight is not None:
            weights = as_column("sample_weight", sample_weight, num_rows)
            message = "event must hold at least one event whose sample_weight is not zero"
            Rule(
                message, event.astype(bool) & weights.astype(bool), lambda counts: counts.any()
            ).enforce()

    def row_loss(self, prediction: Array, target: Array) -> Array:
        raise TypeError("Cox has no loss for one row, since each event's depends on all at risk")

    def as_coupled_loss(self, data: Data) -> PartialLikelihood:
        return PartialLikelihood(data, self.risk_sets, self.is_efron)

    @property
    def is_efron(self) -> bool:
        return self.ties == "efron"

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield from self.risk_sets.input_rules()
        yield from _event_rules(self.prepared_data.targets)

    def __repr__(self) -> str:
        rows, columns = self.prepared_data.matrix.shape
        return f"{type(self).__name__}({rows} x {columns}, ties={self.ties!r})"


def _event_rules(event: HostOrDevice) -> Iterator[Rule]:
    flags = event.astype(np.float32)
    yield Rule("event must hold 0 and 1, or booleans", flags, lambda e: (e == 0) | (e == 1))
    yield Rule("event must hold at least one event", flags, lambda e: (e == 1).any())
