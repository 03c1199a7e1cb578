"""The measurements. `run.py` starts a process for each, so that each has its own peak of memory."""

import faulthandler
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from cases import CASES, Case, queue
from contenders import CONTENDERS

import aoilp

ACCURACY = 1e-8
TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13)
TIME_LIMIT = float(os.environ.get("BENCHMARK_TIME_LIMIT", "180"))
THREE_BOUNDS = {"sampling": 0.24, "age": 4.25, "app_lost": 0.0016}


def report(**facts):
    """Print the results so far; a later line replaces an earlier one."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    facts.setdefault("peak_bytes", peak * (1 if sys.platform == "darwin" else 1024))
    print("RESULT", json.dumps(facts), flush=True)


def timed(work: Callable) -> tuple[float, object]:
    faulthandler.dump_traceback_later(TIME_LIMIT, exit=True)  # works while native code runs
    began = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - began
    faulthandler.cancel_dump_traceback_later()
    return seconds, result


def median_time(prepare: Callable[[], Callable], first: float | None = None) -> float:
    """Up to 11 runs within ten seconds, but at least three unless one takes half a minute."""
    times = [timed(prepare())[0] if first is None else first]
    while times[0] < 30 and (len(times) < 3 or (len(times) < 11 and sum(times) < 10)):
        times.append(timed(prepare())[0])
    return statistics.median(times)


def reference(case_name: str, path: str) -> None:
    case = CASES[case_name]
    criterion = {"discount": case.discount, "average": case.discount is None}
    best = aoilp.solve(case.build(), **criterion, method="accelerated", tolerance=1e-11)
    np.save(path, best.values)
    report(states=len(best.values))


def contest(case_name: str, name: str, path: str) -> None:
    """Time a contender's fastest variant, at the loosest tolerance that is accurate enough."""
    case, contender = CASES[case_name], CONTENDERS[name]
    small = Case(case.family, (3, 8) if case.family == "queue" else (6_000,)).build()
    for variant in contender(small, case.discount, 1.0).values():
        variant(1e-3)()  # compiles
    truth = np.load(path)
    size, results = abs(truth[0]), []
    for label, variant in contender(case.build(), case.discount, size).items():
        error = np.inf
        for tolerance in TOLERANCES:
            seconds, values = timed(variant(tolerance))
            values = np.asarray(values() if callable(values) else values)
            before, error = error, float(np.abs(values - truth).max() / size)
            if error <= ACCURACY or (error == before and tolerance < ACCURACY):
                break
        seconds = median_time(partial(variant, tolerance), seconds)
        results.append({"seconds": seconds, "error": error, "variant": label})
        report(**min(results, key=lambda r: (r["error"] > ACCURACY, r["seconds"])))
    if not results:
        report(unsupported=True)


def ratio(work: Callable, yardstick: Callable, **facts) -> None:
    work()  # compiles
    seconds, against = median_time(lambda: work), median_time(lambda: yardstick)
    report(seconds=seconds, against=against, **facts)


def accelerated(mdp, **options):
    return partial(aoilp.solve, mdp, method="accelerated", **options)


def bounded(max_age: str, count: str) -> None:
    mdp = queue(8, int(max_age)).build()
    budgets = THREE_BOUNDS if count == "3" else {"sampling": 0.2}
    best, facts = accelerated(mdp, budgets=budgets)(), {}
    if sum(price > 0 for price in best.prices.values()) != int(count):
        raise SystemExit("a bound does not bind")
    if count == "3":
        lp = aoilp.solve(mdp, budgets=budgets, method="dual").certificate.solver_objective
        facts["note"] = f"{abs(lp / best.objective - 1):.0e} from HiGHS's optimum"
    ratio(accelerated(mdp, budgets=budgets), accelerated(mdp), **facts)


def building() -> None:
    model = queue(8, 10)
    ratio(model.build, partial(aoilp.explore, model.start, model.actions, model.transitions))


def analysis(function: str) -> None:
    mdp = queue(8, 14).build()
    ratio(partial(getattr(aoilp, function), mdp, mdp.baselines["max_sampling"]), accelerated(mdp))


def largest() -> None:
    def everything(max_age):
        mdp = queue(8, max_age).build()
        aoilp.steady_state(mdp, accelerated(mdp)().policy)
        return mdp.n_states

    few = everything(10)
    against = median_time(lambda: partial(everything, 10))
    seconds, many = timed(partial(everything, 20))
    seconds = median_time(lambda: partial(everything, 20), seconds)
    report(seconds=seconds, against=against * many / few)


def starting() -> None:
    def python(*arguments):
        return partial(
            subprocess.run, [sys.executable, *arguments], check=True, capture_output=True
        )

    python("-c", "import quantecon")()
    ratio(python("-m", "aoilp", "solve"), python("-c", "import quantecon"), peak_bytes=None)


def simulating() -> None:
    mdp = aoilp.SharedQueue().build()
    work = partial(aoilp.simulate, mdp, aoilp.solve(mdp).policy, 10_000_000)
    work()
    report(seconds=median_time(lambda: work), against=10.0)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
