"""A fitted model as a function of covariates and time, with delta-method intervals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtr, stdtrit

from icformula.engine.basis import Basis
from icformula.engine.covariates import Covariates
from icformula.engine.families import Transformation
from icformula.engine.outcomes import DAY_ZERO
from icformula.engine.pieces import Pieces
from icformula.errors import ArgumentError
from icformula.inference.reliability import is_unsupported
from icformula.inference.wald import log_interval, rubin_df
from icformula.limits import MAX_ESTIMATES
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats, Ints
from icformula.utils.memory import has_room

Kind = Literal["survival", "risk", "cumulative_hazard", "hazard"]
_CELLS_AT_ONCE, _TIMES_AT_ONCE = 2**21, 2000
WITHHELD = "is withheld, since it rests on too few subjects. See the fit's notes."


def refuse_too_many(**sizes: int) -> None:
    """`sizes` are those of a result's dimensions, under their names."""
    total = prod(sizes.values())
    needed = 3 * total + sum(sizes.values())  # each estimate has two limits, and each axis labels
    if total > MAX_ESTIMATES:
        limit = f"the limit is {MAX_ESTIMATES:,}"
    elif not has_room(needed):
        limit = f"they take over {8e-6 * needed:,.0f} MB, which is past the memory limit"
    else:
        return
    asked = " by ".join(f"{size:,} {name}" for name, size in sizes.items() if size > 1)
    raise ArgumentError(f"{asked} make {total:,} numbers; {limit}. Ask for fewer in each call.")


def share_of_risk(early: Floats, whole: Floats) -> float:
    """The largest share of a risk that comes early, given both as cumulative hazards."""
    return float(np.max(-np.expm1(-early) / np.maximum(-np.expm1(-whole), 1e-300)))


class Slopes(NamedTuple):
    """A quantity for some rows of one stratum, by time, with its gradient."""

    rows: Ints
    parameters: Ints  # those that it depends on: the coefficients, and the stratum's increments
    value: Floats
    gradient: Floats  # rows by times by those parameters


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
    unsupported: Floats  # parameters by directions in which the fit may be far off
    at_risk: Floats  # each stratum's sum of relative risks, at its start
    between: Floats | None = None  # the part of the covariance that imputation adds
    imputations: int = 0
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
            baseline["between_cov"].values if "between_cov" in baseline else None,
            int(stored.tree.attrs.get("imputations", 0)),
        )

    @property
    def se(self) -> Floats:
        """The standard errors of the coefficients, including those that the summary withholds."""
        return np.sqrt(np.diag(self.covariance)[: len(self.coefficients)])

    def since(self, time: Any, covariates: Covariates) -> Self:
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
        if slope:
            return self.basis.continued_slope(np.maximum(times, DAY_ZERO))
        if self.basis.knots[0] == DAY_ZERO:  # the risk at time 0 includes any events on day 0
            times = np.maximum(times, DAY_ZERO)
        return self.basis.continued(times)

    def design_at_entry(self, entry: Floats) -> Floats:
        """An event on day 0 comes after an entry at 0."""
        return self.design(entry) * (entry > 0)[:, None]

    def errors(self, gradient: Floats, parameters: Ints, z: float) -> tuple[Floats, Any]:
        """Standard errors by the delta method, and what takes the place of z in a pooled fit."""

        def variance(covariance: Floats) -> Floats:
            block = covariance[np.ix_(parameters, parameters)]
            return np.maximum(np.einsum("...i,...i", gradient @ block, gradient), 0)

        total = variance(self.covariance)
        if self.between is None:
            return np.sqrt(total), z
        df = rubin_df(variance(self.between), total, self.imputations)
        return np.sqrt(total), stdtrit(df, ndtr(z))

    def linear(self, matrix: Floats, offset: Floats | None, z: float) -> Floats:
        """Estimate, lower and upper limit of each row of `matrix` times the coefficients."""
        terms = np.arange(len(self.coefficients))
        value = matrix @ self.coefficients + (0 if offset is None else offset)
        se, critical = self.errors(matrix, terms, z)
        margin = np.where(
            is_unsupported(matrix @ self.unsupported[terms], se), np.nan, critical * se
        )
        return np.array([value, value - margin, value + margin])

    def relative_risk(self, covariates: Covariates) -> Floats:
        """exp(x'beta) as a column, capped so that its fourth power in a variance is finite."""
        offset = 0 if covariates.offset is None else covariates.offset - self.offset_center
        predictor = (covariates.matrix - self.center) @ self.coefficients + offset
        return np.exp(np.clip(predictor, -100, 100))[:, None]

    def loads(self, covariates: Covariates, times: Floats) -> Floats:
        """Rows by times. `times` are shared, or are a column with one for each row."""
        increments = self.increments[covariates.spread(covariates.stratum)]
        if times.ndim == 1:
            baseline = increments @ self.design_at_entry(times).T
        else:
            design = self.design_at_entry(covariates.spread(times[:, 0]))
            baseline = np.sum(increments * design, axis=1, keepdims=True)
        if (pieces := covariates.pieces) is None:
            return baseline * self.relative_risk(covariates)
        start, stop = (
            np.sum(increments * at_end, axis=1)[:, None] for at_end in self._at_ends(pieces)
        )
        return pieces.total(
            (np.clip(baseline, start, stop) - start) * self.relative_risk(covariates)
        )

    def slopes(self, covariates: Covariates, times: Floats, hazard: bool) -> Iterator[Slopes]:
        """The hazard, or else the load whose link is the cumulative hazard, a block at a time.

        With u(t) the load, g the slope of the link G, and e the stratum's first entry,

            hazard = u'(t) g(u(t)),
            load   = (u(t) - u(e)) g(u(e)).

        In the logarithmic family, G(load) = G(u(t)) - G(u(e)). Both lines have the form
        part * g(earlier), so one computation serves for both.

        The load also takes `times` as a column, with a time of entry for each row.
        """
        n_terms, size = len(self.coefficients), self.basis.size
        shared = self.design(times)[None] if times.ndim == 1 else None
        for stratum in np.unique(covariates.stratum):
            rows, increments = (
                np.flatnonzero(covariates.stratum == stratum),
                self.increments[stratum],
            )
            parameters = np.r_[:n_terms, n_terms + stratum * size + np.arange(size)]
            at_entry = self.design_at_entry(self.first_entry[[stratum]])[None]
            cells = (
                times.shape[-1] * len(parameters) * len(covariates.matrix) // len(covariates.rows)
            )
            for block in np.array_split(
                rows, min(1 + len(rows) * cells // _CELLS_AT_ONCE, len(rows))
            ):
                in_block = covariates.on(covariates.rows[block])
                cumulative = shared
                if cumulative is None:
                    cumulative = self.design_at_entry(in_block.spread(times[block, 0]))[:, None]
                if hazard:
                    design, earlier = (
                        self._slope_by_piece(in_block, times),
                        self._by_piece(in_block, cumulative),
                    )
                else:
                    earlier = self._by_piece(in_block, at_entry)
                    design = np.maximum(self._by_piece(in_block, cumulative) - earlier, 0)
                part, by_part = self._load(in_block, design, increments)
                before, by_before = self._load(in_block, earlier, increments)
                damping = self.family.link_slope(before)
                value = part * damping
                gradient = damping[..., None] * (
                    by_part - self.family.r * value[..., None] * by_before
                )
                yield Slopes(block, parameters, value, gradient)

    def leaving(self, covariates: Covariates, times: Floats) -> Iterator[Slopes]:
        """Loads whose links add up to the cumulative hazard of any outcome, at each row's time."""
        return self.slopes(covariates, times[:, None], False)

    def _at_ends(self, pieces: Pieces) -> list[Floats]:
        last = self.basis.knots[-1]
        return [self.design_at_entry(np.minimum(end, last)) for end in (pieces.start, pieces.stop)]

    def _by_piece(self, covariates: Covariates, design: Floats) -> Floats:
        """The part of the basis that falls in each piece: pieces by times by functions."""
        if covariates.pieces is None:
            return design
        start, stop = (at_end[:, None] for at_end in self._at_ends(covariates.pieces))
        return np.minimum(design, stop) - np.minimum(design, start)  # since each function rises

    def _slope_by_piece(self, covariates: Covariates, times: Floats) -> Floats:
        if (pieces := covariates.pieces) is None:
            return self.design(times, slope=True)[None]
        holds = (np.maximum(times, DAY_ZERO) > pieces.start[:, None]) & (
            times <= pieces.stop[:, None]
        )
        return holds[..., None] * self.design(times * (1 - 1e-12), slope=True)

    def _load(
        self, covariates: Covariates, design: Floats, increments: Floats
    ) -> tuple[Floats, Floats]:
        """The sum over each row's pieces of exp(x'beta) design'increments, and its gradient."""
        by_increments = self.relative_risk(covariates)[:, :, None] * design
        value = by_increments @ increments
        by_terms = value[:, :, None] * (covariates.matrix - self.center)[:, None, :]
        gradient = np.concatenate([by_terms, by_increments], axis=2)
        if covariates.pieces is None:
            return value, gradient
        return covariates.pieces.total(value), covariates.pieces.total(gradient)

    def band(self, covariates: Covariates, times: Floats, kind: str, z: float) -> Floats:
        """Estimate, lower and upper limit, each rows by times."""
        ends = np.empty((3, len(covariates.rows), len(times)))
        for first in range(0, len(times), _TIMES_AT_ONCE):
            block = slice(first, first + _TIMES_AT_ONCE)
            self._fill_band(ends[..., block], covariates, times[block], kind, z)
        return ends

    def _fill_band(
        self, ends: Floats, covariates: Covariates, times: Floats, kind: str, z: float
    ) -> None:
        relative_risk = self.relative_risk(covariates)
        if covariates.pieces is not None:
            relative_risk = np.maximum.reduceat(relative_risk, covariates.pieces.first[:-1])
        for slopes in self.slopes(covariates, times, hazard=kind == "hazard"):
            stratum = covariates.stratum[slopes.rows[0]]
            se, margin = self.errors(slopes.gradient, slopes.parameters, z)
            value, lower, upper = log_interval(slopes.value, se, margin)
            if kind == "hazard":
                upper[upper == 0] = np.nan
            else:
                # Before the first events, the estimate and its variance are both near 0. Seeing no
                # event still leaves room for -log(alpha / 2) expected ones.
                unseen = -log_ndtr(-z) * relative_risk[slopes.rows] / self.at_risk[stratum]
                if self.is_conditional:  # by now many more may be at risk
                    unseen = unseen * (value <= se)
                upper = np.maximum(upper, unseen * (times > self.first_entry[stratum]))
            # A stratum without cases has an estimate of 0, but nothing to give it an upper limit.
            upper = upper if self.increments[stratum].any() else np.nan * upper
            withheld = is_unsupported(slopes.gradient @ self.unsupported[slopes.parameters], se)
            loads = np.array([value, *np.where(withheld, np.nan, [lower, upper])])
            ends[:, slopes.rows] = loads if kind == "hazard" else self._as_kind(loads, kind)

    def _as_kind(self, loads: Floats, kind: str) -> Floats:
        hazards = self.family.link(loads)
        if kind == "survival":
            return np.exp(-hazards[[0, 2, 1]])
        return -np.expm1(-hazards) if kind == "risk" else hazards
