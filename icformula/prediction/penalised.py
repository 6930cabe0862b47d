"""The elastic net on the weighted likelihood, by Newton steps around scikit-learn's solver.

With l the weighted log-likelihood, W the sum of the weights, and b the coefficients of the
standardised markers X, it minimises what glmnet does:

    -l / W + penalty (a |b|_1 + (1 - a) |b|_2^2 / 2),    a = l1_ratio.

The markers' score Xb is an offset in the ordinary likelihood, whose solver gives the clinical
coefficients and the baselines. With g and -d the first two derivatives of l by each row's linear
predictor, a step in b is then the elastic net of Xb + g / d on X, with the weights d. The clinical
terms and the strata are regressed out of X first, since they are free to move with it.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth

from icformula.engine.likelihood import Likelihood
from icformula.engine.solution import Solution
from icformula.engine.solver import maximize
from icformula.errors import ConvergenceError, UnavailableError
from icformula.utils.arrays import Floats, Mask

# The length of a last step, in model-based standard errors: along a path, and for the final fit.
ROUGH, FINE = 0.2, 1e-3
_MOST_STEPS, _MOST_HALVINGS = 200, 20
_LARGEST_GRAM = 1000  # markers; up to so many, their cross-products make the solver quicker


class Point(NamedTuple):
    coefficients: Floats  # b
    likelihood: Likelihood  # with Xb in its offset
    parameters: Floats  # its maximum
    loglik: float


@dataclass(frozen=True)
class Penalised:
    """Rows are in the order of the clinical model's layout."""

    clinical: Solution
    markers: Floats  # by rows
    weights: Floats
    l1_ratio: float

    def start(self) -> Point:
        return self._at(np.zeros(len(self.markers)), self.clinical.parameters, FINE)

    def path(self, penalties: Floats) -> Iterator[Point]:
        """Each fit starts from the last."""
        point = self.start()
        for penalty in penalties:
            yield (point := self.solve(point, penalty, ROUGH))

    def slopes(self, point: Point) -> Floats:
        """Of l / W, by each marker's coefficient."""
        return self.markers @ self._by_predictor(point) / self.weights.sum()

    def loglik(self, point: Point, weights: Floats) -> float:
        """Under other weights, such as those of the rows that were held out."""
        with np.errstate(all="ignore"):
            at = point.likelihood.evaluate(point.parameters[:, None], weights[:, None], False)
        return float(np.nan_to_num(at.value[0], nan=-np.inf, neginf=-np.inf))

    def solve(self, point: Point, penalty: float, tolerance: float) -> Point:
        def merit(at: Point) -> float:
            b, a = at.coefficients, self.l1_ratio
            return at.loglik - self.weights.sum() * penalty * (
                a * np.abs(b).sum() + (1 - a) * b @ b / 2
            )

        for _ in range(_MOST_STEPS):
            step, length = self._newton_step(point, penalty, tolerance)
            if length == 0:
                return point
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = self._at(point.coefficients + share * step, point.parameters, tolerance)
                if merit(trial) >= merit(point) - tolerance / 10:
                    break
            else:
                break
            point = trial
            if length < tolerance:
                return point
        raise ConvergenceError(
            f"The markers' coefficients did not converge at the penalty {penalty:.3g}. Give a "
            "larger penalty=, and take logs of any skewed markers."
        )

    def _at(self, coefficients: Floats, start: Floats, tolerance: float) -> Point:
        """The best clinical coefficients and baselines, for these coefficients of the markers."""
        likelihood, used = self.clinical.likelihood, np.flatnonzero(coefficients)
        assert likelihood.offset is not None
        offset = likelihood.offset.copy()  # with several transitions, the event's rows come first
        offset[: len(self.weights)] += coefficients[used] @ self.markers[used]
        likelihood = replace(likelihood, offset=offset)
        found = maximize(
            likelihood,
            self.weights[:, None],
            start[:, None],
            tolerance=tolerance / 50,
            max_passes=100,
        )
        loglik = float(found.last.value[0]) if found.converged[0] else -np.inf
        return Point(coefficients, likelihood, found.parameters[:, 0], loglik)

    def _by_predictor(self, point: Point) -> Floats:
        return (
            self.weights * point.likelihood.predictor_score(point.parameters)[: len(self.weights)]
        )

    def _newton_step(self, point: Point, penalty: float, tolerance: float) -> tuple[Floats, float]:
        """And its length. Only markers that are in the model, or would enter it, take part."""
        weights, n_rows, total = self.weights, len(self.weights), self.weights.sum()
        g, step = self._by_predictor(point), np.zeros(len(self.markers))
        may_enter = np.abs(self.markers @ g) > total * penalty * self.l1_ratio
        if not (moving := may_enter | (point.coefficients != 0)).any():
            return step, 0.0
        d = weights * point.likelihood.predictor_information(point.parameters)[:n_rows]
        root = np.sqrt(np.maximum(d, 1e-3 * g**2 / weights + 1e-12))  # an interval's d can be 0
        x, before = self._without_clinical(moving, root), point.coefficients[moving]
        after = _elastic_net(
            x, before @ x + g / root, before, total * penalty, self.l1_ratio, tolerance**2 / 10
        )
        step[moving] = after - before
        return step, float(np.linalg.norm(step[moving] @ x))

    def _without_clinical(self, moving: Mask, root: Floats) -> Floats:
        layout, clinical = self.clinical.layout, self.clinical.likelihood.covariates[: len(root)]
        free = np.hstack([clinical, layout.stratum[:, None] == np.arange(layout.n_strata)])
        basis, x = orth(free * root[:, None]), self.markers[moving]
        x *= root
        x -= x @ basis @ basis.T
        return x


def _elastic_net(
    x: Floats, y: Floats, start: Floats, penalty: float, l1_ratio: float, gap: float
) -> Floats:
    """Minimise |y - b x|^2 / 2 plus the penalty, to within `gap`."""
    sklearn = scikit_learn()
    is_small = len(x) <= min(_LARGEST_GRAM, len(y))
    products = {"precompute": x @ x.T, "Xy": x @ y} if is_small else {"precompute": False}
    # The Newton steps check the convergence, and go on from wherever this stops.
    with warnings.catch_warnings(action="ignore", category=sklearn.exceptions.ConvergenceWarning):
        _, coefficients, _ = sklearn.linear_model.enet_path(
            x.T,
            y,
            l1_ratio=l1_ratio,
            alphas=[penalty / len(y)],
            coef_init=start.copy(),
            tol=gap / (y @ y),
            copy_X=False,
            check_input=False,
            **products,
        )
    return coefficients[:, 0]


def scikit_learn() -> Any:
    try:
        import sklearn.exceptions
        import sklearn.linear_model
    except ImportError:
        raise UnavailableError(
            'select needs scikit-learn. Install it with: pip install "icformula[select]"'
        ) from None
    return sklearn
