"""A grid of solves, for the optimal policy and the baselines."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import Any

from aoilp._runtime import checks, memory, threads, watch
from aoilp._runtime.report import Report, Reported, Table, attributes
from aoilp._runtime.text import counted
from aoilp.errors import InvalidInput, SolverFailed
from aoilp.io import SOLVE_KEYS, PathLike, read_axes
from aoilp.models import Family
from aoilp.reductions import criterion_in
from aoilp.studies._cluster import run_on_cluster
from aoilp.studies._grid import OPTIMAL, RETRIED, Grid, Row, SweepPoint
from aoilp.studies._sweep_file import SweepFile, columns_of
from aoilp.studies._workers import BYTES_PER_PROCESS, Results, run_here, run_on_processes


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Reported):
    """The results of `sweep`; ``pandas.DataFrame(result.rows)`` makes a table of them.

    Attributes:
        axes: The values of each axis.
        rows: A dict for each point and policy, with None where a cell is empty.
        objective_metric: The metric in the column ``objective``.
        resumed: The number of points that were taken from the file.
        per: The metric to which the objectives and the rates are ratios, if any.
        ends: Whether the objective is a sum over a finite horizon, or an expected total.
        objective_name: What the column ``objective`` holds, in words.
    """

    axes: Mapping[str, list[Any]]
    rows: list[dict[str, Any]]
    objective_metric: str
    resumed: int
    per: str | None = None
    ends: bool = False
    objective_name: str = "objective"

    def _report(self) -> Report:
        statuses = Counter(row["status"] for row in self.rows if row["policy"] == OPTIMAL)
        counts = ", ".join(f"{count:,} {status}" for status, count in statuses.items())
        return Report(
            f"Sweep: {counted(statuses.total(), 'point')} over {', '.join(self.axes)}; {counts}",
            {"Objective": self.objective_name},
            tables={"points": self._table()},
            data=attributes(self, "axes", "resumed", "rows") | {"statuses": statuses},
        )

    def _table(self) -> Table:
        policies = list(dict.fromkeys(row["policy"] for row in self.rows))
        points: dict[int, list[Any]] = {}
        notes: dict[str, str] = {}
        for row in self.rows:
            blank = [row[name] for name in self.axes] + [""] * len(policies)
            column = len(self.axes) + policies.index(row["policy"])
            points.setdefault(row["point"], blank)[column] = _cell(row, notes)
        header, rows = [*self.axes, *policies], list(points.values())
        return Table(header, rows, (), len(self.axes), footnotes=list(notes.values()), brief={})


def _cell(row: Row, notes: dict[str, str]) -> str:
    """Return a row's objective with its marks, and add to ``notes`` the first of each kind."""
    status, note, marks = row["status"], row.get("note"), ""
    if row.get("meets_bounds") is False:
        marks += "*"
        notes["*"] = "* This policy breaks a constraint."
    if status == "sees_hidden_state":
        notes[row["policy"]] = f"{row['policy']} sees the hidden state."
    if note and row["objective"] is not None:
        marks += "?"
        notes.setdefault("?", f"? A cap may change this value. The first such warning: {note}")
    elif note:
        notes.setdefault(status, f"The first {status} point: {note}")
    marks += {"upper_bound": "<= ", "lower_bound": ">= "}.get(status, "")
    return marks + (status if row["objective"] is None else f"{row['objective']:.7g}")


def sweep(
    model: Any,
    vary: Mapping[str, Any],
    *,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    memory_limit: float | str | None = None,
    **options: Any,
) -> Sweep:
    """Solve at every combination of the values in ``vary``, and evaluate the baselines there.

    Args:
        model: A model class. To change its defaults, pass an instance of a dataclass, such as
            ``SharedQueue(max_age=12)``, or a `functools.partial` of the class.
        vary: For each axis a list, or a range such as ``"0:1:0.2"``. An axis is a parameter,
            ``discount``, ``horizon``, ``budget.METRIC`` or ``floor.METRIC``.
        out: A CSV file in which each finished point is saved. The same sweep resumes from it.
        workers: The number of local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to run on its workers instead.
        memory_limit: For all local workers together, or on a cluster for each point.
        options: As for `solve`. A ``time_limit`` applies to each point. With ``grow``, which is
            True or the name of a cap, each point is solved as `grow` solves it.
    """
    family = Family(model)
    for name in options:
        checks.one_of("option", name, SOLVE_KEYS)
    if not isinstance(vary, Mapping) or not vary:
        raise InvalidInput("a sweep needs something to vary, such as p_arrival over 0,0.2,0.4")
    axes = read_axes(family, vary.items())
    options = {name: value for name, value in options.items() if value is not None}
    if "time_limit" in options:
        options["time_limit"] = checks.positive("time_limit", options["time_limit"])
    grid = Grid(family, axes, options)
    workers = threads.cores() if workers is None else checks.integer("workers", workers)
    limit = None if memory_limit is None else memory.limit(memory_limit)

    with nullcontext() if out is None else closing(SweepFile(out, grid)) as file:
        done = {
            number: rows
            for number, rows in (file.read() if file else {}).items()
            if not any(row["status"] in RETRIED for row in rows)
        }
        resumed, left = len(done), grid.size - len(done)
        pending = (grid[number] for number in range(grid.size) if number not in done)
        if scheduler and left:
            results = run_on_cluster(pending, scheduler, limit)
        else:
            results = _run_locally(pending, min(workers, left), limit, options)
        _gather(results, grid, done, file)

    rows = [row for number in sorted(done) for row in done[number]]
    columns = columns_of(grid[0].settings, rows)
    metric = options.get("minimize") or options.get("maximize") or "cost"
    rows = [{name: row.get(name) for name in columns} for row in rows]
    criterion = criterion_in(grid[0].options)
    ends, name = criterion.long_run is None, criterion.objective_name(metric)
    return Sweep(axes, rows, metric, resumed, criterion.per, ends, name)


def _run_locally(
    points: Iterator[SweepPoint], workers: int, limit: float | None, options: Mapping[str, Any]
) -> Results:
    room = memory.room(limit)
    workers = min(workers, int(room / BYTES_PER_PROCESS / 2))
    # A solver within PuLP or CVXPY cannot be cancelled, but a worker process can be killed.
    if workers > 1 or ("time_limit" in options and options.get("backend", "highs") != "highs"):
        return run_on_processes(points, max(workers, 1), room)
    return run_here(points, limit)


def _gather(
    results: Results, grid: Grid, done: dict[int, list[Row]], file: SweepFile | None
) -> None:
    """Add each finished point to ``done`` and to the file."""
    try:
        with closing(results), watch.stage(lambda: f"Sweep: {len(done):,} of {grid.size:,} points"):
            for rows in results:
                done[rows[0]["point"]] = rows
                if file:
                    file.add(rows, done)
    except SolverFailed as error:
        if not done or watch.remaining() < 0:
            raise
        if file:
            kept = counted(len(done), "finished point")
            raise SolverFailed(f"{error}. {file.path} keeps {kept}") from None
        # Without a file, raising would lose the finished points. So mark the others as failed.
        done |= {n: grid[n].failed(error) for n in range(grid.size) if n not in done}
    if file:
        file.sort(done)
