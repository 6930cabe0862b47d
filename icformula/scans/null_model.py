"""The one fit without the marker, on which the score test of every marker rests."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from icformula.cohort.cohort import Cohort
from icformula.engine.covariates import Covariates
from icformula.engine.solution import Solution
from icformula.estimation.fits import SharedFits
from icformula.inference.working import Working
from icformula.scans.gaps import Gaps
from icformula.scans.null_scores import Auxiliaries, null_scores
from icformula.scans.projection import indicators
from icformula.scans.score_test import ScoreTest
from icformula.tables.columns import crossed_levels, get_column
from icformula.utils.arrays import Floats, Ints


def prepare_test(shared: SharedFits, null: Solution, gaps: Gaps, batches: list[Ints]) -> ScoreTest:
    """The test of adding one column to the model of `null`."""
    cohort, working, sampling = shared.cohort, shared.working, shared.cohort.sampling
    sampling = replace(sampling, sets=None)  # as if the draws were independent: a little cautious
    auxiliaries = None if working is None else _auxiliaries(shared, working, null)
    scores = null_scores(null, sampling, _sampling_stratum(cohort), auxiliaries)
    return ScoreTest(scores, sampling.subject[cohort.target_rows], gaps, batches)


def _sampling_stratum(cohort: Cohort) -> Ints:
    if cohort.design is None or not cohort.design.strata or cohort.sampling.sets is not None:
        return np.zeros(len(cohort.frame), dtype=int)
    columns = [get_column(cohort.frame, name) for name in cohort.design.strata]
    return crossed_levels(columns).codes.astype(int)


def _auxiliaries(shared: SharedFits, working: Working, null: Solution) -> Auxiliaries:
    """Carry the null model to the whole cohort.

    It may have expensive covariates, so its linear predictor is regressed on the working models'
    covariates. If those include its own, the regression is exact.
    """
    fits = [pair.cohort for pair in working.pairs]
    covariates = np.hstack([fit.likelihood.covariates[np.argsort(fit.layout.rows)] for fit in fits])
    layout = fits[0].layout
    order, rows = np.argsort(layout.rows), null.layout.rows
    cheap, stratum = np.column_stack([covariates, _offset(fits[0])[order]]), layout.stratum[order]

    predictor = null.likelihood.covariates @ null.parameters[: null.n_terms] + _offset(null)
    root = np.sqrt(null.weights)
    columns = np.hstack([cheap[rows], indicators(stratum[rows])]) * root[:, None]
    slopes = np.linalg.lstsq(columns, predictor * root, rcond=1e-8)[0][: cheap.shape[1]]
    everyone = np.arange(len(cheap))
    imitation = Covariates(everyone, cheap[:, :0], cheap @ slopes, stratum, layout.n_strata)
    weights = shared.cohort.sampling.whole_weights
    return Auxiliaries(covariates, shared.fitter.fit(imitation, weights, layout))


def _offset(fit: Solution) -> Floats:
    offset = fit.likelihood.offset
    return np.zeros(len(fit.weights)) if offset is None else offset
