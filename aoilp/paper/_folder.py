"""The folder of results: a report, the data, and the paper's figures."""

from collections.abc import Iterable
from pathlib import Path

from matplotlib.axes import Axes

from aoilp._runtime import watch
from aoilp.io import PathLike, write_table, writing_text
from aoilp.paper._claims import Claim, as_markdown
from aoilp.paper._experiments import SAMPLERS, TABLES, Experiments, cell
from aoilp.plots import axes_or_new, panels, save, sweep_panels, trace
from aoilp.studies import Sweep


def file_names(ending: str) -> list[str]:
    tables = [f"{name}.csv" for name in (*TABLES, "never_sample")]
    return ["report.md", *tables, *(f"{name}{ending}" for name in _FIGURES)]


def write_study(run: Experiments, claims: Iterable[Claim], ending: str, folder: PathLike) -> None:
    with writing_text(Path(folder, "report.md")) as file:
        file.write(as_markdown(claims))
    for name, result in run.tables.items():
        write_table(Path(folder, f"{name}.csv"), result.rows)
    ages, costs = (run.never_sample.trace[metric].tolist() for metric in ("age", "cost"))
    slots = enumerate(zip(ages, costs, strict=True), 1)
    rows = [{"slot": slot, "age": age, "cost": cost} for slot, (age, cost) in slots]
    write_table(Path(folder, "never_sample.csv"), rows)
    for number, (name, draw) in enumerate(_FIGURES.items()):
        watch.checkpoint(f"Drawing: {number} of {len(_FIGURES)} figures")
        save(draw(run), Path(folder, f"{name}{ending}"))


def _never_sample(run: Experiments) -> Axes:
    over_time = panels(2, size=(6, 2.4), sharex=True)
    for ax, metric in zip(over_time, ("age", "cost"), strict=True):
        trace(run.never_sample, ax, metric=metric)
    over_time[0].set_title("never_sample, expensive_cost = 20")
    return over_time[0]


def _grid_expensive(run: Experiments) -> Axes:
    every = sweep_panels(run.grid, "long_run_expensive")
    for ax in every[::2]:
        ax.set_ylabel(r"Use of the expensive channel, $\pi_e$")
    return every[0]


def _high_expensive_cost(run: Experiments) -> Axes:
    (ax,) = sweep_panels(run.costly)
    ax.set_title("p_success = 0.8, expensive_cost = 1000")
    return ax


def _bars(result: Sweep) -> Axes:
    ax = axes_or_new(panels(1)[0])
    ((axis, (before, after)),) = result.axes.items()
    for shift, value, colour in ((-0.2, before, "0.8"), (0.2, after, "#0072B2")):
        heights = [cell(result, policy, **{axis: value}) for policy in SAMPLERS]
        places = [number + shift for number in range(len(SAMPLERS))]
        label = f"{axis} = {value}"
        bars = ax.bar(places, heights, 0.4, label=label, edgecolor="black", color=colour)
        ax.bar_label(bars, fmt="%.0f")
    ax.set_xticks(range(len(SAMPLERS)), SAMPLERS)
    ax.set(xlabel="Policy", ylabel="Discounted sum of cost")
    ax.set_title("p_arrival = 0.4, p_success = 0.8, expensive_cost = 1000")
    ax.margins(y=0.1)
    ax.legend(loc="upper left")
    return ax


_FIGURES = {
    "never_sample": _never_sample,
    "grid_cost": lambda run: sweep_panels(run.grid)[0],
    "grid_expensive": _grid_expensive,
    "high_expensive_cost": _high_expensive_cost,
    "queue_size": lambda run: _bars(run.longer_queue),
    "max_age": lambda run: _bars(run.higher_cap),
}
