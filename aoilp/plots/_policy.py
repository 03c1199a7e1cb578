"""Pictures of what a policy does in the long run."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from aoilp._runtime.arrays import Floats, Ints
from aoilp.chains import SteadyState
from aoilp.errors import InvalidInput
from aoilp.mdp import label, layout_of
from aoilp.plots._style import axes_or_new, literal, series
from aoilp.shared_queue import ACTIONS, APP, QueueState, QueueStates

_MOST_ROWS = 14
# Rarer ages would stretch the axis to the cap.
_PERCENT_SHOWN = 99.99
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "++")
_SHADES = ListedColormap(colormaps["Blues"](np.linspace(0, 1, 256)) ** 1.2)


def policy(steady: SteadyState, ax: Axes | None = None) -> Axes:
    """Draw when the policy of a steady state samples, by age and queue content.

    Each dot's area is the share of time there. For another model than the shared queue, draw
    the most visited states with their actions.
    """
    mdp = _checked(steady).policy.mdp
    is_queue = isinstance(mdp.states[0], QueueState) and set(mdp.actions) <= set(ACTIONS)
    return (_sampling_map if is_queue else _state_bars)(steady, axes_or_new(ax))


def age_distribution(steady: SteadyState, ax: Axes | None = None) -> Axes:
    """Draw the long-run share of time at each age, with its median and upper percentiles."""
    oldest = _checked(steady).age_percentile(_PERCENT_SHOWN)
    shares = {age: share for age, share in steady.age_distribution().items() if age <= oldest}
    ax, width = axes_or_new(ax), 0.8 * np.diff(list(shares)).min(initial=1)
    ax.bar(list(shares), list(shares.values()), width, color="0.75")
    for number, percent in enumerate((50, 90, 99)):
        age, style = steady.age_percentile(percent), series(number)
        name = f"{percent}th percentile: {age:g}"
        ax.axvline(age, color=style["color"], linestyle=style["linestyle"], label=name)
    ax.set(xlabel="Age", ylabel="Long-run share of slots", ylim=(0, 1.3 * max(shares.values())))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="upper right", framealpha=1)
    return ax


def _checked(steady: SteadyState) -> SteadyState:
    if not isinstance(steady, SteadyState):
        raise InvalidInput(f"this draws a steady_state(mdp, policy), not a {type(steady).__name__}")
    return steady


def _sampling_map(steady: SteadyState, ax: Axes) -> Axes:
    mdp, visited = steady.policy.mdp, np.flatnonzero(steady.distribution)
    ages = mdp.states.ages(visited)
    shown = ages <= steady.age_percentile(_PERCENT_SHOWN)
    visited, ages = visited[shown], ages[shown]
    shares = steady.distribution[visited]
    names, rows = _queue_rows(steady, visited, shares)
    cells, where = np.unique(np.column_stack([ages, rows]), axis=0, return_inverse=True)
    time = np.bincount(where, shares)

    def chance_of(action: str) -> Floats:
        is_it = np.array([other == action for other in mdp.actions])[mdp.pair_action]
        chances = layout_of(mdp).per_state(steady.policy.probabilities * is_it)[visited]
        return np.bincount(where, shares * chances) / time

    widest = min(19, 330 / (np.ptp(ages) + 1)) ** 2
    areas, forced = np.maximum(widest * time / time.max(), 3), chance_of("preempt") > 0.5
    (x, y), free = cells.T, ~forced
    shading: dict[str, Any] = {
        "c": chance_of("sample")[free],
        "cmap": _SHADES,
        "vmin": 0,
        "vmax": 1,
    }
    dots = ax.scatter(x[free], y[free], areas[free], edgecolors="black", linewidths=0.6, **shading)
    crosses = np.maximum(areas[forced], 20)
    ax.scatter(x[forced], y[forced], crosses, series(2)["color"], marker="X", linewidths=0)
    ax.figure.colorbar(dots, ax=ax, label="Chance of sampling")
    ax.set_yticks(range(len(names)), names)
    ax.set(
        xlabel="Age",
        ylabel="Queue, head first (A application, U update)",
        ylim=(len(names) - 0.3, -0.7),
    )
    ax.set_xlim(ages.min() - 0.7, ages.max() + 0.7)
    ax.set_title(
        f"Area: share of slots, the largest {100 * time.max():.2g}%. Cross: expensive channel",
        fontsize="medium",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _queue_rows(steady: SteadyState, visited: Ints, shares: Floats) -> tuple[list[str], Ints]:
    """Name the commonest queue contents, and give each visited state the row of its own."""
    states = steady.policy.mdp.states
    if isinstance(states, QueueStates):
        kinds = np.sign(states.rows_of(visited)[:, 2:]).astype(np.int8)
    else:
        queues = [states[number].queue for number in visited.tolist()]
        longest = max(1, *map(len, queues))
        kinds = np.sign([(*queue, *[0] * (longest - len(queue))) for queue in queues])
    contents, where = np.unique(kinds, axis=0, return_inverse=True)
    common = np.argsort(-np.bincount(where, shares), kind="stable")[:_MOST_ROWS].tolist()
    text = {c: " ".join("A" if k == APP else "U" for k in contents[c] if k) for c in common}
    common.sort(key=lambda content: (len(text[content]), text[content]))
    rows = np.full(len(contents), len(common))
    rows[common] = range(len(common))
    names = [text[content] or "empty" for content in common]
    return names + ["all others"] * (len(contents) > len(common)), rows[where]


def _state_bars(steady: SteadyState, ax: Axes) -> Axes:
    top, mdp = steady.most_visited(_MOST_ROWS), steady.policy.mdp
    choices, left = [steady.policy[state] for state in top], np.zeros(len(top))
    used = [action for action in mdp.actions if any(action in choice for choice in choices)]
    for number, action in enumerate(used):
        widths = np.array([c.get(action, 0) for c in choices]) * list(top.values())
        ax.barh(
            range(len(top)), widths, left=left, label=literal(label(action)),
            color=series(number + 1)["color"], alpha=0.7, hatch=_HATCHES[number % len(_HATCHES)],
        )  # fmt: skip
        left += widths
    names = (name if len(name) <= 40 else f"{name[:37]}..." for name in map(label, top))
    ax.set_yticks(range(len(top)), list(map(literal, names)))
    ax.set(
        xlabel="Long-run share of slots", ylabel="Most visited states", ylim=(len(top) - 0.4, -0.6)
    )
    ax.set_xlim(0, 1.3 * left.max())
    ax.legend(title="Action", loc="lower right")
    return ax
