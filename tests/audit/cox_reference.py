"""`Reference` for the partial likelihood, term by term."""

import numpy as np
from scipy.special import softmax

from tests.audit.cases import survival_arguments
from tests.audit.reference import Reference
from tests.models.cases import cox_terms


class CoxReference(Reference):
    """Each case has as many terms as rows, and the spare ones have no weight."""

    def __init__(self, cell, cases):
        # A constant column changes nothing, but a huge step along it would round the loss to zero.
        super().__init__(cell, [c._replace(A=c.A * (np.ptp(c.A, axis=0) > 0)) for c in cases])
        rows = cell.shape[0]
        self.term_weights, self.members = np.zeros(self.b.shape), np.ones((len(cases), rows, rows))
        self.events, self.gains = self.weights * (self.b > 0), []
        for number, case in enumerate(cases):
            weights, options = case.row_weights.astype(float), survival_arguments(cell, case.b)
            for k, (weight, row) in enumerate(cox_terms(**options, sample_weight=weights)):
                self.term_weights[number, k], self.members[number, k] = weight / weights.sum(), row
            time, start = options["time"], options.get("start", np.zeros(rows))
            at_risk = (start < time[:, None]) & (time[:, None] <= time) & (weights > 0)
            at_risk &= (strata := options.get("strata", np.ones(rows)))[:, None] == strata
            own, other = np.nonzero(at_risk & (self.events[number] > 0)[:, None])
            self.gains.append((np.eye(rows)[own] - np.eye(rows)[other])[:, weights > 0])
        with np.errstate(divide="ignore"):
            self.members = np.log(self.members)

    def _loss(self, z):
        logs = np.logaddexp.reduce(z.mT + self.members, axis=2)
        return (self.term_weights * logs - self.events * z[..., 0]).sum(1)

    def _slopes(self, z):
        expected = self.term_weights[:, None] @ softmax(z.mT + self.members, axis=2)
        return expected.mT - self.events[..., None]

    def _curvature_roots(self, z):
        expected = np.maximum(self._slopes(z)[..., 0] + self.events, 0)
        return np.sqrt(expected / np.where(self.weights > 0, self.weights, 1))[..., None, None]

    def _hessian_root(self, z):
        chances = softmax(z.mT + self.members, axis=2)
        deviations = self.A[:, None] - (chances @ self.A)[:, :, None]
        roots = np.sqrt(self.term_weights[..., None] * chances)[..., None]
        return (roots * deviations).reshape(len(z), -1, self.A.shape[2])

    def _gains(self, case, F):
        return self.gains[case] @ F
