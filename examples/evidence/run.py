"""Judge the default `aoilp.solve` on seeded models: python examples/evidence/run.py

It prints a line for each case that is not right, then a table, and exits with 1 if there was one.
"""

import argparse
import faulthandler
import multiprocessing
import sys
import threading
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from evidence.generator import KINDS, draw, kind_of
from evidence.oracle import truth
from evidence.verdict import OUTCOMES, TIME_LIMIT, Verdict, judge

_of_thread = threading.local()


def examine(seed: int, options: argparse.Namespace) -> tuple[Verdict, str]:
    case = draw(seed)
    known = truth(case.mdp, case.arguments, options.cache)
    if options.oracle_only:
        return Verdict("no oracle" if known.status == "unknown" else "right"), case.description
    # Ends the process even if native code ignores the limit.
    faulthandler.dump_traceback_later(4 * options.time_limit + 60, exit=True)
    verdict = judge(case.mdp, case.arguments, known, options.time_limit)
    faulthandler.cancel_dump_traceback_later()
    return verdict, case.description


def examine_apart(seed: int, options: argparse.Namespace) -> Verdict:
    """Each thread has a process of its own, so a process that dies takes only one case along."""
    if not getattr(_of_thread, "process", None):
        _of_thread.process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    try:
        verdict, description = _of_thread.process.submit(examine, seed, options).result()
    except BrokenProcessPool:
        _of_thread.process = None
        verdict, description = Verdict("crash", "the process died or hung"), draw(seed).description
    if verdict.outcome != "right" or options.seed:
        print(f"seed {seed}: {verdict.outcome}: {description}: {verdict.detail}", flush=True)
    return verdict


def table(verdicts: dict[int, Verdict]) -> str:
    groups = {kind: [v for seed, v in verdicts.items() if kind_of(seed) == kind] for kind in KINDS}
    rows = [["kind", "models", *OUTCOMES, "longest, s"], ["---"] * (len(OUTCOMES) + 3)]
    for kind, group in (groups | {"all": list(verdicts.values())}).items():
        if group:
            counts, longest = Counter(v.outcome for v in group), max(v.seconds for v in group)
            rows.append([kind, len(group), *(counts[name] for name in OUTCOMES), f"{longest:.2f}"])
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="how many seeds (2000)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (0)")
    parser.add_argument("--seed", type=int, nargs="+", help="these seeds instead, each printed")
    parser.add_argument("--only", nargs="+", choices=KINDS, metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--workers", type=int, default=2, help="processes (2)")
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, help="seconds for a solve")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the oracle's values")
    parser.add_argument("--oracle-only", action="store_true", help="fill the cache; do not solve")
    options = parser.parse_args()
    seeds = options.seed or range(options.first, options.first + options.count)
    seeds = [seed for seed in seeds if kind_of(seed) in (options.only or KINDS)]
    if not seeds or options.workers < 1:
        parser.error("there must be at least one seed of the kinds asked for, and one worker")

    with ThreadPoolExecutor(options.workers) as threads:
        results = threads.map(lambda seed: examine_apart(seed, options), seeds)
        verdicts = dict(zip(seeds, results, strict=True))
    right = sum(verdict.outcome == "right" for verdict in verdicts.values())
    if options.oracle_only:
        print(f"The oracle vouches for {right:,} of {len(verdicts):,} cases.")
    else:
        print(f"\n{table(verdicts)}")
    return int(right < len(verdicts))


if __name__ == "__main__":
    sys.exit(main())
