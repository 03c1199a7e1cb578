"""The benchmark's tables and its plot."""

from cases import CASES
from contenders import CONTENDERS, PEERS
from matplotlib.figure import Figure
from measure import ACCURACY

SOLVERS = ("aoilp", "QuantEcon", "mdpsolver", "Storm")


def tables(contests: dict, own: dict) -> str:
    times = [
        [_title(name, row), *(_time(row[solver]) for solver in SOLVERS), _lead(row, "aoilp", PEERS)]
        for name, row in contests.items()
    ]
    peaks = [
        [_title(name, row), *(_peak(row[s]) for s in SOLVERS)] for name, row in contests.items()
    ]
    warm, cold = "aoilp, warm HiGHS", "Cold HiGHS"
    lps = [
        [
            _title(name, row),
            _time(row[warm]),
            _time(row[cold]),
            _lead(row, warm, [cold]),
            _peak(row[warm]),
            _peak(row[cold]),
        ]
        for name, row in contests.items()
        if warm in row
    ]
    work = [
        [name, _time(row), row["yardstick"], _ratio(row), _peak(row)] for name, row in own.items()
    ]
    return "\n".join(
        [
            _table(["Seconds", *SOLVERS, "Fastest peer / aoilp"], times),
            _table(["Peak GB", *SOLVERS], peaks),
            _table(["LP", "Warm, s", "Cold, s", "Cold / warm", "Warm, GB", "Cold, GB"], lps),
            _table(["Work", "Seconds", "Yardstick", "Work / yardstick", "Peak GB"], work),
        ]
    )


def scaling_plot(contests: dict, path) -> None:
    rows = [
        row for name, row in contests.items() if name.startswith("queue") and name.endswith("0.99")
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
    case = CASES[name]
    return f"{case.family.capitalize()}, {row['states']:,}, {case.discount or 'average'}"


def _time(result: dict) -> str:
    if "seconds" not in result:
        return (
            f"> {result['over']:g}"
            if "over" in result
            else "failed"
            if "failed" in result
            else "n/a"
        )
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
    """A peer counts even where it is less accurate, but aoilp does not."""
    times = [row[p].get("seconds", row[p].get("over")) for p in peers if p in row]
    if row[ours].get("error", 1) > ACCURACY or not any(times):
        return ""
    is_bound = not any("seconds" in row.get(p, {}) for p in peers)
    return "> " * is_bound + f"{min(filter(None, times)) / row[ours]['seconds']:.1f}"


def _table(header: list, rows: list) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
