"""Running a sweep's points here, on local processes or on a Dask cluster."""

import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from typing import Any

import psutil

from aoilp._runtime import memory, threads, watch
from aoilp.errors import InvalidInput, SolverFailed
from aoilp.studies._point import Point, Row

Results = Generator[list[Row], None, None]

_BYTES_PER_PROCESS = 3e8
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CLUSTER_WAIT, _CLUSTER_BACKLOG = 20, 1000


def run_locally(points: Sequence[Point], workers: int, limit: float) -> Results:
    """Yield each point's rows as it ends; the points that run together fit within ``limit``."""
    workers = min(workers, len(points), int(limit / _BYTES_PER_PROCESS / 2))
    if workers <= 1:
        yield from (point.run(limit) for point in points)
        return
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        workers, env=_ONE_THREAD, initializer=_follow, initargs=(os.getpid(),)
    )
    waiting, running = deque(points), dict[Future[list[Row]], float]()
    room = limit - workers * _BYTES_PER_PROCESS
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                need = waiting[0].bytes_needed()
                if running and need + sum(running.values()) > room:
                    break
                with _deaf_children():
                    running[pool.submit(_run, _packed(waiting.popleft()), limit)] = need
            for future in _next_done(running):
                del running[future]
                yield future.result()
    except BrokenExecutor:
        raise SolverFailed(
            "a worker died, perhaps for lack of memory; run the sweep again, with fewer workers"
        ) from None
    finally:
        pool.shutdown(kill_workers=True)


def run_on_cluster(points: Sequence[Point], address: str, limit: float | None) -> Results:
    client = _connect(address)
    waiting, running = deque(points), dict[Future[list[Row]], Point]()
    try:
        executor = client.get_executor(pure=False)
        while waiting or running:
            while waiting and len(running) < _CLUSTER_BACKLOG:
                point = waiting.popleft()
                running[executor.submit(_run_on_dask, _packed(point), limit)] = point
            for future in _next_done(running, client):
                yield _cluster_result(future, running.pop(future))
    finally:
        client.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InvalidInput("scheduler needs Dask; install aoilp with its extra [dask]") from None
    try:
        client = Client(address, timeout=_CLUSTER_WAIT / 2, set_as_default=False)
    except (OSError, ValueError):
        raise InvalidInput(
            f"no Dask scheduler answers at {address}; start one with 'dask scheduler'"
        ) from None
    try:
        client.wait_for_workers(1, timeout=_CLUSTER_WAIT)
    except TimeoutError:
        client.close()
        raise InvalidInput(
            f"the cluster has no worker; start one with 'dask worker {address}'"
        ) from None
    return client


def _cluster_result(future: Future[list[Row]], point: Point) -> list[Row]:
    from distributed import KilledWorker

    if future.cancelled():
        raise _lost_cluster()
    try:
        return future.result()
    except KilledWorker:
        return point.failed(SolverFailed("each worker that took this point died"))


def _lost_cluster() -> SolverFailed:
    return SolverFailed("the Dask scheduler went away; start it, and run the sweep again")


def _next_done(running: Any, client: Any = None) -> set[Future[list[Row]]]:
    while True:
        watch.checkpoint("Waiting for the workers")
        if done := wait(running, 0.2, FIRST_COMPLETED).done:
            return done
        if client and client.status != "running":
            raise _lost_cluster()


def _packed(point: Point) -> bytes:
    """Pack by value a model that the worker could not import."""
    import cloudpickle

    return bytes(cloudpickle.dumps(point))


def _run(packed: bytes, limit: float) -> list[Row]:
    point: Point = pickle.loads(packed)  # from `_packed`, never from a file
    with threads.single_threaded():
        return point.run(limit)


def _run_on_dask(packed: bytes, limit: float | None) -> list[Row]:
    from distributed import get_worker

    worker = get_worker()
    share = (worker.memory_manager.memory_limit or memory.available()) / worker.state.nthreads
    return _run(packed, limit or share)


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes started meanwhile never see Ctrl-C, which is for this one to handle."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow(parent: int) -> None:
    """End this worker when the sweep's own process is killed."""

    def watch_parent() -> None:
        try:
            process = psutil.Process(parent)
            while process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch_parent, daemon=True).start()
