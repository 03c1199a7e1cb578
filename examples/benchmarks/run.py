"""Benchmark aoilp against its peers: python examples/benchmarks/run.py [--only TEXT]

It needs the extra [bench], Linux or macOS, about 8 GB of memory, and an otherwise idle machine.
Results are written after each row, and merged into those that the folder already holds.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cases import CASES, Case
from contenders import PEERS
from measure import SHORTEST_LIMIT
from own_work import LIMIT, OWN_WORK
from summary import scaling_plot, tables
from timing import ACCURACY

# A peer is stopped once it is this many times slower than aoilp, or than an accurate peer.
BEHIND_AOILP, BEHIND_A_PEER = 30, 2
COLD_LP_LIMIT = 20.0


def measured(script: str, *arguments: object) -> dict:
    began, command = time.perf_counter(), [Path(__file__).with_name(script), *map(str, arguments)]
    process = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    lines = [line[7:] for line in process.stdout.splitlines() if line.startswith("RESULT ")]
    result = json.loads(lines[-1]) if lines else {"failed": process.returncode}
    if process.returncode == -signal.SIGALRM:
        result = {"over": LIMIT}
    elif "failed" in result:
        result["failed"] = process.stderr.strip().rpartition("\n")[2] or result["failed"]
    shown = {key: value for key, value in result.items() if key != "variants"}
    print(f"{time.perf_counter() - began:5.1f} s", *arguments[:3], shown, file=sys.stderr)
    return result


def contested(case: Case, longest: float) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        row = measured("measure.py", "reference", case.name, folder, LIMIT)
        for name in case.contenders if "states" in row else ():
            limit = COLD_LP_LIMIT if name == "Cold HiGHS" else LIMIT
            if name in PEERS:
                behind = [
                    row[other]["seconds"] * (BEHIND_A_PEER if other in PEERS else BEHIND_AOILP)
                    for other in ("aoilp", *PEERS)
                    if row.get(other, {}).get("error", 1) <= ACCURACY
                ]
                limit = round(max(min([longest, *behind]), SHORTEST_LIMIT), 1)
            row[name] = measured("measure.py", "contest", case.name, name, folder, limit)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="rows whose name holds this text")
    parser.add_argument("--time-limit", type=float, default=10, help="most seconds for a peer")
    parser.add_argument("--out", type=Path, default=Path("benchmark"), help="a folder")
    parser.add_argument("--tiny", action="store_true", help="try the benchmark on tiny models")
    options = parser.parse_args()
    names = [name for name in CASES | OWN_WORK if any(text in name for text in options.only)]
    if not names:
        parser.error("no row has such a name; they are:\n" + "\n".join(CASES | OWN_WORK))
    if options.tiny:
        os.environ["BENCHMARK_TINY"] = "1"
    options.out.mkdir(parents=True, exist_ok=True)
    stored = options.out / "results.json"
    results = json.loads(stored.read_text()) if stored.exists() else {}

    for name in names:
        if name in CASES:
            results[name] = contested(CASES[name], options.time_limit)
        else:
            results[name] = {"yardstick": OWN_WORK[name][0], **measured("own_work.py", name)}
        results = {name: results[name] for name in CASES | OWN_WORK if name in results}
        stored.with_suffix(".part").write_text(json.dumps(results, indent=1))
        stored.with_suffix(".part").replace(stored)
        (options.out / "results.md").write_text(tables(results))
        scaling_plot(results, options.out / "scaling.png")
    print(tables(results))


if __name__ == "__main__":
    main()
