"""One task of a scan: the tests, fits and notes of a batch of markers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from icformula.cohort.assay_checks import small_batch_notes
from icformula.errors import ConvergenceError, DataError, FormulaError, IcformulaError
from icformula.estimation.analysis import Analysis, conclude
from icformula.estimation.data_notes import placeholder_notes, suspect_notes
from icformula.estimation.review import result_notes
from icformula.estimation.shift_errors import with_shift_errors
from icformula.inference.options import Options
from icformula.notes import Note
from icformula.scans.encoder import Marker
from icformula.scans.familywise import DRAWS, largest_draws
from icformula.scans.markers import MarkerModel
from icformula.utils.arrays import Floats

SEVERAL_COLUMNS = (
    "the marker gives more than one column, as in an interaction, a spline or a factor with "
    "several levels"
)


@dataclass(slots=True)
class Outcome:
    """One marker's results, or why there are none."""

    n_missing: int = 0  # subjects of the target model
    terms: Sequence[str] = ()
    p_values: Floats | None = None  # of the score test, by estimator
    values: Floats | None = None  # estimates and standard errors, by estimator and term
    notes: list[Note] = field(default_factory=list)

    @property
    def note(self) -> str:
        return " ".join(self.notes)


@dataclass
class _Job:
    """A marker on its way through the steps."""

    marker: Marker
    outcome: Outcome
    column: Floats | None = None  # if it has just one: on the target's rows, with NaN in its gaps
    has_failed: bool = False

    def fail(self, error: IcformulaError) -> None:
        self.outcome.notes, self.has_failed = [Note(str(error), "failed", serious=True)], True

    @contextmanager
    def may_fail(self) -> Iterator[None]:
        try:
            yield
        except (DataError, FormulaError, ConvergenceError) as error:
            self.fail(error)


def scan_batch(
    model: MarkerModel, options: Options, estimates: bool, table: pd.DataFrame
) -> tuple[list[Outcome], Floats]:
    """Each column's outcome; and the batch's largest draws, by estimator, for familywise.py."""
    encoder = model.encoder
    every = [_Job(encoder.read(column), Outcome()) for _, column in table.items()]
    for job in every:
        with job.may_fail():
            job.marker, job.outcome.notes = encoder.as_assayed(job.marker)
        job.outcome.n_missing = encoder.count(~job.marker.measured)
    jobs = [job for job in every if not job.has_failed]
    for job, column in zip(jobs, encoder.columns([job.marker for job in jobs]), strict=True):
        with job.may_fail():
            _encode(model, job, column, must_be_tested=not estimates)
    largest = _test(model, [j for j in jobs if not j.has_failed and j.column is not None], options)
    if estimates:
        _fit(model, [job for job in jobs if not job.has_failed], options)
    return [job.outcome for job in every], largest


def _encode(model: MarkerModel, job: _Job, column: Floats | None, must_be_tested: bool) -> None:
    """A whole matrix is built only if the marker's own column does not say all."""
    encoder, marker, outcome = model.encoder, job.marker, job.outcome
    encoder.check(marker)
    suspects, encoded = encoder.suspect_values(marker), encoder.template
    if column is None or suspects or encoded is None:
        encoded = encoder.matrix(marker, column)
        outcome.notes += suspect_notes(suspects, encoder.cohort, encoded.matrix, tame=False)
        outcome.notes += small_batch_notes(encoded.matrix)
        outcome.notes += encoder.raised_limit_notes(encoded.matrix)
    outcome.notes += placeholder_notes(encoder.cohort, [marker.values])
    if column is None and encoded.is_testable:
        column = np.full(len(marker.measured), np.nan)
        column[marker.measured] = encoded.matrix.covariates.matrix[:, encoded.position]
    if column is None and must_be_tested:
        raise FormulaError(
            f"'{marker.values.name}' has no score test, because {SEVERAL_COLUMNS}. "
            f"{encoder.one_column_advice}."
        )
    job.column, outcome.terms = column, list(encoded.columns)


def _test(model: MarkerModel, jobs: list[_Job], options: Options) -> Floats:
    if model.test is None or not jobs:
        return np.zeros((len(model.shared.estimators), DRAWS))
    p_values, directions = model.test.run(np.array([job.column for job in jobs]))
    for job, by_estimator in zip(jobs, p_values, strict=True):
        with job.may_fail():
            if np.isnan(by_estimator[0]):
                model.encoder.matrix(job.marker, job.column)  # its refusal names the other terms
                raise DataError(
                    f"'{job.marker.values.name}' is collinear with the other terms or batches, "
                    "so it has no test. Leave it out, or drop the terms that it is made from."
                )
            job.outcome.p_values = by_estimator
    return np.array([largest_draws(by_estimator, options.seed) for by_estimator in directions])


def _fit(model: MarkerModel, jobs: list[_Job], options: Options) -> None:
    """Ordinary markers are fitted in blocks, and the rest one by one."""
    plain = [job for job in jobs if job.column is not None]
    if model.blocks is not None and plain:
        tables = model.blocks.estimate(np.array([job.column for job in plain]))
        for job, table in zip(plain, tables, strict=True):
            job.outcome.values = table[..., None] if np.isfinite(table).all() else None
    rest = [job for job in jobs if job.outcome.values is None]
    for k in range(0, len(rest), model.fits_at_once):
        _fit_each(model, rest[k : k + model.fits_at_once], options)


def _fit_each(model: MarkerModel, jobs: list[_Job], options: Options) -> None:
    fitted, targets = [], []
    for job in jobs:
        with job.may_fail():
            encoded = model.encoder.matrix(job.marker, job.column)
            matrix, measured = encoded.matrix, job.marker.measured
            frame, solution = (
                model.encoder.variables(job.marker)[measured],
                model.fit(matrix, measured),
            )
            targets.append(
                (matrix, with_shift_errors(solution, matrix, model.shared.fitter, frame))
            )
            fitted.append((job, list(encoded.columns.values())))
    results = conclude(model.shared, targets, options) if targets else []
    for (job, positions), result in zip(fitted, results, strict=True):
        if isinstance(result, IcformulaError):
            job.fail(result)
            continue
        job.outcome.values = result.table()[:, :, positions]
        job.outcome.notes += result_notes(Analysis(model.shared, result, options))
