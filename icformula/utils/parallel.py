"""Spreading tasks through joblib, with one BLAS thread each and a progress bar."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from functools import cache, partial
from itertools import islice
from numbers import Integral
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from icformula.errors import ArgumentError

Task = TypeVar("Task")
Result = TypeVar("Result")

_QUIET_SECONDS = 2.0
_TASKS_PER_WORKER = 4


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _SharedBlasLimit:
    """The BLAS limit belongs to the process: the first thread sets it, and the last restores it."""

    def __init__(self) -> None:
        self.renew_lock()
        self._users = 0
        self._limit: Any = None

    def renew_lock(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_BLAS_LIMIT = _SharedBlasLimit()
if hasattr(os, "register_at_fork"):  # a forked worker may inherit the lock while it is held
    os.register_at_fork(after_in_child=_BLAS_LIMIT.renew_lock)


def one_blas_thread() -> AbstractContextManager[Any]:
    """The matrices here are too narrow to gain from BLAS threads, and workers would compete."""
    return _BLAS_LIMIT


def check_jobs(n_jobs: object) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ArgumentError(
            f"n_jobs must be a number of workers, -1 for all cores, or None, not {n_jobs!r}."
        )


def run_tasks(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    sizes: Sequence[int],
    unit: str,
    n_jobs: int | None,
    progress: bool | None,
    prefer: str = "processes",
) -> Iterator[tuple[int, Result]]:
    """Yield each task's position and result as it finishes. `sizes` measure progress.

    Tasks are taken from `tasks` only shortly before they run.
    """
    bar = progress_bar(sum(sizes), unit, progress)
    calls = (partial(_run_one, work, *task) for task in enumerate(tasks))
    with bar, one_blas_thread(), closing(_as_they_finish(calls, n_jobs, prefer)) as results:
        for position, result in results:
            bar.update(sizes[position])
            yield position, result


def progress_bar(total: int, unit: str, progress: bool | None) -> Any:
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=f" {unit}",
        disable=not (watched if progress is None else progress),
        delay=_QUIET_SECONDS if progress is None else 0,
        leave=bool(progress),
    )


def _as_they_finish(
    calls: Iterator[Callable[[], Result]], n_jobs: int | None, prefer: str
) -> Generator[Result, None, None]:
    import joblib

    # Processes are joblib's default. To ask for them is an error under require="sharedmem".
    hint = "threads" if prefer == "threads" else None
    options = {"n_jobs": n_jobs, "prefer": hint, "batch_size": 1}
    backend, _ = joblib.parallel.get_active_backend(prefer=hint)
    # The data travel inside the function, not as arguments: Dask would scatter large arguments,
    # and scattered data die with their worker.
    if backend.supports_return_generator:
        pool = joblib.Parallel(return_as="generator_unordered", **options)
        yield from pool(joblib.delayed(call)() for call in calls)
        return
    # The multiprocessing back end returns whole lists only, and cannot pickle a lambda. Short
    # lists keep the progress bar and the checkpoints going.
    with joblib.Parallel(**options) as pool:
        step = _TASKS_PER_WORKER * joblib.effective_n_jobs(pool.n_jobs)
        while portable := list(map(joblib.wrap_non_picklable_objects, islice(calls, step))):
            yield from pool(joblib.delayed(call)() for call in portable)


def _run_one(work: Callable[[Task], Result], position: int, task: Task) -> tuple[int, Result]:
    with one_blas_thread():
        return position, work(task)
