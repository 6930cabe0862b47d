"""The same results on threads, on processes, and on a Dask cluster that loses a worker."""

import os
import signal
import threading
import time

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import icformula as icf
from icformula.utils.parallel import one_blas_thread, run_tasks
from tests.helpers import DESIGN, FORMULA


def draws():
    return icf.Model(FORMULA, icf.simulate(3000), DESIGN).fit(4000).draws


def studies():
    return icf.study({"n": 300, "q_s": 0.4}, 60)


def scans():
    data, noise = icf.simulate(), np.random.default_rng(0).standard_normal((1000, 250))
    data = data.join(data[["X"] * 250].set_axis([f"m{k}" for k in range(250)], axis=1) + noise)
    return icf.scan("Surv_ic(L, R) ~ marker + Z", data, DESIGN, markers=data.columns[-250:])


@pytest.fixture
def client():
    """A new cluster for each test, since Dask does not always replace a killed worker."""
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def kill_a_busy_worker(client, killed, finished):
    pids, scheduler = client.run(os.getpid), client.cluster.scheduler
    while not finished.is_set():
        for address, worker in list(scheduler.workers.items()):
            if worker.processing:
                os.kill(pids[address], signal.SIGKILL)
                killed.append(address)
                return
        time.sleep(0.002)


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
@pytest.mark.parametrize("work", [draws, studies, scans])
def test_dask_gives_the_same_result_though_a_worker_is_killed(client, work):
    client.wait_for_workers(2, timeout=120)
    expected, killed, finished = work(), [], threading.Event()
    killer = threading.Thread(target=kill_a_busy_worker, args=(client, killed, finished))
    killer.start()
    try:
        with joblib.parallel_config(backend="dask"):
            found = work()
    finally:
        finished.set()
        killer.join()
    assert killed and found.identical(expected)


def test_processes_give_the_same_study():
    one, two = (icf.study({"n": 300, "q_s": 0.4}, 30, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert one.identical(two)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_study_where_joblib_requires_shared_memory(n_jobs):
    expected = icf.study({"n": 300, "q_s": 0.4}, 22)
    with joblib.parallel_config(require="sharedmem"):
        assert icf.study({"n": 300, "q_s": 0.4}, 22, n_jobs=n_jobs).identical(expected)


@pytest.mark.parametrize("prefer", ["threads", "processes"])
def test_each_task_has_one_blas_thread(prefer):
    def blas_threads(_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    options = {"sizes": [1, 1], "unit": "tasks", "n_jobs": 2, "progress": False, "prefer": prefer}
    assert dict(run_tasks(blas_threads, [0, 1], **options)) == {0: {1}, 1: {1}}


def test_the_multiprocessing_back_end():
    options = {"sizes": [1] * 20, "unit": "tasks", "n_jobs": None, "progress": False}
    model = icf.Model(FORMULA, icf.simulate(400), DESIGN)
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        found = dict(run_tasks(lambda k: (k * k, os.getpid()), range(20), **options))
        fit = model.fit(100)
    assert [found[k][0] for k in range(20)] == [k * k for k in range(20)]
    assert found[0][1] != os.getpid()
    assert fit.draws.identical(model.fit(100).draws)


def test_the_blas_limit_lasts_until_its_last_user_leaves():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == before
