"""The error that a fit takes over from the estimated shifts of batch_adjusted().

A subject moves the estimates through its own score, and also through the shifts:

    influence = inverse information * (score + dU/ds * its influence on the shifts s),

where U is the sample's total score. Without the second part, intervals are too short whenever the
batches have unequal shares of cases.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.engine.batch_shifts import BatchModel, Wells
from icformula.engine.covariates import Covariates
from icformula.engine.solution import PartialSolution, Solution
from icformula.estimation.fitter import Fitter
from icformula.formula.assay_calls import BATCH_ADJUSTED, AssayCall, assay_calls
from icformula.formula.assay_terms import batch_positions
from icformula.formula.encoding import ModelMatrix
from icformula.formula.execution import learnt_by, run, run_assay
from icformula.formula.learning import COUNTS, IS_CASE
from icformula.utils.arrays import Floats

# Of the numerical derivative, in standard deviations. A cut point needs many rows to cross it.
_SMALL_STEP, _LARGE_STEP = 1e-4, 0.3
_FEW_ROWS = 0.02


def with_shift_errors(
    target: Solution, matrix: ModelMatrix, fitter: Fitter, frame: pd.DataFrame | None = None
) -> Solution:
    """`frame` has the variables behind the rows of the matrix. By default they are the cohort's."""
    cohort, encoding = fitter.cohort, matrix.encoding
    calls = assay_calls(encoding.terms.factors(), BATCH_ADJUSTED)
    if not calls or BATCH_ADJUSTED in cohort.context:
        return target
    table = encoding.prepared(_frame(cohort, matrix) if frame is None else frame, cohort.context)
    influences = [_through_shifts(call, target, matrix, fitter, table) for call in calls]
    return replace(target, indirect_influence=np.sum(influences, axis=0))


def _frame(cohort: Cohort, matrix: ModelMatrix) -> pd.DataFrame:
    names, rows = list(matrix.encoding.kinds), matrix.covariates.rows
    if cohort.timeline is None or matrix.covariates.pieces is None:
        return cohort.frame[names].iloc[rows]
    return cohort.timeline.by_piece(cohort.table, names, rows)[0].frame


def _through_shifts(
    call: AssayCall, target: Solution, matrix: ModelMatrix, fitter: Fitter, table: pd.DataFrame
) -> Floats:
    """For each of the fit's rows, per unit of its weight."""
    cohort, state, pieces = fitter.cohort, matrix.encoding.state, matrix.covariates.pieces
    learnt = learnt_by(BATCH_ADJUSTED, call.text, state)
    assert learnt is not None
    model = BatchModel(*(learnt[name] for name in BatchModel._fields))
    places = matrix.covariates.locate(target.layout.rows)[0]
    by_row = table.iloc[places if pieces is None else pieces.first[places]].reset_index(drop=True)
    given, below = run_assay(call.code.text(call.node.args[0]), by_row, cohort.context, state)
    batch = batch_positions(run(call.second_text, by_row, cohort.context, state), learnt["batches"])
    known = cohort.population.wells(target.layout.rows)
    wells = Wells(given, below, batch, known[IS_CASE], known[COUNTS], len(model.shifts))

    # A row has one batch, so raising every shift at once shows the slopes of them all.
    step = _SMALL_STEP * model.sd
    raised = _with_raised_shifts(call, matrix, cohort, table, step)
    n_moved = np.any(raised.matrix != matrix.covariates.matrix, axis=1).sum()
    if n_moved < _FEW_ROWS * len(table) or learnt["common_limit"] is not None:
        raised = _with_raised_shifts(call, matrix, cohort, table, step := _LARGE_STEP * model.sd)
    moved = fitter.fit(raised, cohort.sampling.fit_weights, target.layout, near=target).likelihood
    change = moved.scores(target.parameters) - target.likelihood.scores(target.parameters)
    slopes = np.zeros((wells.n_batches, len(target.parameters)))
    np.add.at(slopes, batch, change * target.weights[:, None] / step)

    influence = wells.influence(model, slopes @ _inverse_information(target))
    # Rows outside the fit, as outside a subset, also steadied the shifts.
    influence *= np.sqrt(wells.total()[batch] / learnt["wells"][batch])[:, None]
    return influence / target.weights[:, None] - influence.sum(axis=0) / target.weights.sum()


def _with_raised_shifts(
    call: AssayCall, matrix: ModelMatrix, cohort: Cohort, table: pd.DataFrame, step: float
) -> Covariates:
    encoding, state = matrix.encoding, copy.deepcopy(matrix.encoding.state)
    (learnt_by(BATCH_ADJUSTED, call.text, state) or {})["shifts"] += step
    raised = encoding.encode(table, table.index, cohort.context, state)
    names = list(encoding.columns)  # any other transition repeats some of them
    columns = [names.index(n) for one in [encoding, *matrix.others.values()] for n in one.columns]
    return replace(matrix.covariates, matrix=raised.matrix[:, columns], offset=raised.offset)


def _inverse_information(target: Solution) -> Floats:
    """A row's partial score depends on the other rows, so the full likelihood stands in for it."""
    if not isinstance(target, PartialSolution):
        return target.inverse_information
    at = target.likelihood.evaluate(target.parameters[:, None], target.weights[:, None])
    assert at.information is not None
    fitted = target.weights, target.parameters, at.information[..., 0], target.loglik, True
    return Solution(target.likelihood, target.scaling, *fitted).inverse_information
