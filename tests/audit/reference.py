"""The optimum of a batch of cases, in NumPy and SciPy alone.

It follows the central path of an interior-point method, with Newton steps by a QR factorisation
and exact line searches. Values are compared in extended precision.
"""

import numpy as np
import scipy.optimize
from scipy.special import expit, softmax

from tests.audit.cases import POWER, THETA

_RANK_ULPS = 4


class Reference:
    """`loss(A x) + sum(strengths * norms of groups of D x) + sum(ridges * x ** 2) / 2`.

    Every array has one entry a case along its first axis.
    """

    def __init__(self, cell, cases):
        A, self.b, weights, lam, ratio, factors, delta = (
            np.array(field, float) for field in list(zip(*cases, strict=True))[:-1]
        )
        self.loss, self.k, n = cell.loss, cell.outputs, cell.shape[1]
        self.num_columns = n
        self.A = np.pad(A, [(0, 0), (0, 0), (0, int(cell.intercept))], constant_values=1)
        self.weights, self.delta = weights / weights.sum(1, keepdims=True), delta[:, None]
        lam, ratio = lam[:, None], ratio[:, None]

        entries, columns = np.eye(n * self.k, self.A.shape[2] * self.k), np.arange(n).repeat(self.k)
        each, ridges = np.arange(n * self.k), 0 * factors[:, columns]
        if cell.penalty == "ElasticNet":
            parts = [(entries, each, lam * ratio * factors[:, columns])]
            ridges = lam * (1 - ratio) * factors[:, columns]
        elif cell.penalty == "SparseGroupLasso":
            parts = [(entries, each, lam * (1 - ratio) + ridges)]
            parts += [(entries, columns // 2, lam * ratio * factors[:, ::2])]
        elif cell.penalty == "TotalVariation1D":
            parts = [(entries[self.k :] - entries[: -self.k], each[: -self.k], lam + ridges)]
        else:
            parts = [(entries, 0 * each, lam * (cell.penalty == "L2Norm"))]
            ridges += lam * (cell.penalty == "SquaredL2")
        self.ridges = ridges @ entries
        self.D = np.vstack([part[0] for part in parts])
        self.groups = scipy.linalg.block_diag(*(np.eye(p[1].max() + 1)[p[1]] for p in parts))
        self.strengths = np.hstack([p[2][:, : p[1].max() + 1] for p in parts])

    def predict(self, x):
        return self.A.astype(x.dtype) @ x.reshape(len(x), -1, self.k)

    def value(self, x):
        x = x.astype(np.longdouble)
        norms = np.sqrt((x @ self.D.T) ** 2 @ self.groups)
        penalty = (self.strengths * norms).sum(1) + (self.ridges * x**2).sum(1) / 2
        return self._loss(self.predict(x)) + penalty

    def _loss(self, z):
        b, r, p = self.b, abs(z[..., 0] - self.b), POWER
        if self.loss == "Multinomial":
            leads = z - np.take_along_axis(z, b.astype(int)[..., None], 2)
            rows = np.logaddexp.reduce(leads, axis=2)
        else:
            rows = {
                "LeastSquares": lambda: r**2 / 2,
                "Huber": lambda: r**2 / 2 - np.maximum(r - self.delta, 0) ** 2 / 2,
                "Logistic": lambda: np.logaddexp(0, -b * z[..., 0]),
                "Poisson": lambda: np.exp(z[..., 0]) - b * z[..., 0],
                "Gamma": lambda: b * np.exp(-z[..., 0]) + z[..., 0],
                "Tweedie": lambda: np.tensordot([1 / (2 - p), 1 / (p - 1)], self._tweedie(z), 1)[
                    ..., 0
                ],
                "NegativeBinomial": lambda: (
                    THETA * np.logaddexp(np.log(THETA), z[..., 0])
                    + b * np.logaddexp(np.log(THETA) - z[..., 0], 0)
                ),
            }[self.loss]()
        return np.where(self.weights > 0, self.weights * rows, 0).sum(1)

    def _tweedie(self, z):
        """The sizes of the two terms' slopes."""
        exponents = np.minimum([(2 - POWER) * z, (1 - POWER) * z], 300)
        return np.exp(exponents[0]), self.b[..., None] * np.exp(exponents[1])

    def _slopes(self, z):
        b = self.b[..., None]
        if self.loss == "Multinomial":
            own = b == np.arange(self.k)
            others = np.where(own, 0, softmax(z, axis=2))
            slopes = others - own * others.sum(2, keepdims=True)
        elif self.loss == "Logistic":
            slopes = -b * expit(-b * z)
        elif self.loss == "Poisson":
            slopes = np.exp(np.minimum(z, 300)) - b
        elif self.loss == "Gamma":
            slopes = 1 - b * np.exp(np.minimum(-z, 300))
        elif self.loss == "Tweedie":
            slopes = np.subtract(*self._tweedie(z))
        elif self.loss == "NegativeBinomial":
            slopes = THETA * expit(z - np.log(THETA)) - b * expit(np.log(THETA) - z)
        else:
            limit = self.delta[..., None] if self.loss == "Huber" else np.inf
            slopes = np.clip(z - b, -limit, limit)
        return self.weights[..., None] * slopes

    def _curvature_roots(self, z):
        """For each row, a matrix whose square is its Hessian."""
        if self.loss == "Multinomial":
            p = softmax(z, axis=2)
            return np.sqrt(p)[..., None] * (np.eye(self.k) - p[:, :, None, :])
        if self.loss == "Huber":  # A little curvature beyond the kink keeps the steps finite.
            r = abs(z - self.b[..., None]) / self.delta[..., None]
            return np.sqrt(np.where(r <= 1, 1, 1e-3 / r))[..., None]
        if self.loss == "Logistic":
            return np.sqrt(expit(z) * expit(-z))[..., None]
        if self.loss == "Gamma":
            return np.sqrt(self.b[..., None] * np.exp(np.minimum(-z, 300)))[..., None]
        if self.loss == "Tweedie":
            return np.sqrt(np.tensordot([2 - POWER, POWER - 1], self._tweedie(z), 1))[..., None]
        if self.loss == "NegativeBinomial":
            chances = expit(z - np.log(THETA)) * expit(np.log(THETA) - z)
            return np.sqrt((self.b[..., None] + THETA) * chances)[..., None]
        return np.exp(np.minimum(z, 300) / 2 * (self.loss == "Poisson"))[..., None]

    def _hessian_root(self, z):
        roots = np.sqrt(self.weights)[..., None, None] * self._curvature_roots(z)
        return np.einsum("cirk,cij->cirjk", roots, self.A).reshape(len(z), -1, self.D.shape[1])

    def _barrier(self, u, mu):
        """The smoothed norms' gradient over `u`, and their radial over tangential curvature."""
        q = np.sqrt(mu**2 + self.strengths**2 * (u**2 @ self.groups))
        return self.strengths**2 / (mu + q) @ self.groups.T, mu / q @ self.groups.T

    def _newton_direction(self, x, mu):
        z, u = self.predict(x), x @ self.D.T
        stiffness, radial = self._barrier(u, mu)
        gradient = (self.A.mT @ self._slopes(z)).reshape(x.shape)
        gradient += stiffness * u @ self.D + self.ridges * x
        of_loss = self._hessian_root(z)
        unit = u / np.sqrt(u**2 @ self.groups @ self.groups.T + 1e-300)
        along = unit[:, :, None] * (self.groups @ self.groups.T) * unit[:, None, :] @ self.D
        of_norms = np.sqrt(stiffness)[..., None] * (self.D - (1 - radial**0.5)[..., None] * along)
        stacked, eye = np.concatenate([of_loss, of_norms], axis=1), np.eye(x.shape[1])
        lengths = np.sqrt((stacked**2).sum(1) + self.ridges + 1e-200)
        damping = (np.sqrt(self.ridges) / lengths + 1e-13)[:, None] * eye
        R = np.linalg.qr(np.concatenate([stacked / lengths[:, None], damping], axis=1), "r")
        halfway = np.linalg.solve(R.mT, (gradient / lengths)[..., None])
        return -np.linalg.solve(R, halfway)[..., 0] / lengths

    def _line_search(self, x, d, mu):
        z, dz, u, du = self.predict(x), self.predict(d), x @ self.D.T, d @ self.D.T
        low, high = np.full((len(x), 1), -100.0), np.full((len(x), 1), 6.0)
        for _ in range(40):
            middle = (low + high) / 2
            t = np.exp(middle)
            slope = (self._slopes(z + t[..., None] * dz) * dz).sum((1, 2))
            slope += (self._barrier(u + t * du, mu)[0] * (u + t * du) * du).sum(1)
            falls = (slope + (self.ridges * (x + t * d) * d).sum(1) < 0)[:, None]
            low, high = np.where(falls, middle, low), np.where(falls, high, middle)
        return np.nan_to_num(np.exp(low) * d)

    def minimum(self):
        """The lowest value met. Since a point has it, it is never below the true minimum."""
        x = np.zeros(self.ridges.shape)
        lowest, mu = self.value(x), np.inf
        with np.errstate(all="ignore"):
            for share in np.geomspace(0.1, 1e-11, 80).tolist() + [1e-11] * 20:
                mu = np.clip(share * abs(lowest).astype(float)[:, None], 1e-100, mu)
                x = x + self._line_search(x, self._newton_direction(x, mu), mu)
                lowest = np.fmin(lowest, self.value(x))
        return lowest

    def free_predictions(self, case):
        """Columns that span the predictions which cost nothing, on the rows that have weight."""
        charged = self.D[self.groups @ self.strengths[case] > 0]
        charged = np.vstack([charged, np.eye(charged.shape[1])[self.ridges[case] > 0]])
        free = ~charged.any(axis=0)
        basis = np.eye(len(free))[:, free]
        if (~free).any():
            rest = scipy.linalg.null_space(charged[:, ~free])
            basis = np.hstack([basis, np.eye(len(free))[:, ~free] @ rest])
        return np.kron(self.A[case, self.weights[case] > 0], np.eye(self.k)) @ basis

    def redundant_column(self, case, x, eps):
        """A free column that the other free ones repeat to rounding, as the loss sees them at `x`.

        None if they have full numerical rank.
        """
        charges = (self.groups @ self.strengths[case]) @ abs(self.D) + self.ridges[case]
        free = np.flatnonzero(charges[:: self.k] == 0)
        roots = np.linalg.norm(self._curvature_roots(self.predict(x))[case], axis=(1, 2))
        F = (np.sqrt(self.weights[case]) * roots)[:, None] * self.A[case][:, free]
        if len(free) < 2 or not F.any(axis=0).all():
            return None
        _, singular_values, directions = np.linalg.svd(F / np.linalg.norm(F, axis=0))
        shares = abs(directions[-1]) * (free < self.num_columns)
        return free[shares.argmax()] if singular_values[-1] <= _RANK_ULPS * eps else None

    def _gains(self, case, F):
        """Linear forms in the columns `F`, none of which may be negative if the loss only falls."""
        b = self.b[case, self.weights[case] > 0]
        if self.loss == "Multinomial" and F.size:
            F = F.reshape(len(b), self.k, -1)
            return (F[np.arange(len(b)), b.astype(int)][:, None] - F).reshape(-1, F.shape[2])
        if not F.size:
            return F
        return b[:, None] * F if self.loss == "Logistic" else np.vstack([-F, F[b > 0]])

    def has_minimum(self, case):
        """False if a linear program finds a free direction in which the loss only falls.

        None if its direction is right only to the program's tolerance.
        """
        F = self.free_predictions(case)
        gains = self._gains(case, F[:, F.any(axis=0)])
        gains = gains[:, gains.any(axis=0)]
        if self.loss in ("LeastSquares", "Huber", "Gamma") or not gains.size:
            return True
        gains = gains / [np.median(abs(column[column != 0])) for column in gains.T]
        gains = gains[gains.any(axis=1)]
        basis, sizes, _ = np.linalg.svd(gains / abs(gains).max(axis=1, keepdims=True), False)
        basis, sizes = basis[:, sizes > 1e-14 * sizes[0]], sizes[sizes > 1e-14 * sizes[0]]

        def best_direction(slack):
            slacks = np.full(len(basis), slack)
            return scipy.optimize.linprog(-basis.sum(0), -basis, slacks, bounds=(-1, 1))

        # Nearly parallel columns leave an error in the basis, which can hide a direction.
        lenient = best_direction(1e-15 * sizes[0] / sizes[-1])
        if lenient.success and lenient.fun > -0.1:
            return True
        program = best_direction(0)
        if program.success and program.fun > -1e-3:
            return None
        return False if program.success and min(basis @ program.x) > -1e-13 else None
