"""Spreading tasks through joblib, with one BLAS thread each and a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from functools import cache, partial
from numbers import Integral
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from icformula.errors import ArgumentError

Task = TypeVar("Task")
Result = TypeVar("Result")

_QUIET_SECONDS = 2.0


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """The matrices here are too thin for BLAS threads to pay, and workers would fight over them."""
    return _thread_pools().limit(limits=1, user_api="blas")


def check_jobs(n_jobs: object) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ArgumentError(
            f"n_jobs must be a number of workers, -1 for all cores, or None, not {n_jobs!r}."
        )


def run_tasks(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    sizes: Sequence[int],
    unit: str,
    n_jobs: int | None,
    progress: bool | None,
    prefer: str = "processes",
) -> Iterator[tuple[int, Result]]:
    """Yield each task's position and result as it finishes. `sizes` measure progress."""
    import joblib
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    bar = tqdm(
        total=sum(sizes),
        unit=f" {unit}",
        disable=not (watched if progress is None else progress),
        delay=_QUIET_SECONDS if progress is None else 0,
        leave=bool(progress),
    )
    # The data travel inside the function, not as arguments: Dask would scatter large arguments,
    # and scattered data die with their worker.
    calls = (joblib.delayed(partial(_run_one, work, *task))() for task in enumerate(tasks))
    pool = joblib.Parallel(
        n_jobs=n_jobs, prefer=prefer, return_as="generator_unordered", batch_size=1
    )
    with bar, one_blas_thread(), closing(pool(calls)) as results:
        for position, result in results:
            bar.update(sizes[position])
            yield position, result


def _run_one(work: Callable[[Task], Result], position: int, task: Task) -> tuple[int, Result]:
    with one_blas_thread():
        return position, work(task)
