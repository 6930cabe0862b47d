"""A whole selection: standardise the markers, choose the penalty, and fit at that penalty."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from icformula import thresholds
from icformula.cohort.cohort import Cohort
from icformula.engine.selection import design_effect
from icformula.estimation.baseline_checks import refuse_unordered
from icformula.estimation.choice import choose
from icformula.prediction.cross_validation import Recipe, stored_fit
from icformula.prediction.folds import deal, part_of
from icformula.prediction.markers import MARKERS, standardise
from icformula.prediction.penalised import FINE, Penalised, Point
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.parallel import progress_bar

FORMAT_VERSION = 1  # of the group of the markers. The rest of the tree is that of a fit

_N_PENALTIES, _LEAST_PENALTY = 40, 1e-3  # as a share of the one at which the lasso starts
# The share of their weight that held-out rows keep in a fold's fit. With none, a rare level or a
# quiet stretch of time could make one of their events impossible, whatever the penalty.
_TRACE = 1e-3


@dataclass(frozen=True)
class Selection(Recipe):
    """The cohort's formula has the markers' score as an offset, and its table has 0 for it."""

    names: list[str]
    values: Floats  # markers by sampled rows, with their gaps
    l1_ratio: float
    penalties: Floats | None  # falling. None is a grid from the data
    folds: int
    seed: int

    @property
    def marker_values(self) -> Floats:
        return self.values

    @property
    def clinical(self) -> Recipe:
        """The model without the markers, as Model would fit it."""
        return Recipe(
            self.cohort, replace(self.stated, likelihood="auto"), "the same without the markers"
        )

    def sample(self, rows: Mask) -> pd.DataFrame:
        table = super().sample(rows)
        return pd.concat(
            [table, pd.DataFrame(self.values[:, rows].T, table.index, self.names)], axis=1
        )

    def fit(self, kept: Mask, estimator: str | None) -> StoredFit:
        rows = np.flatnonzero(kept[self.cohort.target_rows])
        return self.select(part_of(self.cohort, kept), rows, progress=False)

    def select(self, cohort: Cohort, rows: Ints, progress: bool | None) -> StoredFit:
        """`cohort` is all or a part of the cohort, and `rows` say which sampled rows it has."""
        matrix = cohort.target_matrix(cohort.formula.target)
        refuse_unordered(cohort.outcomes, matrix.covariates, [MARKERS])
        specification, trials = choose(cohort, matrix, self.stated, tame=True)
        clinical = trials.target
        assert clinical is not None
        fold = deal(cohort, self.folds, self.seed, self.values[:, rows])[clinical.layout.rows]
        in_layout = rows[np.searchsorted(cohort.target_rows, clinical.layout.rows)]
        values = self.values.take(in_layout, axis=1)
        gaps = np.isnan(values).sum(axis=1)
        means, sds = standardise(values, clinical.weights)

        whole = Penalised(clinical, values, clinical.weights, self.l1_ratio)
        penalties = self._grid(whole) if self.penalties is None else self.penalties
        points, logliks, shares = zip(*self._trials(whole, fold, penalties, progress), strict=True)
        best = int(np.argmax(logliks))
        path = np.array([point.coefficients for point in points])
        path[best] = whole.solve(points[best], penalties[best], FINE).coefficients
        coefficients = path[best] / np.where(sds > 0, sds, np.inf)

        # Given the markers' score, the rest is an ordinary fit with an offset.
        score = np.full(len(cohort.frame), np.nan)
        score[clinical.layout.rows] = path[best] @ values + coefficients @ means
        scored = replace(cohort, frame=cohort.frame.assign(**{MARKERS: score}), working=())
        stored = stored_fit(scored, replace(self.stated, bases=specification.bases))
        by_marker = {
            "coef": coefficients,
            "mean": means,
            "sd": sds,
            "gaps": gaps,
            "frequency": shares[best],
        }
        stored.tree[MARKERS] = xr.Dataset(
            {name: ("marker", column) for name, column in by_marker.items()}
            | {
                "path": (("penalty", "marker"), path),
                "held_out_loglik": ("penalty", np.array(logliks) - logliks[0]),
            },
            {"marker": np.array(self.names, dtype=object), "penalty": penalties[: len(path)]},
            {
                "format_version": FORMAT_VERSION,
                "chosen_penalty": float(penalties[best]),
                "l1_ratio": self.l1_ratio,
                "folds": int(self.folds),
                "seed": int(self.seed),
            },
        )
        _without_variances(stored.tree)
        return stored

    def _grid(self, whole: Penalised) -> Floats:
        """From the penalty that just keeps every marker out. Ridge has none, so it starts high."""
        lasso = max(np.abs(whole.slopes(whole.start())).max(), 1e-12) * (1 + 1e-4)
        return np.geomspace(lasso / max(self.l1_ratio, 1e-4), lasso * _LEAST_PENALTY, _N_PENALTIES)

    def _trials(
        self, whole: Penalised, fold: Ints, penalties: Floats, progress: bool | None
    ) -> Iterator[tuple[Point, float, Floats]]:
        """For each penalty: the fit, the held-out log-likelihood, and how often each marker is in.

        A grid from the data ends once the held-out rows are clearly fitted worse and worse.
        """
        held_out = [whole.weights * (fold == k) for k in range(self.folds)]
        parts = [replace(whole, weights=whole.weights - (1 - _TRACE) * out) for out in held_out]
        paths = zip(*(one.path(penalties) for one in [whole, *parts]), strict=True)
        logliks, scale = [], design_effect(whole.clinical)
        steps, fall = thresholds.PAST_THE_BEST
        with progress_bar(len(penalties), "penalties", progress) as bar:
            for point, *of_folds in paths:
                logliks.append(sum(map(whole.loglik, of_folds, held_out)) / scale)
                is_in = [one.coefficients != 0 for one in of_folds]
                yield point, logliks[-1], np.mean(is_in, axis=0)
                bar.update()
                is_past = max(logliks[-steps:]) < max(logliks) and logliks[-1] < max(logliks) - fall
                if is_past and self.penalties is None:
                    return


def _without_variances(tree: xr.DataTree) -> None:
    """They would ignore the selection, so the file must not offer them."""
    estimates, baseline = tree["estimates"].to_dataset(), tree["baseline"].to_dataset()
    tree["estimates"].dataset = estimates.assign(
        se=np.nan * estimates["se"], cov=np.nan * estimates["cov"]
    )
    tree["baseline"].dataset = baseline.assign(joint_cov=xr.zeros_like(baseline["joint_cov"]))
    if "proportionality" in tree.children:
        del tree["proportionality"]
