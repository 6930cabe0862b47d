"""Values that look like typing mistakes or codes for "missing", such as an age of 999.

They are found in the user's columns, before any transform.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.errors import name_rows
from icformula.formula.encoding import ModelMatrix
from icformula.formula.terms import Terms, term_text
from icformula.notes import Note
from icformula.utils.arrays import Floats, Mask
from icformula.utils.blocks import each
from icformula.utils.counts import repeated

_SURE_CODE = re.compile(r"-?(9+[789]|99+6|88+|77+|9+\.9+)")  # such as 99, 998, -888 or 9.99
_POSSIBLE_CODE = re.compile(r"-[1-9]|9|0")
_MOST_DISTINCT = 10  # stray values on each side


@dataclass(frozen=True)
class SuspectValues:
    """The values of one column that lie far from its other values."""

    name: str
    rows: Mask  # of the cohort
    values: list[float]
    usual: tuple[float, float]  # the range of the other values
    is_code: bool  # one of the values is surely a code, as 999 is

    def note(self, labels: pd.Index, effect: str, terms: Sequence[str] = ()) -> Note:
        """It is serious if values other than zeros reach some coefficients, `terms`."""
        values = " or ".join(f"{value:g}" for value in self.values[:3])
        text = (
            f"'{self.name}' is {values}{' or more' * (len(self.values) > 3)} in "
            f"{name_rows(self.rows, labels)}, far from its other values, which run from "
            f"{self.usual[0]:.4g} to {self.usual[1]:.4g}. {effect} If it is a mistake, correct "
            "it; if it is a code for a missing value, make it missing."
        )
        return Note(text, "suspect_value", terms, serious=bool(terms) and not self.is_zero)

    @property
    def is_zero(self) -> bool:
        """A repeated 0 is as likely a real group, such as the placebo arm, as a code."""
        return self.values == [0] and self.rows.sum() > 1

    def is_grouped_in(self, terms: Terms) -> bool:
        """Whether it may be a code, and would hide in the first or last group of a factor."""
        grouping = (
            f
            for f in terms.factors()
            if re.search(rf"\b(quantiles|cut)\(`?{re.escape(self.name)}`?[,)]", f.text)
        )
        return (self.is_code or self.rows.sum() > len(self.values)) and any(grouping)

    def usual_ranges(self, model: ModelMatrix) -> dict[int, tuple[float, float]]:
        """The columns that these values make extreme, and the limits that the other rows keep to.

        The offset counts as a last column. There may be none, since a term such as
        ifelse(x == 99, 0, x) can replace the values.
        """
        covariates, terms = model.covariates, model.encoding.terms
        is_suspect, ranges = self.rows[covariates.piece_rows], {}
        if self.name not in model.encoding.kinds or not is_suspect.any() or is_suspect.all():
            return {}
        factors = {term_text(term): term for term in terms.terms}
        sources = [*(factors[term] for term in model.terms), terms.offsets]
        for k, source in enumerate(sources):
            if any(self.name in factor.values() for factor in source):
                column = covariates.matrix[:, k] if k < len(model.names) else covariates.offset
                assert column is not None
                low, high = float(column[~is_suspect].min()), float(column[~is_suspect].max())
                margin = (high - low) / 50 or np.inf
                if column.min() < low - margin or column.max() > high + margin:
                    ranges[k] = low - margin, high + margin
        return ranges


def offset_limits(offset: Floats, counts: Floats | None, far: float) -> tuple[float, float]:
    """An offset is extreme if it is over `far` from the median, and far beyond most others.

    An offset is already a log hazard ratio, so the limit does not depend on any unit.
    """
    middle = float(np.median(repeated(offset, counts)))
    reach = max(far, 4 * float(np.quantile(repeated(np.abs(offset - middle), counts), 0.9)))
    return middle - reach, middle + reach


def find_suspects(
    frame: pd.DataFrame,
    names: Iterable[str],
    rows: Mask | None = None,
    row_counts: Floats | None = None,
) -> list[SuspectValues]:
    """Look at the numeric columns among `names`, in all rows or the given ones."""
    numeric = [column for name in names if (column := frame[name]).dtype.kind in "fiu"]
    values = [(column.name, column.to_numpy(dtype=float, na_value=np.nan)) for column in numeric]
    return list(filter(None, each(lambda named: find_suspect(*named, rows, row_counts), values)))


def find_suspect(
    name: str, values: Floats, rows: Mask | None = None, row_counts: Floats | None = None
) -> SuspectValues | None:
    seen = np.isfinite(values) if rows is None else np.isfinite(values) & rows
    distinct, counts = np.unique(values[seen], return_counts=True)
    if row_counts is not None:
        counts = np.bincount(np.searchsorted(distinct, values[seen]), row_counts[seen])
    if len(distinct) < 3:
        return None
    n_low, n_high = _n_strays(distinct[::-1], counts[::-1]), _n_strays(distinct, counts)
    usual = distinct[n_low : len(distinct) - n_high]
    if n_low + n_high == 0 or len(usual) < 2:
        return None
    strays = np.setdiff1d(distinct, usual)
    found, is_code = seen & np.isin(values, strays), _match(_SURE_CODE, strays).any()
    return SuspectValues(name, found, strays.tolist(), (usual[0], usual[-1]), bool(is_code))


def _n_strays(values: Floats, counts: Floats) -> int:
    """How many of the last distinct `values`, which rise or fall, lie apart from the rest."""
    middle, n_all = (len(values) - 1) // 2, counts.sum()
    for last in range(max(middle, len(values) - 1 - _MOST_DISTINCT, 1), len(values) - 1):
        edge, nearest, centre = values[last], values[last + 1], values[min(middle, last - 1)]
        if abs(nearest - edge) <= abs(edge - centre) / 4 and not nearest < 0 <= edge:
            continue  # no rule of `_lie_apart` takes so small a gap
        rest, strays, n_rows = values[: last + 1], values[last + 1 :], counts[last + 1 :].sum()
        if _lie_apart(rest, strays, centre, n_rows, n_rows / n_all):
            return len(strays)
    return 0


def _lie_apart(rest: Floats, strays: Floats, middle: float, n_rows: int, share: float) -> bool:
    """Whether the `strays`, which are in `n_rows` rows, lie apart from the `rest` of the values.

    The *gap* runs from the last of the rest to the first stray. The *reach* runs from the middle of
    the rest to the last of them, so it is about half their range. The gap must always be several
    times the usual step between values. Beyond that:

    - A sure code needs a gap of over one reach, or of over a quarter if it is in 3 or more rows.
    - A possible code, such as 9 or 0, must be repeated, and needs a gap of over one reach.
    - For either kind of code, it is also enough to be the only negative values.
    - Any other value must be rare, and needs a gap of over two reaches. Skewed measurements have
      wide gaps by nature, so a large positive value must also lie apart on the log scale.
    """
    edge, nearest = rest[-1], strays[0]
    gap, reach = abs(nearest - edge), abs(edge - middle)
    is_only_negative = nearest < 0 <= edge
    if gap < thresholds.SUSPECT_STEPS * np.quantile(np.abs(np.diff(rest)), 0.9):
        return False
    is_sure = _match(_SURE_CODE, strays)
    if is_sure.all() and (gap > reach or n_rows > 2 or is_only_negative):
        return True
    is_repeated_code = n_rows > 1 and np.all(is_sure | _match(_POSSIBLE_CODE, strays))
    if is_repeated_code and (nearest != 0 or share <= thresholds.SUSPECT_ZEROS):
        return bool(gap > reach or is_only_negative)
    if gap <= 2 * reach or (n_rows > 1 and share > thresholds.SUSPECT_SHARE):
        return False
    is_skewed = rest[0] >= 0 and nearest > edge > middle > 0
    return not is_skewed or bool(np.log(nearest / edge) > np.log(edge / middle) / 2)


def _match(pattern: re.Pattern[str], values: Floats) -> Mask:
    return np.array([pattern.fullmatch(f"{value:.10g}") is not None for value in values])
