"""A fitted model as a function of covariates and time, with delta-method intervals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from icformula.arrays import Floats
from icformula.engine.basis import Basis
from icformula.engine.families import Transformation, link, link_slope
from icformula.engine.fitting import Covariates
from icformula.errors import ArgumentError

KINDS = ("survival", "risk", "cumulative_hazard", "hazard")


def saved_basis(tree: xr.DataTree) -> Basis:
    baseline = tree["baseline"].dataset
    return Basis(baseline["knots"].values, int(baseline.attrs["degree"]), tree.attrs["baseline"])


@dataclass(frozen=True)
class Curves:
    family: Transformation
    basis: Basis
    coefficients: Floats
    increments: Floats  # strata by basis
    covariance: Floats  # of the coefficients and then the increments
    center: Floats
    offset_center: float
    first_entry: float
    horizon: Floats  # each stratum's last observed time

    @classmethod
    def saved(cls, tree: xr.DataTree, estimator: str) -> Curves:
        baseline = tree["baseline"].to_dataset().sel(estimator=estimator)
        return cls(
            Transformation(float(tree.attrs["family_r"])),
            saved_basis(tree),
            tree["estimates"].dataset["estimate"].sel(estimator=estimator).values,
            baseline["increments"].values,
            baseline["joint_cov"].values,
            baseline["center"].values,
            float(baseline.attrs["offset_center"]),
            float(baseline.attrs["first_entry"]),
            baseline["horizon"].values,
        )

    def span(self, covariates: Covariates) -> tuple[float, float]:
        """The times at which the data say something about all these rows."""
        return self.first_entry, float(self.horizon[covariates.stratum].min())

    def checked_times(self, times: Any, covariates: Covariates) -> Floats:
        try:
            values = np.atleast_1d(np.asarray(times))
            values = values.astype(
                float, casting="same_kind" if values.dtype != object else "unsafe"
            )
        except (TypeError, ValueError):
            raise ArgumentError(
                f"Times must be numbers on the model's scale, not {times!r}."
            ) from None
        if values.ndim != 1 or len(values) == 0:
            raise ArgumentError("Give one time, or a flat list of times.")
        start, end = self.span(covariates)
        if (outside := ~((values >= start) & (values <= end))).any():
            whose = "these strata's" if len(self.horizon) > 1 else "the"
            raise ArgumentError(
                f"The time {values[outside][0]:g} is outside {whose} support, {start:g} to "
                f"{end:.10g}, and the baseline is not extrapolated. Ask for times within it."
            )
        return values

    def design(self, times: Floats, slope: bool = False) -> Floats:
        """The basis, or its slope, continued by a straight line from 0 to the support's start."""
        start = self.basis.knots[0]
        early, inside = times < start, np.maximum(times, start)
        if not slope:
            share = np.where(early, times / (start or 1), 1.0)
            return self.basis.cumulative(inside) * share[:, None]
        slopes = self.basis.slope(inside) / (self.basis.span or 1)
        slopes[early] = self.basis.cumulative(inside[early]) / (start or 1)
        return slopes

    def relative_risk(self, covariates: Covariates) -> Floats:
        offset = 0 if covariates.offset is None else covariates.offset - self.offset_center
        predictor = (covariates.matrix - self.center) @ self.coefficients + offset
        return np.exp(np.clip(predictor, -200, 200))

    def loads(self, covariates: Covariates, design: Floats) -> Floats:
        """Lambda(t) exp(x'beta), rows by times."""
        baselines = self.increments @ design.T
        return self.relative_risk(covariates)[:, None] * baselines[covariates.stratum]

    def band(self, covariates: Covariates, times: Floats, kind: str, z: float) -> list[Floats]:
        """Estimate, lower and upper limit, each rows by times."""
        cumulative = self.design(times)
        load = self.loads(covariates, cumulative)
        risk = self.relative_risk(covariates)[:, None]
        if kind == "hazard":
            slopes, damping = self.design(times, slope=True), link_slope(self.family, load)
            hazard = self.loads(covariates, slopes) * damping
            parts = [
                (risk * damping, slopes),
                (-self.family.r * hazard * damping * risk, cumulative),
            ]
            return _log_interval(hazard, self._se(covariates, hazard * damping, parts), z)
        ends = _log_interval(load, self._se(covariates, load, [(risk, cumulative)]), z)
        ends = [link(self.family, end) for end in ends]
        if kind == "survival":
            return [np.exp(-ends[k]) for k in (0, 2, 1)]
        return [-np.expm1(-end) for end in ends] if kind == "risk" else ends

    def _se(
        self, covariates: Covariates, by_predictor: Floats, by_baseline: list[tuple[Floats, Floats]]
    ) -> Floats:
        """The gradient is by_predictor * x, then the sum of factor * design over `by_baseline`."""
        n_terms, width = len(self.coefficients), self.basis.size
        variance = np.zeros_like(by_predictor)
        for stratum in np.unique(covariates.stratum):
            rows = covariates.stratum == stratum
            own = slice(n_terms + stratum * width, n_terms + (stratum + 1) * width)
            x, slope = covariates.matrix[rows] - self.center, by_predictor[rows]
            total = slope**2 * np.sum(x @ self.covariance[:n_terms, :n_terms] * x, axis=1)[:, None]
            for factor, design in by_baseline:
                total += 2 * slope * factor[rows] * (x @ self.covariance[:n_terms, own] @ design.T)
                for other_factor, other in by_baseline:
                    spread = np.sum(design @ self.covariance[own, own] * other, axis=1)
                    total += factor[rows] * other_factor[rows] * spread
            variance[rows] = total
        return np.sqrt(np.maximum(variance, 0))


def _log_interval(value: Floats, se: Floats, z: float) -> list[Floats]:
    """On the log scale. A value near 0 would have no upper limit, so there it counts as its se."""
    floored = np.maximum(value, se)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        lower, upper = value * np.exp(-z * se / value), floored * np.exp(z * se / floored)
    return [value, np.where(value > 0, lower, 0), np.where(floored > 0, upper, 0)]
