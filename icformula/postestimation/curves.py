"""A fitted model as a function of covariates and time, with delta-method intervals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from icformula.arrays import Floats, Mask
from icformula.engine.basis import Basis
from icformula.engine.families import Transformation
from icformula.engine.outcomes import DAY_ZERO
from icformula.engine.solution import Covariates
from icformula.errors import ArgumentError
from icformula.inference.reliability import is_doubtful
from icformula.inference.wald import log_interval
from icformula.storage.stored_fit import StoredFit

Kind = Literal["survival", "risk", "cumulative_hazard", "hazard"]
WITHHELD = "is withheld, since it rests on too few subjects. See the fit's notes."


class Piece(NamedTuple):
    """A quantity for one stratum's rows, by time, with its gradient in factored form."""

    rows: Mask
    increments: slice  # where the stratum's are among the parameters
    centred: Floats
    value: Floats
    by_predictor: Floats  # times `centred`, the gradient by the coefficients
    by_baseline: list[tuple[Floats, Floats]]  # the sum of factor * design: that by the increments


@dataclass(frozen=True)
class Curves:
    family: Transformation
    basis: Basis
    coefficients: Floats
    increments: Floats  # strata by basis
    covariance: Floats  # of the coefficients and then the increments
    center: Floats
    offset_center: float
    first_entry: Floats  # of each stratum
    horizon: Floats  # each stratum's last observed time
    doubt: Floats  # parameters by directions in which the fit may be far off
    at_risk: Floats  # each stratum's sum of relative risks, at its start
    is_conditional: bool = False  # `first_entry` is a later time that the user chose

    @classmethod
    def saved(cls, stored: StoredFit, estimator: str | None) -> Curves:
        """Of the named estimator, or else the best."""
        estimator = stored.estimator(estimator)
        baseline = stored.tree["baseline"].dataset.sel(estimator=estimator)
        return cls(
            stored.family,
            stored.basis,
            stored.estimates["estimate"].sel(estimator=estimator).values,
            baseline["increments"].values,
            baseline["joint_cov"].values,
            baseline["center"].values,
            float(baseline.attrs["offset_center"]),
            baseline["first_entry"].values,
            baseline["horizon"].values,
            baseline["doubt"].values,
            baseline["at_risk"].values,
        )

    @property
    def se(self) -> Floats:
        """The standard errors of the coefficients, including those that the summary withholds."""
        return np.sqrt(np.diag(self.covariance)[: len(self.coefficients)])

    def since(self, time: Any, covariates: Covariates) -> Curves:
        """The curves of those who are event-free at `time`. None changes nothing."""
        if time is None:
            return self
        if np.ndim(time) != 0:
            raise ArgumentError(f"since is one time, not {time!r}. Call once for each.")
        (start,) = self.checked_times(time, covariates)
        if np.all(start == self.first_entry[covariates.stratum]):
            return self
        return replace(self, first_entry=np.maximum(self.first_entry, start), is_conditional=True)

    def span(self, covariates: Covariates) -> tuple[float, float]:
        """The times at which the data say something about all these rows."""
        strata = covariates.stratum
        return float(self.first_entry[strata].max()), float(self.horizon[strata].min())

    def checked_times(self, times: Any, covariates: Covariates) -> Floats:
        try:
            values = np.atleast_1d(np.asarray(times))
            casting: Any = "unsafe" if values.dtype == object else "same_kind"
            values = values.astype(float, casting=casting)
        except (TypeError, ValueError):
            raise ArgumentError(f"Times must be numbers, not {times!r}.") from None
        if values.ndim != 1 or len(values) == 0:
            raise ArgumentError("Give one time, or a flat list of times.")
        start, end = self.span(covariates)
        if self.is_conditional and values.min() < start:
            raise ArgumentError(
                f"The time {values.min():g} is before since={start:g}. Times are on the model's "
                "own scale, and are not counted from since."
            )
        if (outside := ~((values >= start) & (values <= end))).any():
            whose = "these strata's" if len(self.horizon) > 1 else "the"
            raise ArgumentError(
                f"The time {values[outside][0]:g} is outside {whose} support, {start:.10g} to "
                f"{end:.10g}, and the baseline is not extrapolated. Ask for times within it."
            )
        return values

    def design(self, times: Floats, slope: bool = False) -> Floats:
        """The basis, or its slope, continued by a straight line from 0 to the support's start."""
        start = self.basis.knots[0]
        early, inside = (times < start) & (start > DAY_ZERO), np.maximum(times, start)
        if not slope:
            share = np.where(early, times / (start or 1), 1.0)
            return self.basis.cumulative(inside) * share[:, None]
        slopes = self.basis.slope(inside) / (self.basis.span or 1)
        slopes[early] = self.basis.cumulative(inside[early]) / (start or 1)
        return slopes

    def design_at_entry(self, entry: Floats) -> Floats:
        """An event on day 0 comes after an entry at 0."""
        return self.design(entry) * (entry > 0)[:, None]

    def linear(self, matrix: Floats, offset: Floats | None, z: float) -> Floats:
        """Estimate, lower and upper limit of each row of `matrix` times the coefficients."""
        terms = slice(len(self.coefficients))
        value = matrix @ self.coefficients + (0 if offset is None else offset)
        se = np.sqrt(np.maximum(np.sum(matrix @ self.covariance[terms, terms] * matrix, axis=1), 0))
        margin = np.where(is_doubtful(matrix @ self.doubt[terms], se), np.nan, z * se)
        return np.array([value, value - margin, value + margin])

    def relative_risk(self, covariates: Covariates) -> Floats:
        """exp(x'beta) as a column, capped so that its fourth power in a variance is finite."""
        offset = 0 if covariates.offset is None else covariates.offset - self.offset_center
        predictor = (covariates.matrix - self.center) @ self.coefficients + offset
        return np.exp(np.clip(predictor, -100, 100))[:, None]

    def pieces(self, covariates: Covariates, times: Floats, hazard: bool) -> Iterator[Piece]:
        """For each stratum, the hazard, or else the load whose link is the cumulative hazard.

        With risk = exp(x'beta), g the slope of the link G, and e the stratum's first entry,

            hazard = risk Lambda'(t) g(risk Lambda(t)),
            load   = risk (Lambda(t) - Lambda(e)) g(risk Lambda(e)).

        In the logarithmic family, G(load) = G(risk Lambda(t)) - G(risk Lambda(e)). Both lines have
        the form risk * part * g(risk * earlier), so one computation serves for both.
        """
        relative_risk, cumulative = self.relative_risk(covariates), self.design(times)
        for stratum in np.unique(covariates.stratum):
            rows, increments = covariates.stratum == stratum, self.increments[stratum]
            if hazard:
                part, earlier = self.design(times, slope=True), cumulative
            else:
                earlier = self.design_at_entry(np.full(len(times), self.first_entry[stratum]))
                part = np.maximum(cumulative - earlier, 0)
            risk = relative_risk[rows]
            damping = self.family.link_slope(risk * (earlier @ increments))
            value = risk * (part @ increments) * damping
            first = len(self.coefficients) + stratum * self.basis.size
            yield Piece(
                rows,
                slice(first, first + self.basis.size),
                covariates.matrix[rows] - self.center,
                value,
                value * damping,
                [(risk * damping, part), (-self.family.r * value * damping * risk, earlier)],
            )

    def band(self, covariates: Covariates, times: Floats, kind: str, z: float) -> Floats:
        """Estimate, lower and upper limit, each rows by times."""
        ends = np.empty((3, len(covariates.rows), len(times)))
        relative_risk = self.relative_risk(covariates)
        for piece in self.pieces(covariates, times, hazard=kind == "hazard"):
            se, stratum = self._se(piece), covariates.stratum[piece.rows][0]
            value, lower, upper = log_interval(piece.value, se, z)
            if kind == "hazard":
                upper[upper == 0] = np.nan
            else:
                # Before the first events, the estimate and its variance are both near 0. Seeing no
                # event still leaves room for -log(alpha / 2) expected ones.
                unseen = -log_ndtr(-z) * relative_risk[piece.rows] / self.at_risk[stratum]
                if self.is_conditional:  # by now many more may be at risk
                    unseen = unseen * (value <= se)
                upper = np.maximum(upper, unseen * (times > self.first_entry[stratum]))
            withheld = is_doubtful(self._shifts(piece), se)
            ends[:, piece.rows] = [value, *np.where(withheld, np.nan, [lower, upper])]
        # A stratum without cases has an estimate of 0, but nothing to give it an upper limit.
        ends[2, self.increments[covariates.stratum].sum(axis=1) == 0] = np.nan
        if kind == "hazard":
            return ends
        ends = self.family.link(ends)
        if kind == "survival":
            return np.exp(-ends[[0, 2, 1]])
        return -np.expm1(-ends) if kind == "risk" else ends

    def _shifts(self, piece: Piece) -> Floats:
        """How far the quantity moves in each doubtful direction: rows by times by directions."""
        by_terms = piece.centred @ self.doubt[: len(self.coefficients)]
        shifts = piece.by_predictor[:, :, None] * by_terms[:, None, :]
        for factor, design in piece.by_baseline:
            shifts += factor[:, :, None] * (design @ self.doubt[piece.increments])
        return shifts

    def _se(self, piece: Piece) -> Floats:
        terms, own = slice(len(self.coefficients)), piece.increments
        x, slope = piece.centred, piece.by_predictor
        variance = slope**2 * np.sum(x @ self.covariance[terms, terms] * x, axis=1)[:, None]
        for factor, design in piece.by_baseline:
            variance += 2 * slope * factor * (x @ self.covariance[terms, own] @ design.T)
            for other_factor, other in piece.by_baseline:
                spread = np.sum(design @ self.covariance[own, own] * other, axis=1)
                variance += factor * other_factor * spread
        return np.sqrt(np.maximum(variance, 0))
