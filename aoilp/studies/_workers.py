"""Running a sweep's points in this process, or on processes of this machine.

Each worker is monitored separately. So if one dies, exceeds its time limit or takes too much
memory, only its own point is affected.
"""

import math
import os
import signal
import threading
import time
import traceback
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from typing import Any

import psutil

from aoilp._runtime import memory, threads, watch
from aoilp.errors import AoilpError, SolverFailed
from aoilp.studies._grid import Row, SweepPoint

Results = Generator[list[Row], None, None]

BYTES_PER_PROCESS = 3e8
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# In seconds: how often to poll the workers, and how long one may run past its time limit.
_POLL_INTERVAL, _GRACE = 0.1, 10


def run_here(points: Iterator[SweepPoint], memory_limit: float | str | None) -> Results:
    for point in points:
        watch.checkpoint("Solving a point")
        with memory.limited(memory_limit):
            rows = point.run()
        yield rows


def run_on_processes(points: Iterator[SweepPoint], count: int, limit: float) -> Results:
    """Yield each finished point's rows. The points that run together fit in ``limit`` bytes."""
    workers: list[_Worker] = []
    waiting = deque[tuple[SweepPoint, float]]()
    room, each = limit - count * BYTES_PER_PROCESS, max(limit - BYTES_PER_PROCESS, limit / 2, 1)
    try:
        while True:
            workers = [worker for worker in workers if not worker.has_ended]
            busy = [worker for worker in workers if worker.point]
            if not waiting and (point := next(points, None)):
                waiting.append((point, point.bytes_needed()))
            if not waiting and not busy:
                return
            need = sum(worker.need for worker in busy) + (waiting[0][1] if waiting else math.inf)
            if not busy or (len(busy) < count and need <= room):
                if len(busy) == len(workers):
                    workers.append(_Worker())
                next(w for w in workers if not w.point).give(*waiting.popleft(), each)
                continue
            watch.checkpoint("Waiting for the workers")
            wait([worker.pipe for worker in busy], _POLL_INTERVAL)
            yield from filter(None, (worker.rows() for worker in busy))
            if evicted := _make_room(workers, limit):
                waiting.appendleft((evicted, math.inf))
    finally:
        for worker in workers:
            worker.end()


def _make_room(workers: list["_Worker"], limit: float) -> SweepPoint | None:
    """If the workers exceed the memory limit, end one, and return its point if it had one.

    An idle worker is ended first, or else the one that started its point last.
    """
    alive = [worker for worker in workers if not worker.has_ended]
    if len(alive) < 2 or sum(worker.resident() for worker in alive) <= limit:
        return None
    latest = max(alive, key=lambda worker: (not worker.point, worker.given_at))
    latest.end()
    return latest.point


class _Worker:
    def __init__(self) -> None:
        from loky.backend import get_context

        self.point: SweepPoint | None = None
        self.need, self.given_at, self.has_ended = 0.0, 0.0, False
        self._deadline: float | None = None  # set once the worker has begun its point
        context = get_context("loky")
        try:
            self.pipe, theirs = context.Pipe()
            arguments = theirs, os.getpid()
            self._process = context.Process(target=_serve, args=arguments, env=_ONE_THREAD)
            with _children_ignore_ctrl_c(), theirs:
                self._process.start()
        except OSError as error:
            raise SolverFailed(f"cannot start a worker ({error}); use fewer workers") from None

    def give(self, point: SweepPoint, need: float, limit: float) -> None:
        self.point, self.need, self.given_at, self._deadline = point, need, time.monotonic(), None
        with suppress(OSError):  # if the worker has died, `rows` reports it
            self.pipe.send((point.packed(), limit))

    def rows(self) -> list[Row] | None:
        """Return the rows of the point, if it has ended."""
        if not (point := self.point):
            return None
        try:
            if not self.pipe.poll():  # on Windows, this raises if the worker has died
                is_late = self._deadline is not None and time.monotonic() > self._deadline
                cause = "its worker was stopped for running past the time limit"
                return self._lost(point, cause) if is_late else None
            answer, is_reusable = self.pipe.recv()
        except (EOFError, OSError):
            if self._deadline is None:
                raise SolverFailed(
                    "a worker died before it began its point; use fewer workers"
                ) from None
            return self._lost(point, "its worker died, perhaps for lack of memory")
        if isinstance(answer, Exception):
            raise answer
        if not answer:
            self._deadline = time.monotonic() + point.options.get("time_limit", math.inf) + _GRACE
            return None
        self.point = None
        if not is_reusable:
            self.end()
        return list(answer)

    def _lost(self, point: SweepPoint, cause: str) -> list[Row]:
        self.end()
        return point.failed(SolverFailed(cause))

    def resident(self) -> float:
        with suppress(psutil.Error):
            return float(psutil.Process(self._process.pid).memory_info().rss)
        return 0.0

    def end(self) -> None:
        if self.has_ended:
            return
        self.has_ended = True
        with suppress(psutil.Error):
            own = psutil.Process(self._process.pid)
            for process in (own, *own.children(recursive=True)):
                process.kill()
        self._process.join()
        self.pipe.close()


def _serve(pipe: Any, parent: int) -> None:
    """Reply twice to each point: with an empty list at its start, then with its rows or error."""
    import cloudpickle

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            packed, limit = pipe.recv()
            answer: list[Row] | Exception
            try:
                point = SweepPoint.unpacked(packed)
                pipe.send(([], True))
                with threads.single_threaded(), memory.limited(limit):
                    answer = point.run()
            except Exception as error:
                if not isinstance(error, AoilpError):
                    error.add_note(f"In the worker: {traceback.format_exc()}")
                answer = error
            # If a solver could not be cancelled, only ending this process frees its memory.
            pipe.send_bytes(cloudpickle.dumps((answer, not watch.has_abandoned_solver(patience=1))))


@contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    """Block Ctrl-C in the processes started within the block, so that only this one handles it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _exit_with_parent(parent: int) -> None:
    """End this worker when the sweep's own process is killed."""
    try:
        process = psutil.Process(parent)
        while process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_INTERVAL)
    finally:
        os._exit(1)
