"""Values that look like typing slips or codes for "missing", such as an age of 999."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from icformula.arrays import Floats, Mask
from icformula.engine.solution import Covariates

_CODE = re.compile(r"-[1-9]|-?(9+[78]?|99+6|88+|77+|9+\.9+)")
_MOST_DISTINCT = 10  # stray values on each side
_MOST_SHARE = 0.01  # of the rows, for values that are not typical codes


@dataclass(frozen=True)
class Slip:
    name: str
    rows: Mask  # of the cohort
    values: list[float]
    usual: tuple[float, float]  # the range of the other values
    is_code: bool

    def cells(self, covariates: Covariates) -> Mask:
        """The cells of a model matrix that these values make extreme. A term may undo them."""
        own, matrix = self.rows[covariates.rows], covariates.matrix
        cells = np.zeros(matrix.shape, dtype=bool)
        if own.any() and not own.all():
            low, high = matrix[~own].min(axis=0), matrix[~own].max(axis=0)
            margin = np.where(high > low, (high - low) / 50, np.inf)
            cells[own] = (matrix[own] < low - margin) | (matrix[own] > high + margin)
        return cells


def find_slips(frame: pd.DataFrame, names: Iterable[str], rows: Mask | None = None) -> list[Slip]:
    """Look at the numeric columns among `names`, in all rows or the given ones."""
    slips = []
    for name in names:
        if frame[name].dtype.kind not in "fiu":
            continue
        values = frame[name].to_numpy(dtype=float, na_value=np.nan)
        seen = np.isfinite(values) if rows is None else np.isfinite(values) & rows
        distinct, counts = np.unique(values[seen], return_counts=True)
        if len(distinct) < 3:
            continue
        n_low, n_high = _n_strays(distinct[::-1], counts[::-1]), _n_strays(distinct, counts)
        usual = distinct[n_low : len(distinct) - n_high]
        if n_low + n_high and len(usual) > 1:
            strays = np.setdiff1d(distinct, usual)
            found, is_code = seen & np.isin(values, strays), any(map(_is_code, strays))
            slips.append(Slip(name, found, strays.tolist(), (usual[0], usual[-1]), is_code))
    return slips


def _n_strays(values: Floats, counts: Floats) -> int:
    """How many of the last distinct `values`, which rise or fall, lie apart from the rest.

    They do if the gap before them is wider than the range of the rest, taken as twice its reach
    from the middle. Half that gap is enough for a typical code. Skewed measurements have such gaps
    by nature, so positive values must lie apart on the log scale too.
    """
    middle = (len(values) - 1) // 2
    for last in range(max(middle, len(values) - 1 - _MOST_DISTINCT, 1), len(values) - 1):
        edge, stray, n_rows = values[last], values[last + 1], counts[last + 1 :].sum()
        inner = values[min(middle, last - 1)]
        gap, reach = abs(stray - edge), abs(edge - inner)
        if all(map(_is_code, values[last + 1 :])) and (n_rows > 1 or abs(stray) > 10):
            only_negatives = stray < -1 and edge >= 0 and values[0] > 0
            if gap > reach or only_negatives:
                return len(values) - 1 - last
        elif gap > 2 * reach and n_rows <= max(_MOST_SHARE * counts.sum(), 1):
            is_skewed = values[0] >= 0 and stray > edge > inner > 0
            if not is_skewed or np.log(stray / edge) > np.log(edge / inner) / 2:
                return len(values) - 1 - last
    return 0


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.10g}") is not None
