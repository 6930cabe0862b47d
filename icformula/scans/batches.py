"""One task of a scan: the tests, fits and notes of a batch of markers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from icformula.errors import ConvergenceError, DataError, FormulaError, IcformulaError
from icformula.estimation.analysis import Target, conclude
from icformula.estimation.cautions import placeholder_cautions, slip_cautions
from icformula.inference.options import Options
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
    note: str = ""
    p_values: Floats | None = None  # of the score test, by estimator


def scan_batch(model: MarkerModel, options: Options | None, markers: pd.DataFrame) -> list[Outcome]:
    """With no `options`, the markers are only tested."""
    cohort = model.shared.cohort
    outcomes, tested, targets, columns = {}, {}, {}, {}
    for name, marker in markers.items():
        try:
            encoded, slips = model.encoder.encode(marker), model.encoder.slips(marker)
            columns[name] = encoded.columns
            if encoded.is_testable:
                tested[name] = encoded.column
            elif options is None:
                raise FormulaError(f"'{name}' has no score test, because {SEVERAL_COLUMNS}.")
            notes = slip_cautions(slips, cohort, encoded.matrix)
            outcomes[name] = Outcome(note=" ".join(notes + placeholder_cautions(cohort, [marker])))
            if options is not None:
                solution = model.fit(encoded.matrix)
                targets[name] = Target(encoded.matrix, solution, [*model.shared.slips, *slips])
        except (DataError, FormulaError, ConvergenceError) as error:
            outcomes[name] = Outcome(note=str(error))

    results = conclude(model.shared, list(targets.values()), options) if options and targets else []
    for name, result in zip(targets, results, strict=True):
        if isinstance(result, IcformulaError):
            outcomes[name] = Outcome(note=str(result))
            continue
        values = result.table()[:, :, list(columns[name].values())]
        note = " ".join(filter(None, [outcomes[name].note, *result.cautions]))
        outcomes[name] = Outcome(values, list(columns[name]), note)
    if model.test is not None and tested:
        p_values = model.test.p_values(np.array(list(tested.values())))
        for name, row in zip(tested, p_values, strict=True):
            outcomes[name] = replace(outcomes[name], terms=list(columns[name]), p_values=row)
    return list(outcomes.values())
