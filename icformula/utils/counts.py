"""Statistics of a table in which a row stands for several identical subjects.

Everywhere, counts of None mean that each row is one subject.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from icformula.utils.arrays import Floats, Mask

_MOST_COPIES = 2_000_000


def repeated(values: Any, counts: Floats | None, most: int = _MOST_COPIES) -> Any:
    """One column of the expanded table, for a median, a knot or the like.

    Beyond `most` subjects, all counts shrink in proportion, which hardly moves such a statistic.
    """
    if counts is None:
        return values
    shrunk = counts * min(1, most / max(counts.sum(), 1))
    return np.repeat(values, np.ceil(shrunk).astype(int), axis=0)


def count(rows: Mask, counts: Floats | None) -> int:
    """The number of subjects in some rows."""
    return int(np.count_nonzero(rows) if counts is None else counts @ rows)


def counts_of(counts: Floats | None, rows: Any) -> Floats | None:
    return None if counts is None else counts[rows]
