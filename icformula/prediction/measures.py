"""Forecasts against what happened. Every measure is a weighted sum, with each row's influence.

With p a row's predicted risk, and y its chance of being a case, as in inference/status.py:

    Brier score          the mean of  y (1 - p)^2 + (1 - y) p^2
    observed/expected    the mean of y, over the mean of p
    net benefit at c     the mean of  y - (1 - y) c / (1 - c)  if p >= c, and else of 0
    calibration slope    the coefficient of the score, in a new fit with its own baselines

The forecasts count as fixed. Those of different folds come from different fits, so pairs are formed
within folds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.cohort import Cohort
from icformula.engine.families import Transformation
from icformula.engine.scaling import redundant_columns
from icformula.engine.solution import Solution
from icformula.errors import warn
from icformula.estimation.fitter import Fitter, finite
from icformula.inference.discrimination import auc, concordance
from icformula.inference.influence import fit_inflation, row_influence
from icformula.inference.status import Measure, Status
from icformula.notes import Note
from icformula.postestimation.discrimination import COLUMNS, count_notes, interval, pair_rows
from icformula.postestimation.status_model import own_fitter, score_covariates, status_model
from icformula.prediction.event_times import SpreadEvents, open_intervals
from icformula.prediction.forecasts import Forecast, RiskSpans
from icformula.prediction.validation import Validation
from icformula.storage.description import Fields
from icformula.tables.weighted import weighted_quantile
from icformula.utils.arrays import Floats, Ints

_MOST_GROUPS, _CASES_PER_GROUP = 10, 20  # of the calibration plot
_THRESHOLDS = 50  # of the decision curve
_MODELS = ["model", "versus"]


def followed(cohort: Cohort, spans: RiskSpans, stratum: Ints) -> tuple[RiskSpans, list[Note]]:
    """The spans within the follow-up, or a refusal if it cannot show who had the event by then."""
    outcomes, labels = cohort.outcomes[cohort.target_rows], cohort.frame.index[cohort.target_rows]
    first = pd.Series(outcomes.entry).groupby(stratum).transform("min").to_numpy()
    last = pd.Series(outcomes.last_seen).groupby(stratum).transform("max").to_numpy()
    whose = "a stratum's" if np.ptp(stratum) else "the"
    spans = spans.within(first, last, f"In these data {whose} follow-up", labels)
    by_time = zip(spans.start, spans.end, spans.counted, spans.times, strict=True)
    return spans, [note for at_time in by_time for note in count_notes(outcomes, *at_time)]


def cohort_notes(cohort: Cohort) -> list[Note]:
    """Without those on how terms were learnt, since the model brings its own."""
    notes = [n for n in cohort.notes if n.code not in ("sample_statistic", "tied_quantiles")]
    if cohort.plan.has_wrong_total:
        text = f"The measures may be biased: {cohort.plan.no_update}."
        notes.append(Note(text, "wrong_weights", serious=True))
    if (count := cohort.sampling.count_independent(cohort.target_rows)) < thresholds.FEW_SUBJECTS:
        text = f"The intervals rest on {count} independent units, and may be too narrow."
        notes.append(Note(text, "small_sample", serious=True))
    return notes


@dataclass(frozen=True)
class Comparison:
    """One or two models' forecasts for the sampled rows of a cohort."""

    cohort: Cohort
    spans: RiskSpans
    forecasts: Sequence[Forecast]
    families: Sequence[Transformation]
    fold: Ints
    z: float

    def validation(self, header: Fields, notes: Sequence[Note]) -> Validation:
        cohort, spans, z = self.cohort, self.spans, self.z
        # Each measure has a row for each model, and then one for any gain.
        table = {"concordance": pair_rows(cohort, self._concordances(), z)}
        slopes = map(self._slope, self.forecasts, self.families)
        table["calibration slope"] = [interval(cohort, slope, z) for slope in slopes]
        calibration: dict[tuple[float, str], pd.DataFrame] = {}
        decisions = {}
        for k, time in enumerate(spans.times):
            status = Status.between(self._timing, spans.start[k], spans.end[k], spans.counted[k])
            at_time = self._at_time(status, k)
            table |= {f"{name} at {time:g}": rows for name, rows in at_time.items()}
            risks = {name: f.risks[k] for name, f in zip(_MODELS, self.forecasts, strict=False)}
            calibration |= {(time, name): self._groups(status, p) for name, p in risks.items()}
            decisions[time] = _decision_curve(status, risks)

        prefixes = ["", "versus: ", "gain in "]
        rows = {
            f"{prefixes[k]}{name}": found[k]
            for k in range(3)
            for name, found in table.items()
            if k < len(found)
        }
        summary = pd.DataFrame(rows.values(), pd.Index(rows, name="measure"), COLUMNS)
        header = [*header, ("Risks", str(spans))] if len(spans.times) else header
        limits = ["compare subjects within the models' strata"] * bool(np.ptp(self._stratum))
        limits += ["use the whole follow-up, whatever since= says"] * spans.is_landmark
        if limits:
            header = [*header, ("Scope", f"the concordance and the slope {', and '.join(limits)}")]
        for note in notes:
            warn(note)
        return Validation(
            summary,
            pd.concat(calibration, names=["time", "model"]) if calibration else pd.DataFrame(),
            pd.concat(decisions, names=["time"]) if decisions else pd.DataFrame(),
            header,
            list(notes),
        )

    def _concordances(self) -> list[Measure]:
        rows, scores = self.cohort.target_rows, [f.scores[0] for f in self.forecasts]
        outcomes, weights = self.cohort.outcomes[rows], self.cohort.sampling.fit_weights[rows]
        if not open_intervals(outcomes)[0].any():
            return [concordance(outcomes, score, weights, self._paired) for score in scores]
        spread = SpreadEvents.of(outcomes, self._timing)
        return [spread.concordance(score, self._paired) for score in scores]

    def _at_time(self, status: Status, k: int) -> dict[str, list[list[float]]]:
        cohort, z, risks = self.cohort, self.z, [f.risks[k] for f in self.forecasts]
        one = np.ones(len(self.fold))
        aucs = [auc(status, forecast.ranks[k], self.fold) for forecast in self.forecasts]
        briers = [status.ratio([(1 - p) ** 2, p**2], [one, one]) for p in risks]
        falls = [interval(cohort, other - briers[0], z) for other in briers[1:]]
        ratios = [status.ratio([one, 0 * one], [p, p]) for p in risks]
        observed = status.ratio([one, 0 * one], [one, one])
        return {
            "AUC": pair_rows(cohort, aucs, z),
            "Brier score": [interval(cohort, brier, z, "logit") for brier in briers] + falls,
            "observed/expected": [interval(cohort, ratio, z, "log") for ratio in ratios],
            "observed risk": [interval(cohort, observed, z, "logit")],
        }

    def _slope(self, forecast: Forecast, family: Transformation) -> Measure:
        """A model that gives everyone the same score has none."""
        cohort, score = self.cohort, forecast.scores[0]
        if redundant_columns(score[:, None], self._paired):
            return Measure(np.nan, np.full(len(score), np.nan))
        covariates = score_covariates(cohort, [score], list(forecast.scores[1:]), forecast.stratum)
        fitter = replace(self._fitter, family=family)
        if family.r == 0 and cohort.outcomes.is_ordered and not cohort.outcomes.transitions:
            fitter = replace(fitter, likelihood="partial as needed")
        solution = fitter.fit(covariates, cohort.sampling.fit_weights)
        finite(solution, ["the score"] * solution.n_terms)
        jacobian = np.zeros((1, len(solution.parameters)))
        jacobian[0, : solution.n_terms] = solution.scaling.matrix[0]
        influence = row_influence(solution, jacobian)[np.argsort(solution.layout.rows), 0]
        # A few heavy non-cases with high scores decide much of the slope, so it is the jackknife's.
        sampling, rows = cohort.sampling, cohort.target_rows
        place = np.searchsorted(sampling.sampled_subjects, sampling.subject[rows])
        influence *= fit_inflation(solution, sampling)[place, 0]
        return Measure(float(jacobian[0] @ solution.parameters), influence)

    def _groups(self, status: Status, risks: Floats) -> pd.DataFrame:
        """Equal shares of the cohort by predicted risk, each with its observed risk."""
        weights, one = status.totals.sum(axis=0), np.ones(len(risks))
        n_cases = self.cohort.outcomes[self.cohort.target_rows].count(status.chances[0] > 0.5)
        n_groups = np.clip(n_cases // _CASES_PER_GROUP, 3, _MOST_GROUPS)
        counted = weights > 0
        cuts = weighted_quantile(
            risks[counted], weights[counted], np.arange(1, n_groups) / n_groups
        )
        group, rows = np.searchsorted(cuts * (1 + 1e-9), risks), []
        for members in (one * (group == k) for k in np.unique(group[counted])):
            observed = status.ratio([members, 0 * one], [members, members])
            share = weights @ members / weights.sum()
            predicted = np.average(risks, weights=weights * members)
            rows.append([share, predicted, *interval(self.cohort, observed, self.z, "logit")])
        index = pd.RangeIndex(1, len(rows) + 1, name="group")
        return pd.DataFrame(rows, index, ["share", "predicted", "observed", *COLUMNS[1:]])

    @cached_property
    def _stratum(self) -> Ints:
        """The models' strata, crossed."""
        strata = [forecast.stratum for forecast in self.forecasts]
        return np.unique(strata, axis=1, return_inverse=True)[1].ravel()

    @property
    def _paired(self) -> Ints:
        return self._stratum * (self.fold.max() + 1) + self.fold

    @property
    def _scores_of_others(self) -> list[Floats]:
        return list(self.forecasts[0].scores[1:])

    @cached_property
    def _timing(self) -> Solution:
        """It knows all that a predicted risk depends on, which includes the time of entry."""
        entry = self.cohort.outcomes.entry[self.cohort.target_rows]
        scores = [*(forecast.scores[0] for forecast in self.forecasts), entry]
        return status_model(self._fitter, scores, self._stratum, self._scores_of_others)

    @cached_property
    def _fitter(self) -> Fitter:
        scores = [self.forecasts[0].scores[0]]
        return own_fitter(
            self.cohort,
            score_covariates(self.cohort, scores, self._scores_of_others, self._stratum),
        )


def _decision_curve(status: Status, risks: dict[str, Floats]) -> pd.DataFrame:
    """Up to a threshold that few subjects reach."""
    case, control = status.totals / status.totals.sum()
    counted = case + control > 0
    (highest,) = weighted_quantile(
        risks["model"][counted], (case + control)[counted], np.array([0.99])
    )
    cuts = np.linspace(0, min(max(highest, 2 * case.sum()), 0.95), _THRESHOLDS + 1)[1:]
    curves = {
        name: [(case - control * cut / (1 - cut)) @ (p >= cut) for cut in cuts]
        for name, p in (risks | {"treat all": np.ones(len(case))}).items()
    }
    return pd.DataFrame(curves, pd.Index(cuts, name="threshold"))
