"""Pictures of a policy: its action over two features of the state, and its long-run ages."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from aoilp._runtime.arrays import Flags, Floats
from aoilp._runtime.tolerances import LEAST_DRAWN_OCCUPATION
from aoilp.errors import InvalidInput
from aoilp.mdp import display_name, features_of, label, layout_of
from aoilp.plots._action_grid import OTHER_ACTIONS, ActionGrid, FeatureAxis, grid_of
from aoilp.plots._style import axes_or_new, finished, literal, series
from aoilp.problems import problem_of
from aoilp.queries import SteadyState, steady_state
from aoilp.solvers import Solution

_MOST_ROWS = 14
# The plot ends at this percentile. Rarer ages would stretch the axis to the cap.
_PERCENT_SHOWN = 99.99
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "++")
# This many states are sampled to see whether any feature takes values other than 0 and 1.
_STATES_LOOKED_AT = 1_000
# Okabe and Ito's colours, light and dark in turn, so that the first few differ in greyscale too.
_COLOURS = ("#E69F00", "#0072B2", "#CC79A7", "#009E73", "#F0E442", "#D55E00", "#56B4E9", "#777777")
_PALENESS = 0.72
# With at most this many bins along each axis, cells have borders and room for a dot.
_ROOMY = 60
_LEGEND_COLUMNS, _HEIGHT_OF_LEGEND_ROW = 3, 0.085
_LONGEST_NAME = 22


def policy(steady: SteadyState, ax: Axes | None = None) -> Axes:
    """Draw the action of a steady state's policy over the two features that best explain it.

    See `actions`, which also lets you choose the features. If the states have names and no numeric
    features, the most visited states are drawn as bars, with their actions.
    """
    mdp = _checked(steady).policy.mdp
    numbers = np.linspace(0, mdp.n_states - 1, min(mdp.n_states, _STATES_LOOKED_AT)).astype(int)
    if not all(np.isin(c, (0, 1)).all() for c in features_of(mdp).table(numbers).values()):
        return actions(steady, ax)
    return finished(_state_bars(steady, axes_or_new(ax)))


def age_distribution(steady: SteadyState, ax: Axes | None = None, *, feature: str = "age") -> Axes:
    """Draw the long-run share of time at each value of a feature, with three percentiles."""
    values, shares = np.array(list(_checked(steady).age_distribution(feature).items())).T
    is_shown = shares.cumsum() - shares < _PERCENT_SHOWN / 100
    values, shares, ax = values[is_shown], shares[is_shown], axes_or_new(ax)
    axis = FeatureAxis("Age" if feature == "age" else feature, values, (values[0], values[-1]), 1)
    left, right = (axis.value_at(np.arange(len(values)) + side) for side in (-0.4, 0.4))
    ax.bar(left, shares, right - left, align="edge", color="0.75")
    for number, percent in enumerate((50, 90, 99)):
        value, style = steady.age_percentile(percent, feature), series(number)
        name = f"{percent}th percentile: {value:g}"
        ax.axvline(value, color=style["color"], linestyle=style["linestyle"], label=name)
    axis.apply(ax, "x")
    ax.set(ylabel="Long-run share of slots", ylim=(0, 1.3 * shares.max()))
    ax.legend(loc="upper right", framealpha=1)
    return finished(ax)


def _checked(steady: SteadyState) -> SteadyState:
    if not isinstance(steady, SteadyState):
        kind = type(steady).__name__
        raise InvalidInput(f"this plot takes the result of steady_state(mdp, policy), not a {kind}")
    return steady


def _state_bars(steady: SteadyState, ax: Axes) -> Axes:
    top, mdp = steady.most_visited(_MOST_ROWS), steady.policy.mdp
    choices, left = [steady.policy[state] for state in top], np.zeros(len(top))
    used = [action for action in mdp.actions if any(action in choice for choice in choices)]
    for number, action in enumerate(used):
        widths = np.array([c.get(action, 0) for c in choices]) * list(top.values())
        ax.barh(
            range(len(top)), widths, left=left, label=literal(display_name(action)),
            color=series(number + 1)["color"], alpha=0.7, hatch=_HATCHES[number % len(_HATCHES)],
        )  # fmt: skip
        left += widths
    names = (name if len(name) <= 40 else f"{name[:37]}..." for name in map(label, top))
    ax.set_yticks(range(len(top)), list(map(literal, names)))
    ax.set(xlabel="Long-run share of slots", xlim=(0, 1.3 * left.max()))
    ax.set(ylabel="Most visited states", ylim=(len(top) - 0.4, -0.6))
    ax.legend(title="Action", loc="lower right")
    return ax


def actions(
    result: Solution | SteadyState,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    where: Mapping[str, float] | None = None,
) -> Axes:
    """Draw the action of a solution, or of a steady state's policy, over two features.

    A cell whose states take different actions is divided in proportion to their occupation. A ring
    marks a state that randomises, pale cells are never visited, and a dot's area shows its cell's
    occupation.

    Args:
        x: The horizontal feature; by default, one of the two that best tell the actions apart.
        y: The vertical feature, with the same default.
        where: Values at which other features are fixed, as in ``{"battery": 2}``.
    """
    weights = _time_in_states(result)
    where = {} if where is None else where
    grid, ax = grid_of(result.policy, weights, (x, y), where, len(_COLOURS)), axes_or_new(ax)
    names = {a: display_name(result.policy.mdp.actions[a]) for a in grid.shares}
    names[OTHER_ACTIONS] = "others"
    handles = _draw_cells(ax, grid, names) + _draw_marks(ax, grid)
    _label(ax, grid, handles)
    for side, axis in ((ax.xaxis, grid.x), (ax.yaxis, grid.y)):
        if axis and axis.name in result.policy.mdp.states.hidden:
            side.set_label_text(f"expected {side.get_label_text()}")

    notes = [f"{name} = {value:g}" for name, value in where.items()]
    notes += ["each cell's states weighted by their share of slots"] * grid.is_weighted
    ax.set_title(literal("; ".join(["Actions", *notes])), fontsize="medium", wrap=True)
    return finished(ax)


def _time_in_states(result: Solution | SteadyState) -> Floats:
    """Return each state's occupation. It is positive exactly in the states that are visited."""
    if isinstance(result, Solution) and problem_of(result).criterion.is_average:
        result = steady_state(result.mdp, result)
    if isinstance(result, Solution):
        weights = layout_of(result.mdp).per_state(result.occupation)
        weights /= weights.sum() or 1.0
        visited = result._visited_states()
    elif isinstance(result, SteadyState):
        weights = result.distribution.copy()
        visited = np.concatenate([recurrent.states for recurrent in result.classes])
    else:
        raise InvalidInput(
            "this plot takes the result of solve(mdp) or of steady_state(mdp, policy), not a "
            f"{type(result).__name__}"
        )
    weights[visited] = np.maximum(weights[visited], LEAST_DRAWN_OCCUPATION)
    return weights


def _heights(grid: ActionGrid, shares: Floats) -> Floats:
    """Return the height in each cell that has the given share of the cell below it."""
    if grid.y is None:
        return shares
    places = grid.y.edge_places
    return grid.y.value_at(places[:-1] + shares * np.diff(places))


def _is_roomy(grid: ActionGrid) -> bool:
    return max(grid.time.shape) <= _ROOMY


def _draw_cells(ax: Axes, grid: ActionGrid, names: Mapping[int, str]) -> list[Any]:
    """Stack the actions within each cell; return their entries in the legend."""
    edges, is_visited = grid.y.edges if grid.y else np.array([0.0, 1.0]), grid.time > 0
    filled = np.zeros(grid.time.shape)
    handles, has_pale = [], False
    for (action, shares), colour in zip(grid.shares.items(), _COLOURS, strict=False):
        bottoms, tops, name = _heights(grid, filled), _heights(grid, filled + shares), names[action]
        name = literal(name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}...")
        pale = tuple(1 - (1 - _PALENESS) * (1 - np.array(to_rgb(colour))))
        for cells, face, gid in ((is_visited, colour, "visited"), (~is_visited, pale, "unvisited")):
            boxes = _boxes(grid.x.edges, bottoms, tops, cells & (shares > 0))
            style: dict[str, Any] = {"facecolors": [face], "linewidths": 0, "antialiaseds": False}
            ax.add_collection(PolyCollection(list(boxes), label=name, gid=gid, **style))
        handles.append(Patch(color=colour, label=name))
        has_pale |= bool(shares[~is_visited].any())
        filled = filled + shares
    if _is_roomy(grid):
        ax.vlines(grid.x.edges, edges[0], edges[-1], colors="white", linewidths=0.7)
        ax.hlines(edges, grid.x.edges[0], grid.x.edges[-1], colors="white", linewidths=0.7)
    return handles + [Patch(color="0.88", label="pale: not visited")] * has_pale


def _boxes(edges: Floats, bottoms: Floats, tops: Floats, cells: Flags) -> Floats:
    columns = np.nonzero(cells)[0]
    left, right, low, high = edges[columns], edges[columns + 1], bottoms[cells], tops[cells]
    return np.array([(left, low), (right, low), (right, high), (left, high)]).transpose(2, 0, 1)


def _draw_marks(ax: Axes, grid: ActionGrid) -> list[Any]:
    """Draw the dots of occupation and the rings of randomisation; return their legend entries."""
    rows = grid.y.centres if grid.y else np.array([0.5])
    x, y = np.meshgrid(grid.x.centres, rows, indexing="ij")
    width = min(14, 260 / len(grid.x.centres), 160 / len(rows))
    handles, mark = [], partial(Line2D, [], [], marker="o", linestyle="", color="black")
    if _is_roomy(grid) and (cells := grid.time > 0).any():
        areas = width**2 * grid.time[cells] / grid.time.max()
        ax.scatter(x[cells], y[cells], areas, "black", linewidths=0, zorder=3, gid="occupation")
        name = f"{100 * grid.time.max():.3g}% of slots"
        handles.append(mark(markersize=width, markeredgewidth=0, label=name))
    if (cells := grid.is_randomized).any():
        area = max(1.4 * width, 9) ** 2
        ax.scatter(x[cells], y[cells], area, "none", edgecolors="black", zorder=4, gid="randomized")
        handles.append(mark(markersize=9, fillstyle="none", label="randomises"))
    return handles


def _label(ax: Axes, grid: ActionGrid, handles: list[Any]) -> None:
    ax.grid(False)
    # The legend gets room of its own, above the cells.
    room = _HEIGHT_OF_LEGEND_ROW * (-(-len(handles) // _LEGEND_COLUMNS) + 0.5)
    grid.x.apply(ax, "x")
    if grid.y:
        grid.y.apply(ax, "y", room)
    else:
        ax.set(yticks=np.linspace(0, 1, 6), ylim=(0, 1 + room), ylabel="Probability of the action")
    ax.legend(handles=handles, loc="upper center", ncols=_LEGEND_COLUMNS, frameon=False, fontsize=9)
