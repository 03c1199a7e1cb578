"""Benchmark aoilp against its peers: python examples/benchmarks/run.py [--only TEXT]

It needs the extra [bench], about 8 GB of memory, and an otherwise idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from cases import CASES
from contenders import CONTENDERS
from summary import scaling_plot, tables

OWN_WORK = {
    "One binding budget, 213,486 states": ("an unconstrained solve", "bounded", "10", "1"),
    "One binding budget, 2,063,255 states": ("an unconstrained solve", "bounded", "14", "1"),
    "Three binding bounds, 213,486 states": ("an unconstrained solve", "bounded", "10", "3"),
    "Building 213,486 states": ("`explore` on the readable rules", "building"),
    "Evaluating `max_sampling`, 2,063,255 states": ("a solve", "analysis", "evaluate"),
    "Its steady state": ("a solve", "analysis", "steady_state"),
    "Build, solve and steady state, 23,165,835 states": ("213,486 states, scaled", "largest"),
    "`aoilp solve`, second run": ("`import quantecon`", "starting"),
    "Simulating 10,000,000 slots": ("a million slots a second", "simulating"),
}


def measured(time_limit: float, *arguments: str) -> dict:
    process = subprocess.run(
        [sys.executable, Path(__file__).with_name("measure.py"), *arguments],
        env={**os.environ, "BENCHMARK_TIME_LIMIT": str(time_limit)},
        capture_output=True,
        text=True,
    )
    lines = [line[7:] for line in process.stdout.splitlines() if line.startswith("RESULT ")]
    if lines:
        result = json.loads(lines[-1])
    elif "Timeout (" in process.stderr:
        result = {"over": time_limit}
    else:
        result = {"failed": process.stderr.strip().rpartition("\n")[2] or process.returncode}
    print(*arguments[:3], result, file=sys.stderr)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the measurements whose name holds this")
    parser.add_argument("--time-limit", type=float, default=180, help="seconds for each run")
    parser.add_argument("--out", type=Path, default=Path("benchmark"), help="a folder")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    contests, own = {}, {}
    for name, case in CASES.items():
        if options.only not in name:
            continue
        with tempfile.TemporaryDirectory() as folder:
            truth = str(Path(folder, "values.npy"))
            contests[name] = measured(options.time_limit, "reference", name, truth)
            for contender in CONTENDERS:
                if case.with_lp or "HiGHS" not in contender:
                    result = measured(options.time_limit, "contest", name, contender, truth)
                    contests[name][contender] = result
    for name, (yardstick, *arguments) in OWN_WORK.items():
        if options.only in name:
            own[name] = {"yardstick": yardstick, **measured(options.time_limit, *arguments)}

    (options.out / "results.json").write_text(json.dumps([contests, own], indent=1))
    (options.out / "results.md").write_text(text := tables(contests, own))
    scaling_plot(contests, options.out / "scaling.png")
    print(text)


if __name__ == "__main__":
    main()
