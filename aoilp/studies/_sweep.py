"""A grid of solves, for the optimal policy and the baselines."""

import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoilp._runtime import checks, memory, threads, watch
from aoilp._runtime.text import counted
from aoilp.errors import InvalidInput
from aoilp.io import BOUNDS, SOLVE_KEYS, PathLike, encode, read_axes
from aoilp.models import Family
from aoilp.studies._point import OPTIMAL, OWN_COLUMNS, RETRIED, Point
from aoilp.studies._sweep_file import SweepFile, columns_of
from aoilp.studies._workers import run_locally, run_on_cluster

_MOST_POINTS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The results of `sweep`; ``pandas.DataFrame(result.rows)`` makes a table of them.

    Attributes:
        axes: The values of each axis.
        rows: A dict for each point and policy, with None where a cell is empty.
        objective_metric: The metric in the column ``objective``.
        resumed: The number of points that were taken from the file.
    """

    axes: Mapping[str, list[Any]]
    rows: list[dict[str, Any]]
    objective_metric: str
    resumed: int

    def __repr__(self) -> str:
        statuses = Counter(row["status"] for row in self.rows if row["policy"] == OPTIMAL)
        return (
            f"Sweep: {counted(statuses.total(), 'point')} over {', '.join(self.axes)}; "
            + ", ".join(f"{count:,} {status}" for status, count in statuses.items())
        )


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
        model: A model class, or for other values than its defaults an instance of a dataclass
            such as ``SharedQueue(max_age=12)`` or a `functools.partial` of the class.
        vary: For each axis a list, or a range such as ``"0:1:0.2"``. An axis is a parameter,
            ``discount``, ``budget.METRIC`` or ``floor.METRIC``.
        out: A CSV file that gets each point as it ends, and from which the same sweep resumes.
        workers: The number of local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to run on its workers instead.
        memory_limit: For all local workers together, or on a cluster for each point.
        options: As for `solve`. A ``time_limit`` holds for each point.
    """
    family = Family(model)
    for name in options:
        checks.one_of("option", name, SOLVE_KEYS)
    if not isinstance(vary, Mapping) or not vary:
        raise InvalidInput("a sweep needs something to vary, such as p_arrival over 0,0.2,0.4")
    axes = read_axes(family, vary.items())
    points = _grid(family, axes, {k: v for k, v in options.items() if v is not None})
    workers = threads.cores() if workers is None else checks.whole("workers", workers)
    limit = memory.limit(memory_limit)

    settings = list(points[0].settings)
    file = None if out is None else SweepFile(out, _identity(points, axes), settings)
    done = {
        number: [row | dict(points[number].settings) for row in rows]
        for number, rows in (file.read() if file else {}).items()
        if not any(row["status"] in RETRIED for row in rows)
    }
    resumed, pending = len(done), [point for point in points if point.number not in done]
    if scheduler and pending:
        results = run_on_cluster(pending, scheduler, None if memory_limit is None else limit)
    else:
        results = run_locally(pending, workers, limit)
    with closing(results), watch.stage(lambda: f"Sweep: {len(done):,} of {len(points):,} points"):
        for rows in results:
            done[rows[0]["point"]] = rows
            if file:
                file.add(rows, done)
    if file and pending:
        file.rewrite(done)

    rows = [row for number in sorted(done) for row in done[number]]
    columns = columns_of(settings, rows)
    metric = options.get("minimize") or options.get("maximize") or "cost"
    return Sweep(axes, [{name: row.get(name) for name in columns} for row in rows], metric, resumed)


def _grid(family: Family, axes: Mapping[str, list[Any]], options: Mapping[str, Any]) -> list[Point]:
    if (count := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise InvalidInput(f"the sweep has {count:,} points; use at most {_MOST_POINTS:,}")
    for name in set(family.parameters) & set(OWN_COLUMNS):
        raise InvalidInput(
            f"a sweep has a column {name!r} of its own; rename the model's parameter"
        )
    combinations = itertools.product(*axes.values())
    return [
        _point(number, family, dict(zip(axes, chosen, strict=True)), options)
        for number, chosen in enumerate(combinations)
    ]


def _point(number: int, family: Family, chosen: dict[str, Any], shared: Mapping[str, Any]) -> Point:
    parameters = family.complete(chosen)
    family.make(parameters)  # a bad value ends the sweep now, and not hours later
    options = {**shared, **{kind: dict(shared.get(kind, {})) for kind in BOUNDS}}
    for name in chosen.keys() - parameters.keys():
        if name == "discount":
            options[name] = chosen[name]
        else:
            kind, _, metric = name.partition(".")
            options[f"{kind}s"][metric] = chosen[name]
    discount = checks.criterion(options.get("discount"), options.get("average", False))
    fixed = {"discount": discount if discount < 1 else None, **parameters}
    fixed |= {
        f"{kind[:-1]}.{k}": float(v) for kind in BOUNDS for k, v in sorted(options[kind].items())
    }
    settings = chosen | {k: v for k, v in fixed.items() if v is not None and k not in chosen}
    return Point(number, family, parameters, options, settings)


def _identity(points: list[Point], axes: Mapping[str, list[Any]]) -> str:
    """Return a digest of all that decides the results. Stored files depend on this recipe."""
    first, code = points[0], b""
    if not first.family.is_queue:
        with suppress(OSError):
            code = Path(first.family.file).read_bytes()
    facts = [
        first.family.name,
        {name: encode(value) for name, value in first.settings.items()},
        [[name, encode(listed)] for name, listed in axes.items()],
        first.options.get("maximize") or [first.options.get("minimize", "cost")],
        first.options.get("tolerance", 1e-8),
    ]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode() + code).hexdigest()[:12]
