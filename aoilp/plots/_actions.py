"""The map of a policy: its action over two features of the state."""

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
from aoilp.mdp import display_name, layout_of
from aoilp.plots._action_grid import OTHER_ACTIONS, ActionGrid, grid_of
from aoilp.plots._style import axes_or_new, finished, literal
from aoilp.problems import problem_of
from aoilp.queries import SteadyState, steady_state
from aoilp.solvers import Solution, visited_states

# Okabe and Ito's colours, light and dark in turn, so that the first few differ in greyscale too.
_COLOURS = ("#E69F00", "#0072B2", "#CC79A7", "#009E73", "#F0E442", "#D55E00", "#56B4E9", "#777777")
_PALENESS = 0.72
# With at most this many bins along each axis, cells have borders and room for a dot.
_ROOMY = 60
_LEGEND_COLUMNS, _HEIGHT_OF_LEGEND_ROW = 3, 0.085
_LONGEST_NAME = 22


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
        visited = visited_states(result)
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
