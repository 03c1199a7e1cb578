"""The benchmark's tables and its plot."""

from dataclasses import replace

from cases import CASES
from contenders import CONTENDERS, PEERS
from matplotlib.figure import Figure
from timing import ACCURACY

SOLVERS = ("aoilp", *PEERS)
WARM, COLD = "aoilp, warm HiGHS", "Cold HiGHS"


def tables(results: dict) -> str:
    discounted, average, peaks, lps, work = [], [], [], [], []
    for name, row in results.items():
        if name not in CASES:
            work.append([name, _time(row), row["yardstick"], _ratio(row), _peak(row)])
            continue
        title, lead = _title(name, row), _lead(row, "aoilp", PEERS)
        # Without a reference nothing ran, and aoilp is the one that failed.
        row = {"aoilp": row} if "aoilp" not in row else row
        times = [_time(row.get(solver)) for solver in SOLVERS]
        if CASES[name].discount:
            discounted.append([title, *times, lead])
        else:
            average.append([title, times[0], *times[2:], lead, _over_discounted(name, results)])
        peaks.append([title, *(_peak(row.get(solver, {})) for solver in SOLVERS)])
        if COLD in row:
            pair = (row[WARM], row[COLD])
            lps.append([title, *map(_time, pair), _lead(row, WARM, [COLD]), *map(_peak, pair)])
    ahead = "Fastest peer / aoilp"
    parts = [
        (["Discounted, seconds", *SOLVERS, ahead], discounted),
        (["Average, seconds", "aoilp", *PEERS[1:], ahead, "Average / discounted"], average),
        (["Peak GB", *SOLVERS], peaks),
        (["LP", "Warm, s", "Cold, s", "Cold / warm", "Warm, GB", "Cold, GB"], lps),
        (["Work", "Seconds", "Yardstick", "Work / yardstick", "Peak GB"], work),
    ]
    return "\n".join(_table(header, rows) for header, rows in parts if rows)


def scaling_plot(results: dict, path) -> None:
    rows = [
        results[name]
        for name, case in CASES.items()
        if name in results and case.family == "shared-queue" and case.discount == 0.99
    ]
    if len(rows) < 2:
        return
    ax = Figure(figsize=(7, 4.2), layout="constrained").subplots()
    colours = ("#000000", "#0072B2", "#D55E00", "#009E73", "#777777", "#CC79A7")
    for name, colour, marker in zip(CONTENDERS, colours, "os^xDv", strict=True):
        points = [
            (row["states"], row[name]["seconds"]) for row in rows if "seconds" in row.get(name, {})
        ]
        if points:
            dashes = "-" if name.startswith("aoilp") else "--"
            ax.loglog(*zip(*points, strict=True), dashes, color=colour, marker=marker, label=name)
    ax.set(xlabel="States", ylabel="Seconds to solve", title="The shared queue, discount 0.99")
    ax.grid(color="0.9")
    ax.figure.legend(loc="outside right center")
    ax.figure.savefig(path, dpi=130)


def _title(name: str, row: dict) -> str:
    case, states = CASES[name], f"{row['states']:,}" if "states" in row else "?"
    return f"{case.family.replace('-', ' ').capitalize()}, {states}, {case.discount or 'average'}"


def _time(result: dict | None) -> str:
    if result is None:
        return "not run"
    if "over" in result:
        return f"> {result['over']:g}"
    if "seconds" not in result:
        return "failed" if "failed" in result else "n/a"
    error = result.get("error", 0)
    return f"{result['seconds']:.3g}" + (f" (error {error:.0e})" if error > ACCURACY else "")


def _peak(result: dict) -> str:
    return (
        f"{result['peak_bytes'] / 1e9:.2f}" if "seconds" in result and result["peak_bytes"] else ""
    )


def _ratio(result: dict) -> str:
    if "seconds" not in result:
        return ""
    share = result["seconds"] / result["against"]
    text = f"{share:.3g}" if share > 0.2 else f"1/{1 / share:.0f}"
    return text + (f"; {result['note']}" if "note" in result else "")


def _lead(row: dict, ours: str, peers) -> str:
    """A peer that was stopped, or is less accurate, needs more than its time; so the sign >."""
    times = [
        (result.get("seconds", result.get("over")), result.get("error", 1) > ACCURACY)
        for result in (row.get(peer, {}) for peer in peers)
        if "seconds" in result or "over" in result
    ]
    if row.get(ours, {}).get("error", 1) > ACCURACY or not times:
        return ""
    seconds, is_bound = min(times)
    lead = seconds / row[ours]["seconds"]
    return "> " * is_bound + (f"{lead:.2f}" if lead < 1 else f"{lead:.1f}")


def _over_discounted(name: str, results: dict) -> str:
    """Compare with the case's twin of the greatest discount."""
    twins = [c for c in CASES.values() if c.discount and replace(c, discount=None).name == name]
    if not twins:
        return ""
    twin = max(twins, key=lambda case: case.discount).name
    average, discounted = (results.get(n, {}).get("aoilp", {}).get("seconds") for n in (name, twin))
    return f"{average / discounted:.1f}" if average and discounted else ""


def _table(header: list, rows: list) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
