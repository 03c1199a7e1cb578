"""Running a sweep's points on a Dask cluster."""

import secrets
import threading
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from typing import Any

from aoilp._runtime import memory, threads, watch
from aoilp.errors import InvalidInput, ModelTooLarge, SolverFailed
from aoilp.studies._grid import Row, SweepPoint
from aoilp.studies._workers import BYTES_PER_PROCESS, Results

# In seconds: how often to poll the cluster, and how long to wait for it to have a worker.
_POLL_INTERVAL, _WORKER_TIMEOUT = 0.2, 20
_BACKLOG = 1000
# Dask pauses a worker at 80% of its memory limit, and kills it at 95%.
_PLANNED_SHARE, _STOPPING_SHARE = 0.8, 0.88
# The topic under which Dask logs an event when it kills a worker for its memory.
_MEMORY_KILLS_TOPIC = "worker-restart-memory"


def run_on_cluster(points: Iterator[SweepPoint], address: str, limit: float | None) -> Results:
    client = _connect(address)
    running: dict[Future[list[Row]], SweepPoint] = {}
    monitor = _Monitor(client)
    try:
        executor = client.get_executor(pure=False)
        while True:
            for point in islice(points, _BACKLOG - len(running)):
                running[executor.submit(_run, point.packed(), limit, monitor.topic)] = point
            if not running:
                return
            watch.checkpoint("Waiting for the workers")
            for future in wait(running, _POLL_INTERVAL, FIRST_COMPLETED).done:
                yield monitor.rows(future, running.pop(future))
            for future in monitor.too_large(running):
                future.cancel()
                yield running.pop(future).failed(_too_large())
    finally:
        client.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InvalidInput(
            "running on a scheduler needs Dask; install aoilp with its extra [dask]"
        ) from None
    try:
        client = Client(address, timeout=_WORKER_TIMEOUT / 2, set_as_default=False)
    except (OSError, ValueError):
        raise InvalidInput(
            f"no Dask scheduler answers at {address}; start one with 'dask scheduler'"
        ) from None
    try:
        client.wait_for_workers(1, timeout=_WORKER_TIMEOUT)
    except TimeoutError:
        client.close()
        raise InvalidInput(
            f"the cluster has no worker; start one with 'dask worker {address}'"
        ) from None
    return client


class _Monitor:
    """Detects workers that were lost or killed. Each point logs its start under ``topic``."""

    def __init__(self, client: Any) -> None:
        self._client, self.topic = client, f"aoilp-{secrets.token_hex(6)}"
        self._last_poll = self._had_worker = time.monotonic()
        self._killed: set[str] = set()

    def rows(self, future: Future[list[Row]], point: SweepPoint) -> list[Row]:
        from distributed import KilledWorker

        if future.cancelled():
            raise _lost_scheduler()
        try:
            return future.result()
        except KilledWorker as error:
            if error.last_worker.address in self._killed:
                return point.failed(_too_large())
            return point.failed(SolverFailed("every worker that tried this point died"))

    def too_large(self, running: dict[Future[list[Row]], SweepPoint]) -> list[Future[list[Row]]]:
        """Return the points that alone used up a worker's memory. Dask would retry them."""
        if time.monotonic() < self._last_poll + _POLL_INTERVAL:
            return []
        self._last_poll = time.monotonic()
        self._require_worker()
        kills = self._ask("get_events", _MEMORY_KILLS_TOPIC)
        killed = {event["worker"] for _, event in kills} - self._killed
        self._killed |= killed
        starts = [event for _, event in self._ask("get_events", self.topic)] if killed else []
        culprits = []
        for worker in killed:
            begun = {start["point"] for start in starts if start["worker"] == worker}
            unfinished = [f for f in running if running[f].number in begun and not f.done()]
            culprits += unfinished if len(unfinished) == 1 else []
        return list(dict.fromkeys(culprits))

    def _require_worker(self) -> None:
        if self._ask("nthreads"):
            self._had_worker = self._last_poll
        elif self._last_poll - self._had_worker > _WORKER_TIMEOUT:
            raise SolverFailed(
                "the Dask cluster has lost its last worker; start one, and run the sweep again"
            )
        else:
            watch.notice(
                f"The cluster has lost its last worker; waiting {_WORKER_TIMEOUT} s for another."
            )

    def _ask(self, question: str, *arguments: str) -> Any:
        if self._client.status != "running":
            raise _lost_scheduler()
        try:
            return getattr(self._client, question)(*arguments)
        except Exception as error:  # what Dask raises depends on when the connection broke
            raise _lost_scheduler() from error


def _too_large() -> ModelTooLarge:
    return ModelTooLarge(
        "the point used up the memory of its Dask worker; give the workers more memory"
    )


def _lost_scheduler() -> SolverFailed:
    return SolverFailed(
        "lost the connection to the Dask scheduler; restart it, and run the sweep again"
    )


def _run(packed: bytes, limit: float | None, topic: str) -> list[Row]:
    from distributed import get_worker

    worker, point = get_worker(), SweepPoint.unpacked(packed)
    worker.log_event(topic, {"point": point.number, "worker": worker.address})
    whole = worker.memory_manager.memory_limit or memory.resident() + memory.available()
    room = max(_PLANNED_SHARE * whole - BYTES_PER_PROCESS, 1)
    share = min(limit, room) if limit else room / worker.state.nthreads
    source = "memory_limit" if share == limit else "a point's share of its Dask worker"
    with threads.single_threaded(), memory.shared(share, _STOPPING_SHARE * whole, source):
        rows = point.run()
    # Wait for any solver that could not be cancelled, as the next point needs its memory.
    watch.has_abandoned_solver(patience=threading.TIMEOUT_MAX)
    return rows
