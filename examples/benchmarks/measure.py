"""Timing one contender on one case, at the accuracy that all must reach."""

import json
import math
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from cases import CASES, Arrays
from contenders import CONTENDERS
from timing import ACCURACY, median_time, peak_bytes, report, timed

LOOSEST, TIGHTEST = 1e-7, 1e-13
# A variant is stopped at this multiple of the best time so far, but never before SHORTEST_LIMIT.
PATIENCE, SHORTEST_LIMIT = 1.5, 0.5


def reference(case_name: str, folder: str, limit: str) -> None:
    """Store the case's arrays, and the values that every contender must reach."""
    import aoilp

    case = CASES[case_name]
    arrays, tiny = case.arrays(), case.tiny().arrays()
    arrays.save(Path(folder, "arrays.npz"))
    tiny.save(Path(folder, "tiny.npz"))
    mdp = case.build() if case.family == "shared-queue" else arrays.to_mdp()
    solve = partial(aoilp.solve, mdp, **case.criterion, time_limit=float(limit))
    try:
        best = solve(tolerance=ACCURACY / 100)
    except aoilp.SolverFailed:  # rounding may leave no room for so narrow a proof
        best = solve()
    np.save(Path(folder, "values.npy"), best.values)
    report(states=mdp.n_states, gap=best.certificate.gap)


def contest(case_name: str, name: str, folder: str, limit: str) -> None:
    """Time a contender's fastest variant."""
    case, contender, truth = CASES[case_name], CONTENDERS[name], np.load(Path(folder, "values.npy"))
    if name == "QuantEcon" and case.discount:  # compiles
        tiny = partial(Arrays.load, Path(folder, "tiny.npz"))
        contender(case.tiny(), tiny, abs(truth[0]))["mpi, k=20"](1e-3)()
    variants = contender(case, partial(Arrays.load, Path(folder, "arrays.npz")), abs(truth[0]))
    results, seconds_allowed, peak = [], float(limit), peak_bytes()
    for label, variant in variants.items():
        trial = _trial(variant, truth, seconds_allowed, warms_up=name.startswith("aoilp"))
        result = _in_a_fork(trial, seconds_allowed)
        results.append(result | {"variant": label})
        results[-1]["peak_bytes"] = max(peak, result.get("peak_bytes", 0))
        if result.get("error", math.inf) <= ACCURACY:
            seconds_allowed = min(
                seconds_allowed, max(PATIENCE * result["seconds"], SHORTEST_LIMIT)
            )
    report(**min(results, key=_rank, default={"unsupported": True}), variants=results)


def _rank(result: dict) -> tuple:
    return (
        max(result.get("error", math.inf), ACCURACY),
        "failed" in result,
        result.get("seconds", 0),
    )


def _trial(variant: Callable, truth: np.ndarray, limit: float, warms_up: bool) -> Iterator[dict]:
    """Tighten the tolerance until the values are accurate, and yield the result of each run."""
    if warms_up:  # which kernels aoilp loads depends on the size, so a tiny case would not do
        timed(variant(LOOSEST), limit)
    tolerance, error, scale = LOOSEST, math.inf, np.maximum(abs(truth), abs(truth[0]))
    while True:
        seconds, values = timed(variant(tolerance), limit)
        peak = peak_bytes()
        values = np.asarray(values() if callable(values) else values)
        before, error = error, float(np.nan_to_num(np.max(abs(values - truth) / scale), nan=1e300))
        del values
        result = {"seconds": seconds, "error": error, "tolerance": tolerance, "peak_bytes": peak}
        yield result
        if error <= ACCURACY or error == before or tolerance <= TIGHTEST:
            break
        tolerance = max(
            tolerance / 10 ** math.ceil(math.log10(min(error / ACCURACY, 1e6))), TIGHTEST
        )
    yield result | {"seconds": median_time(partial(variant, tolerance), limit, seconds)}


def _in_a_fork(trial: Iterator[dict], limit: float) -> dict:
    """Return the last result of a trial. The limit ends only the fork, not the converted MDP."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def work():
        for result in trial:
            sender.send_bytes(json.dumps(result).encode())

    process = context.Process(target=work)
    process.start()
    process.join()
    is_late = process.exitcode == -signal.SIGALRM
    result = {"over": limit} if is_late else {"failed": f"exit code {process.exitcode}"}
    while receiver.poll():
        result = json.loads(receiver.recv_bytes())
    return result


if __name__ == "__main__":
    {"reference": reference, "contest": contest}[sys.argv[1]](*sys.argv[2:])
