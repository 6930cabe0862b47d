"""Ridge regression, cross-validated in closed form by leaving out one unit at a time.

The rows' sizes a add up to 1, and give each column z a mean of 0 and a variance of 1. The slopes b
minimise

    sum a (y - intercept - z'b)^2 + penalty * |b|^2.

With the singular value decomposition sqrt(a) z = U S V', the hat matrix is H = B D B', where
B = [sqrt(a), U] and D is diagonal, with 1 and then s^2 / (s^2 + penalty). If r holds the residuals
of a unit's rows, times sqrt(a), then those of a fit without that unit are (I - H_unit)^-1 r.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icformula.utils.arrays import Floats, Ints

PENALTIES = np.logspace(-4, 3, 22)


@dataclass(frozen=True)
class RidgeFit:
    penalty: float
    intercepts: Floats  # of each outcome
    coefficients: Floats  # outcomes by columns, in the columns' own units
    r2: float  # 1 less the variance of the cross-validated errors, as a share of the outcomes'
    slope: float  # of the outcomes on their fitted values. The penalty raises it above 1
    unshrunk_r2: float  # the cross-validated R² of the predictions times that slope


class Ridge:
    """Rows with the same `unit` are left out together. `shares` are their parts of a subject.

    A unit may stand for `counts` identical ones, of which one is left out.
    """

    def __init__(self, x: Floats, unit: Ints, shares: Floats, counts: Floats | None) -> None:
        self._x, self._unit = x, unit
        self._counts = np.ones(len(x)) if counts is None else counts
        sizes = shares * self._counts / (shares @ self._counts)
        self._root, means = np.sqrt(sizes)[:, None], sizes @ x
        sd = np.sqrt(sizes @ (x - means) ** 2)
        self._sd = np.where(sd > 1e-10 * np.abs(means), sd, np.inf)  # a constant gets no slope
        u, self._s, self._vt = np.linalg.svd(self._root * (x - means) / self._sd, False)
        self._basis = np.hstack([self._root, u])
        order, n_rows = np.argsort(unit, kind="stable"), np.bincount(unit)[unit]
        self._by_length = [order[n_rows[order] == n].reshape(-1, n) for n in np.unique(n_rows)]

    def fit(self, y: Floats, weights: Floats) -> RidgeFit:
        """`y` has a column for each outcome. All but the slopes is for the weighted population."""
        weights = weights / weights.sum()

        def covariance(one: Floats, other: Floats) -> float:
            return float(np.sum(weights @ ((one - weights @ one) * (other - weights @ other))))

        centred = y - weights @ y
        errors = [self._errors(centred, penalty) for penalty in PENALTIES]
        best = np.argmin([covariance(error, error) for error in errors])
        penalty, along = float(PENALTIES[best]), self._basis[:, 1:].T @ (self._root * centred)
        coefficients = (along.T * self._s / (self._s**2 + penalty)) @ self._vt / self._sd

        fitted, of_mean = self._x @ coefficients.T, self._errors(centred, np.inf)
        slope = max(covariance(y, fitted), 0) / (covariance(fitted, fitted) or 1)
        unshrunk, total = of_mean - slope * (of_mean - errors[best]), covariance(of_mean, of_mean)
        r2, unshrunk_r2 = (
            (total - covariance(e, e)) / (total or 1) for e in (errors[best], unshrunk)
        )
        return RidgeFit(penalty, weights @ (y - fitted), coefficients, r2, slope, unshrunk_r2)

    def leverage(self, penalty: float, n_units: int) -> Floats:
        """How far the slopes move each unit's mean prediction, if its outcomes all rise by 1."""
        totals = np.zeros((n_units, self._basis.shape[1]))
        np.add.at(totals, self._unit, self._root * self._basis)
        return totals[:, 1:] ** 2 @ self._shrinkage(penalty)[1:] / np.maximum(totals[:, 0], 1e-300)

    def _shrinkage(self, penalty: float) -> Floats:
        """The diagonal of D."""
        return np.append(1, self._s**2 / (self._s**2 + penalty))

    def _errors(self, y: Floats, penalty: float) -> Floats:
        """Each row's residuals from the fit without its unit."""
        half = self._basis * np.sqrt(self._shrinkage(penalty))  # H is this times its transpose
        residuals = self._root * y - half @ (half.T @ (self._root * y))
        half /= np.sqrt(self._counts)[:, None]
        for rows in self._by_length:  # units by their rows
            c, r = half[rows], residuals[rows]
            ct = c.transpose(0, 2, 1)
            if rows.shape[1] <= half.shape[1]:
                residuals[rows] = _solve_from_identity(c @ ct, r)
            else:  # the same by Woodbury's identity, with a smaller matrix
                residuals[rows] = r + c @ _solve_from_identity(ct @ c, ct @ r)
        return residuals / self._root


def _solve_from_identity(matrices: Floats, values: Floats) -> Floats:
    """(I - M)^-1 v. The margin keeps it finite for a unit that is the whole sample."""
    return np.linalg.solve((1 + 1e-12) * np.eye(matrices.shape[-1]) - matrices, values)
