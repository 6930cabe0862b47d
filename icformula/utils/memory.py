"""Reusing memory, and refusing a matrix or a result that is too large for it."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from icformula.errors import ArgumentError, FormulaError
from icformula.limits import MAX_MATRIX_CELLS

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_COPIES = 3  # a fit holds at least this many arrays of its matrix's size at once

# Until glibc has once freed a block this large, it hands smaller ones back to the system, and
# fetching them again can take as long as the arithmetic. The block is never written, so it is free.
np.empty(30 * 2**20, np.uint8)


def refuse_too_many_cells(n_rows: int, n_columns: float, what: str, cure: str) -> None:
    cells = n_rows * n_columns
    if cells > MAX_MATRIX_CELLS:
        limit = f"the limit is {MAX_MATRIX_CELLS:,} cells"
    elif not has_room(_COPIES * cells):
        limit = f"that takes over {8e-9 * _COPIES * cells:.1f} GB, which is past the memory limit"
    else:
        return
    raise FormulaError(
        f"{what} need {n_columns:,.0f} columns on {n_rows:,} rows or pieces of follow-up; "
        f"{limit}. {cure}"
    )


def within_memory(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For work whose need of memory can be foreseen only in part."""

    @wraps(work)
    def guarded(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            return work(*args, **options)
        except MemoryError:
            pass  # Raising from here would keep the large arrays alive, in the traceback.
        raise ArgumentError("This request is past the memory limit. Ask for fewer in each call.")

    return guarded


def has_room(n_numbers: float) -> bool:
    """An array that is never written to uses no memory, but the system can still refuse it."""
    try:
        np.empty(int(n_numbers) if n_numbers > 0 else 0)
    except MemoryError:
        return False
    return True
