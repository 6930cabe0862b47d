"""One task of a scan: the tests, fits and notes of a batch of markers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from icformula.errors import ConvergenceError, DataError, FormulaError, IcformulaError
from icformula.estimation.analysis import Analysis, conclude
from icformula.estimation.data_notes import placeholder_notes, suspect_notes
from icformula.estimation.review import result_notes
from icformula.inference.options import Options
from icformula.notes import Note
from icformula.scans.markers import MarkerModel
from icformula.utils.arrays import Floats

SEVERAL_COLUMNS = (
    "the marker gives more than one column, as in an interaction, a spline or a factor with "
    "several levels"
)


@dataclass(frozen=True)
class Outcome:
    """One marker's results, or why there are none."""

    values: Floats | None = None  # estimates and standard errors, by estimator and term
    terms: Sequence[str] = ()
    notes: Sequence[Note] = ()
    p_values: Floats | None = None  # of the score test, by estimator

    @classmethod
    def failed(cls, error: IcformulaError) -> Outcome:
        return cls(notes=[Note(str(error), "failed", serious=True)])

    @property
    def note(self) -> str:
        return " ".join(self.notes)


def scan_batch(model: MarkerModel, options: Options | None, markers: pd.DataFrame) -> list[Outcome]:
    """With no `options`, the markers are only tested."""
    cohort = model.shared.cohort
    outcomes, tested, targets, columns = {}, {}, {}, {}
    for name, marker in markers.items():
        try:
            encoded, suspects = model.encoder.encode(marker), model.encoder.suspect_values(marker)
            columns[name] = encoded.columns
            if encoded.is_testable:
                tested[name] = encoded.column
            elif options is None:
                raise FormulaError(f"'{name}' has no score test, because {SEVERAL_COLUMNS}.")
            notes = suspect_notes(suspects, cohort, encoded.matrix, tame=False)
            outcomes[name] = Outcome(notes=notes + placeholder_notes(cohort, [marker]))
            if options is not None:
                targets[name] = encoded.matrix, model.fit(encoded.matrix)
        except (DataError, FormulaError, ConvergenceError) as error:
            outcomes[name] = Outcome.failed(error)

    results = conclude(model.shared, list(targets.values()), options) if options and targets else []
    for name, result in zip(targets, results, strict=True):
        if isinstance(result, IcformulaError):
            outcomes[name] = Outcome.failed(result)
            continue
        values = result.table()[:, :, list(columns[name].values())]
        assert options is not None
        notes = [*outcomes[name].notes, *result_notes(Analysis(model.shared, result, options))]
        outcomes[name] = Outcome(values, list(columns[name]), notes)
    if model.test is not None and tested:
        p_values = model.test.p_values(np.array(list(tested.values())))
        for name, row in zip(tested, p_values, strict=True):
            outcomes[name] = replace(outcomes[name], terms=list(columns[name]), p_values=row)
    return list(outcomes.values())
