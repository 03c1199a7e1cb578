"""The command that schedules many sources."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import aoilp
from aoilp import fleets, io, models, plots
from aoilp._runtime import checks, memory, values, watch
from aoilp._runtime.report import Table, spread
from aoilp._runtime.text import counted
from aoilp.cli._flags import PROBLEM, assignments, command, file_flag, plot_flag, seed_flag
from aoilp.cli._output import Output
from aoilp.cli._request import LIMITS, Request
from aoilp.errors import InvalidInput

if TYPE_CHECKING:
    from aoilp.io import Source
    from aoilp.models import Built

_BYTES_PER_SOURCE = 500


@command(*PROBLEM, *LIMITS)
@click.option(
    "--sources",
    required=True,
    metavar="FILE",
    help="A CSV table with a row for each source and a column for each parameter that differs. "
    "Optional columns: name, count, weight, budget.METRIC and floor.METRIC.",
)
@click.option(
    "--limit",
    "limits",
    multiple=True,
    metavar="METRIC=AMOUNT",
    help="Keep a metric's sum over the sources at or below this in every slot. Repeatable.",
)
@click.option("--slots", type=int, metavar="N", help="Simulate about N slots for each rule.")
@seed_flag
@file_flag("--out", [".csv"], "Write each source's rates as .csv.")
@plot_flag
def schedule(
    request: Request,
    output: Output,
    sources: str,
    limits: tuple[str, ...],
    slots: int | None,
    seed: int,
    out: str | None,
    plot: str | None,
) -> None:
    """Schedule many sources, with a proven bound on the optimum.

    The objective, the limits and the budgets are sums over the sources.
    """
    amounts = {
        name: values.read(f"the limit on {name}", text, "float")
        for name, text in assignments("--limit", limits, "sent=1").items()
    }
    options = {key: value for key, value in request.given.items() if key not in LIMITS}
    checks.criterion(options.get("discount"), options.get("average", False))
    table = io.read_sources(sources, request.family)
    for note in table.notes:
        output.note(note)
    total = sum(source.count for source in table.rows)
    memory.require(_BYTES_PER_SOURCE * total, f"{total:,} sources", "lower the counts")

    built = list(_built(request, sources, table.rows))
    # A source may lack a metric that others have.
    complete = fleets.with_all_metrics(list({id(own.mdp): own.mdp for own in built}.values()))[0]
    options = io.with_known_metrics(options, complete)
    known = {io.known_metric(name, complete): amount for name, amount in amounts.items()}
    if len(known) < len(amounts):
        raise InvalidInput("a metric has two limits; give it only one")
    if any(source.weight != 1 for source in table.rows):
        built = _weighted(built, table.rows, options, complete)
    _add_own_constraints(options, table.rows, complete)
    each = [own for own, source in zip(built, table.rows, strict=True) for _ in range(source.count)]
    plan = aoilp.schedule(each, limits=known, seed=seed, slots=slots, **options)

    rows = list(_source_data(plan, table.rows))
    report = plan._report()
    fleet = f"{counted(len(plan.mdps), 'source')} of the model {request.family.name}"
    report.facts = {"Fleet": fleet} | report.facts
    report.tables["rates"] = _sources_table(plan, rows)
    report.data |= {"model": request.family.name, "seed": seed, "sources": rows}
    output.show(report, spaced=True)
    output.write(out, lambda path: io.write_table(path, list(map(_flat, rows))))
    output.write(plot, lambda path: plots.save(plots.schedule(plan, plots.panel(6, 3)), path))


def _built(request: Request, path: str, sources: Sequence[Source]) -> Iterator[Built]:
    built: dict[str, Built] = {}
    for done, source in enumerate(sources):
        if (key := repr(source.parameters)) not in built:
            progress = f"Building: {done:,} of {len(sources):,} sources"
            try:
                with watch.stage(progress), request.family.locating_errors():
                    watch.checkpoint(progress)
                    parameters = request.scenario.model | source.parameters
                    blueprint = models.Blueprint.in_family(request.family, parameters)
                    built[key] = blueprint.build_with_caps()
            except InvalidInput as error:
                cells = ", ".join(f"{name}={value}" for name, value in source.parameters.items())
                where = f"{path}, row {source.row}{f' ({cells})' if cells else ''}"
                raise InvalidInput(f"{where}: {error}") from None
        yield built[key]


def _add_own_constraints(
    options: dict[str, Any], sources: Sequence[Source], mdp: aoilp.MDP
) -> None:
    for kind, typed in dict.fromkeys(key for source in sources for key in source.constraints):
        constraints, metric = dict(options.get(kind, {})), io.known_metric(typed, mdp)
        if metric in constraints:
            raise InvalidInput(
                f"{metric} has a {kind[:-1]} both in the table and for all sources; remove one, or "
                "give the model a second metric with the same amounts"
            )
        levels = [
            each.constraints.get((kind, typed)) for each in sources for _ in range(each.count)
        ]
        options[kind] = constraints | {metric: levels}


def _weighted(
    built: Sequence[Built], sources: Sequence[Source], options: dict[str, Any], complete: aoilp.MDP
) -> list[Built]:
    """Give each source a weighted objective, and make that the goal in ``options``."""
    from aoilp.reductions import pose

    problem = pose(complete, minimize=options.get("minimize"), maximize=options.get("maximize"))
    metric = problem.metric
    options["minimize" if problem.sign > 0 else "maximize"] = name = f"weighted_{metric}"

    def weighted(weight: float, mdp: aoilp.MDP) -> aoilp.MDP:
        return mdp.with_metric(name, weight * mdp.metrics[metric]) if metric in mdp.metrics else mdp

    found: dict[tuple[int, float], Built] = {}
    for (blueprint, mdp), source in zip(built, sources, strict=True):
        if (key := (id(mdp), source.weight)) not in found:
            finish = partial(weighted, source.weight)
            found[key] = models.Built(replace(blueprint, finish=finish), finish(mdp))
    return [found[id(own.mdp), source.weight] for own, source in zip(built, sources, strict=True)]


def _sources_table(plan: aoilp.Plan, rows: Sequence[dict[str, Any]]) -> Table:
    """List the rates. Of many rows, list the least served and an evenly spaced sample."""
    constrained = next(iter([*plan.limits, *plan.budgets, plan.metric]))
    least = min(range(len(rows)), key=lambda place: rows[place]["rates"][constrained])
    places = sorted({least, *spread(range(len(rows)))})
    lines = [
        [row["name"] + " (starved)" * bool(row["starved"]), row["count"], *row["rates"].values()]
        for row in map(rows.__getitem__, places)
    ]
    lines.append(["Sum of all", len(plan.mdps), *(rate.mean for rate in plan.rates.values())])
    table = Table(["Rates per source", "Count", *plan.rates], lines)
    if len(places) < len(rows):
        table.footnotes = [f"These are {len(places)} of {len(rows):,} rows; --out writes them all."]
    return table


def _source_data(plan: aoilp.Plan, sources: Sequence[Source]) -> Iterator[dict[str, Any]]:
    end, starved = 0, set(plan.starved)
    for source in sources:
        begin, end = end, end + source.count
        yield {
            "name": source.name,
            "count": source.count,
            "weight": source.weight,
            "parameters": source.parameters,
            "bounds": {
                f"{kind[:-1]}.{name}": rate for (kind, name), rate in source.constraints.items()
            },
            "starved": len(starved.intersection(range(begin, end))),
            "rates": {n: float(rates[begin:end].mean()) for n, rates in plan.source_rates.items()},
        }


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    own = {key: row[key] for key in ("name", "count", "weight")}
    rates = {f"rate_{name}": rate for name, rate in row["rates"].items()}
    return own | row["parameters"] | row["bounds"] | {"starved": row["starved"]} | rates
