"""Working covariates without wild values.

The update compares a working model's fits to the sample and to the cohort. One extreme subject
can drag either fit far from the other, which no standard error foresees. Any function of the
cheap variables is a valid working covariate, so extremes can be pulled in at no cost in validity,
as long as sample and cohort are treated alike. The target's covariates are never changed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from icformula.analysis.slips import Slip
from icformula.arrays import Floats
from icformula.engine.fitting import Covariates

CLIP = 3.0  # robust standard deviations
_WILD = 6.0  # a column with no value beyond this many is left as it is
_NORMAL_QUARTILE = 0.6745


def without_slips(covariates: Covariates, slips: Sequence[Slip]) -> Covariates:
    """A slip says nothing about its subject, so it becomes the column's median."""
    matrix = covariates.matrix
    for slip in slips:
        if (cells := slip.cells(covariates)).any():
            usual = np.median(matrix[~slip.rows[covariates.rows]], axis=0)
            matrix = np.where(cells, usual, matrix)
    return replace(covariates, matrix=matrix)


def clip_tails(
    covariates: Covariates, beyond: float = _WILD, columns: Sequence[int] | None = None
) -> tuple[Covariates, list[int]]:
    """Clip the offset and each column that has a value `beyond` so many robust SDs, and say which."""
    columns = range(covariates.matrix.shape[1]) if columns is None else columns
    clipped = {k: c for k in columns if (c := _clip(covariates.matrix[:, k], beyond)) is not None}
    matrix = covariates.matrix.copy() if clipped else covariates.matrix
    for k, column in clipped.items():
        matrix[:, k] = column
    offset = None if covariates.offset is None else _clip(covariates.offset, _WILD)
    offset = covariates.offset if offset is None else offset
    return replace(covariates, matrix=matrix, offset=offset), list(clipped)


def _clip(column: Floats, beyond: float) -> Floats | None:
    """Each side has its own spread, from the values on that side of the median.

    So a 0/1 column stays as it is, and one that is mostly zero keeps its other values.
    """
    ordered = np.sort(column)
    median = ordered[len(ordered) // 2]
    below = ordered[: np.searchsorted(ordered, median)]
    above = ordered[np.searchsorted(ordered, median, side="right") :]
    spreads = np.array(
        [side[len(side) // 2] - median if len(side) else 0 for side in (below, above)]
    )
    spreads /= _NORMAL_QUARTILE
    low, high = median + beyond * spreads
    if low <= ordered[0] and ordered[-1] <= high:
        return None
    return np.clip(column, *(median + CLIP * spreads))
