"""Refusing a matrix that is too large, before any memory is spent on it."""

from __future__ import annotations

import numpy as np

from icformula.errors import FormulaError
from icformula.limits import MAX_MATRIX_CELLS

_COPIES = 3  # a fit holds at least this many arrays of its matrix's size at once


def refuse_too_many_cells(n_rows: int, n_columns: float, what: str, cure: str) -> None:
    cells = n_rows * n_columns
    if cells > MAX_MATRIX_CELLS:
        limit = f"the limit is {MAX_MATRIX_CELLS:,} cells"
    elif not _has_room(_COPIES * cells):
        limit = f"that takes over {8e-9 * _COPIES * cells:.1f} GB, which is past the memory limit"
    else:
        return
    raise FormulaError(
        f"{what} need {n_columns:,.0f} columns on {n_rows:,} rows or pieces of follow-up; "
        f"{limit}. {cure}"
    )


def _has_room(n_numbers: float) -> bool:
    """An array that is never written to uses no memory, but the system can still refuse it."""
    try:
        np.empty(int(n_numbers) if n_numbers > 0 else 0)
    except MemoryError:
        return False
    return True
