"""The sampling variance that a sandwich misses when no non-case in a covariate's tail is sampled.

Such a non-case has a high risk, so it would have a large influence, and a large weight. It is
rare, and the usual sample has none: its estimate is then too far from zero, and too sure. But the
cases show that tail, since their covariates could as well have been a non-case's.

Let e be a subject's influence as a non-case, and w the weight that it would then have. The sandwich
has w (w - 1) e^2 for each sampled non-case. Here every sampled subject has that term, times the
model's chance p that a sampled subject with its covariates is a non-case. Both sums estimate the
same variance, and the second is far steadier. A coefficient gets what the second has beyond the
first, less an allowance for the noise in that difference.

As in support.py, e is the subject's lever times its martingale residual. For the update, the gain
times the same in the working models is taken off. How long a case would have been followed is
unknown, so its term is a mean over the follow-up of the non-cases.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from icformula import thresholds
from icformula.design.sampling import Sampling, Statuses
from icformula.engine.solution import Solution
from icformula.inference.estimators import Inference
from icformula.inference.reliability import variances, widen
from icformula.inference.support import Regression
from icformula.inference.working import Working
from icformula.utils.arrays import Floats, Ints, Mask

FOLLOW_UPS = (np.arange(4) + 0.5) / 4  # quantiles


def with_unsampled_tails(
    target: Solution,
    inference: Inference,
    working: Working | None,
    sampling: Sampling,
    statuses: Statuses,
) -> Inference:
    if not target.n_terms or not np.any(sampling.weights_in_table[~statuses.is_case] > 1):
        return inference
    before = variances(inference.estimates, target)
    missed = (
        missed_variance(target, inference, working, sampling, statuses)
        - thresholds.MISSED_VARIANCE * before
    )
    estimates, widened = list(inference.estimates), np.nonzero(missed > 0)
    for k, term in zip(*widened, strict=True):
        estimates[k] = widen(estimates[k], target, term, before[k, term] + missed[k, term])
    return replace(inference, estimates=estimates, widened=tuple(np.unique(widened[1]).tolist()))


def missed_variance(
    target: Solution,
    inference: Inference,
    working: Working | None,
    sampling: Sampling,
    statuses: Statuses,
) -> Floats:
    """Estimators by coefficients: the steadier sum, less the sandwich's."""
    rows = target.layout.rows
    subjects, first = np.unique(sampling.subject[rows], return_index=True)
    is_case, as_case = statuses.is_case[subjects], statuses.as_case[subjects]
    if is_case.all():
        return np.zeros((len(inference.estimates), target.n_terms))
    as_non_case = np.where(is_case, statuses.as_non_case[subjects], sampling.weights[subjects])
    in_cohort = sampling.whole_weights[rows[first]]  # frequency= times weights=
    of_each = sampling.per_subject(in_cohort, subjects)
    represented = as_non_case * in_cohort * ~is_case

    fits = [target, *(pair.sample for pair in (working.pairs if working else ()))]
    models = [_NonCases.of(fit, sampling, subjects, represented) for fit in fits]
    seen = models[0].follow_up[~is_case]
    spans = np.quantile(seen, FOLLOW_UPS, weights=represented[~is_case], method="inverted_cdf")
    usual, cheap = statuses.as_non_case[subjects], models[min(1, len(models) - 1)]
    totals = np.zeros((len(inference.estimates), len(subjects), target.n_terms))
    shares = np.full((len(subjects), 1), 1e-300)
    for span in spans:
        loads = [np.where(is_case, span, model.follow_up) * model.usual_load for model in models]
        load = np.where(is_case, span, cheap.follow_up) * cheap.usual_load
        as_non_case = _following_risk(as_non_case, usual, load, is_case)
        survival = np.exp(-target.layout.family.link(loads[0]))
        chance = survival / (survival + (1 - survival) * as_non_case / as_case)
        added = as_non_case * of_each * is_case
        changes = [model.influence(load, added) for model, load in zip(models, loads, strict=True)]
        by_estimator = [changes[0]]
        if working is not None and inference.gain is not None:
            gain = inference.gain.matrix[: target.n_terms, working.is_term]
            by_estimator.append(changes[0] - np.hstack(changes[1:]) @ gain.T)
        # A case is likelier to have had a long follow-up.
        share = np.where(is_case, 1 - survival, 1)[:, None]
        squares = (np.array(by_estimator) @ target.scaling.matrix.T) ** 2
        totals += share * ((chance - ~is_case) * as_non_case * (as_non_case - 1))[:, None] * squares
        shares += share
    missed = (in_cohort * of_each) @ (totals / shares)
    # What the working models would add, their fits to the whole cohort show already.
    return np.minimum(missed, missed[0]) * _has_steady_levers(target, sampling)


def _following_risk(weights: Floats, usual: Floats, load: Floats, is_case: Mask) -> Floats:
    """A case gets less than its stratum's usual weight, if non-cases with its load have less.

    They do after allocate(), which favours them. The log weight is taken as linear in the log load.
    """
    known = ~is_case & (load > 0)
    x, y = np.log(np.maximum(load, 1e-300)), np.log(weights / usual)
    line, root = np.column_stack([np.ones(len(x)), x]), np.sqrt(load[known])
    slopes = np.linalg.lstsq(line[known] * root[:, None], y[known] * root)[0]
    return np.where(is_case, np.maximum(usual * np.exp(np.minimum(line @ slopes, 0)), 1), weights)


def _has_steady_levers(target: Solution, sampling: Sampling) -> Mask:
    """Whether each coefficient's lever stays about the same within a subject.

    If it changes with time, as that of x:period() does, a case does not show what it would become.
    """
    regression = Regression(target, replace(sampling, cluster=None))
    subject, weights = regression.subject, regression.weights * (regression.transition == 0)
    if sampling.has_one_row_each and target.layout.pieces is None:
        return np.ones(target.n_terms, dtype=bool)
    steady, totals = [], np.maximum(np.bincount(subject, weights), 1e-300)
    for levers in map(regression.levers, range(target.n_terms)):
        between = np.sum(np.bincount(subject, weights * levers) ** 2 / totals)
        steady.append(between >= thresholds.STEADY_LEVER * (weights @ levers**2))
    return np.array(steady)


@dataclass(frozen=True)
class _NonCases:
    """Some subjects in one fit, each with the covariates of its last piece of time."""

    levers: Floats  # on the standardised coefficients
    usual_load: Floats  # after the mean follow-up of its stratum's non-cases
    follow_up: Floats  # a non-case's own load, over that
    distance: Floats  # its leverage, for each unit of information that it brings
    r: float  # of the family

    @classmethod
    def of(
        cls, fit: Solution, sampling: Sampling, subjects: Ints, represented: Floats
    ) -> _NonCases:
        """`represented` is how many non-cases of the cohort each subject stands for."""
        regression, layout, r = Regression(fit, sampling), fit.layout, fit.layout.family.r
        pieces = np.flatnonzero(regression.transition == 0)
        owner = sampling.subject[regression.cohort_rows[pieces]]
        by_time = np.argsort(layout.spread(layout.outcomes.last_seen)[pieces], kind="stable")
        last = np.zeros(sampling.n_subjects, dtype=int)
        last[owner[by_time]] = pieces[by_time]
        last, stratum = last[subjects], regression.stratum[last[subjects]]

        covariates, offset = fit.likelihood.covariates[last], fit.likelihood.offset
        predictor = covariates @ fit.parameters[: fit.n_terms]
        risk = np.exp(np.clip(predictor if offset is None else predictor + offset[last], -50, 50))
        residuals = fit.likelihood.predictor_score(fit.parameters)[pieces]
        expected = np.maximum(-np.bincount(owner, residuals, sampling.n_subjects)[subjects], 0)
        load = expected / np.maximum(1 - r * expected, 1e-3)
        total, size = (np.bincount(stratum, represented * values) for values in (load / risk, 1))
        usual_load = risk * (total / np.maximum(size, 1e-300))[stratum]
        centred = covariates - regression.means[stratum]
        levers = centred @ regression.inverse
        follow_up, distance = (
            load / np.maximum(usual_load, 1e-300),
            np.sum(levers * centred, axis=1),
        )
        return cls(levers, usual_load, follow_up, distance, r)

    def influence(self, load: Floats, added: Floats) -> Floats:
        """A non-case who is `added`, with that weight, also brings information.

        That damps its influence. The square root gives what the corrected sandwich would have.
        """
        residual = -load / (1 + self.r * load)
        leverage = added * self.distance * load / (1 + self.r * load) ** 2
        return self.levers * (residual / np.sqrt(1 + leverage))[:, None]
