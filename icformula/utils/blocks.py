"""Work on a long matrix in blocks of rows, so that little is copied and threads can share it.

The blocks depend on the matrix alone, and are added up in order. So the number of threads cannot
change a result.

Sums over rows use np.dot, here and in the engine. The operator @ holds the GIL whenever its result
has under 500 entries, however long the sum.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import reduce
from typing import TypeVar

import numpy as np

from icformula.utils.arrays import Floats

Item = TypeVar("Item")
Result = TypeVar("Result")

BLOCK_ROWS = 2**15
MANY_ROWS = 2**15  # with fewer, threads would mostly wait for the GIL

_this_thread = threading.local()  # holds a pool only in the thread that asked for one


@contextmanager
def sharing_blocks(n_jobs: int | None, n_rows: int) -> Iterator[None]:
    """Within this, `each` uses as many threads as joblib would use workers, up to one per core."""
    if n_rows < MANY_ROWS:
        yield
        return
    import joblib

    n_threads = min(joblib.effective_n_jobs(n_jobs), joblib.cpu_count())
    with ThreadPoolExecutor(n_threads) as pool:
        before, _this_thread.pool = (
            getattr(_this_thread, "pool", None),
            pool if n_threads > 1 else None,
        )
        try:
            yield
        finally:
            _this_thread.pool = before


def each(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """The results in order. Each thread treats floating-point errors as the caller does."""
    if (pool := getattr(_this_thread, "pool", None)) is None or len(items) < 2:
        return map(work, items)
    settings = np.geterr()

    def as_the_caller(item: Item) -> Result:
        with np.errstate(**settings):
            return work(item)

    return pool.map(as_the_caller, items)


def row_blocks(stop: int, start: int = 0, height: int = BLOCK_ROWS) -> list[slice]:
    return [slice(k, min(k + height, stop)) for k in range(start, stop, height)]


def fill(out: Floats, values: Callable[[slice], Floats]) -> Floats:
    """Set each block of the rows of `out` to its `values`."""

    def write(rows: slice) -> None:
        out[rows] = values(rows)

    list(each(write, row_blocks(len(out))))
    return out


def total(values: Callable[[slice], Floats], n_rows: int) -> Floats:
    """The sum of each block's `values`."""
    return reduce(np.add, each(values, row_blocks(n_rows) or [slice(0)]))


def gram(matrix: Floats, factors: Floats | None = None) -> Floats:
    """The cross-product of a matrix, with each row multiplied by its factor."""

    def product(rows: slice) -> Floats:
        block = matrix[rows] if factors is None else matrix[rows] * factors[rows]
        return np.dot(block.T, block)

    return total(product, len(matrix))


def quadratic_forms(vectors: Floats, matrix: Floats) -> Floats:
    """v'Mv for each row v."""

    def forms(rows: slice) -> Floats:
        return np.einsum("ij,ij->j", matrix @ vectors[rows].T, vectors[rows].T)

    return fill(np.empty(len(vectors)), forms)
