"""A policy's actions, binned on a grid of two features. An axis has one cell for each value."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, MaxNLocator
from numpy.typing import ArrayLike, NDArray

from aoilp._runtime import checks
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.tolerances import SAME_NUMBER
from aoilp.errors import InvalidInput
from aoilp.mdp import Policy, features_of, randomized_states
from aoilp.plots._style import literal

# An axis with more than _MOST_UNCUT values is cut off at the _SHARE_SHOWN quantile of the time on
# each side, plus a margin of _BEYOND times the range between those quantiles.
_MOST_UNCUT, _SHARE_SHOWN, _BEYOND = 50, 0.9999, 0.25
# With more values than this, several values share a cell.
_MOST_CELLS = 150
# Gaps that differ by less than this share count as equal.
_EVEN = 1e-6
_MOST_TICKS = 6
# The features are chosen by looking at this many of the most used pairs.
_MOST_PAIRS_EXAMINED = 5_000
# Choices of features whose purities agree to this many digits tie, and the earlier one wins.
_DIGITS = 6
# The number that stands for all the rarer actions.
OTHER_ACTIONS = -1


@dataclass(frozen=True)
class FeatureAxis:
    """All cells are drawn equally wide, so unevenly spaced values get a nonlinear scale.

    Attributes:
        values: The values shown, ascending. Their ranks are the *places* along the axis.
        span: The least and the greatest of all values, shown or not.
        step: The number of values in a cell.
    """

    name: str
    values: Floats
    span: tuple[float, float]
    step: int

    @classmethod
    def of(
        cls, name: str, column: NDArray[Any], weights: Floats, is_needed: Flags | None = None
    ) -> "FeatureAxis":
        """``weights`` is the time spent at each entry. Those that ``is_needed`` marks are shown."""
        values, ranks = np.unique(column, return_inverse=True)
        if not len(values):
            raise InvalidInput(f"the feature {name} has no finite value; draw another feature")
        span, values = (float(values[0]), float(values[-1])), values.astype(np.float64)
        if len(values) > _MOST_UNCUT and weights.any():
            shares = np.cumsum(np.bincount(ranks, weights)) / weights.sum()
            needed = np.searchsorted(shares, [1 - _SHARE_SHOWN, _SHARE_SHOWN])
            needed = needed if is_needed is None else np.concatenate([needed, ranks[is_needed]])
            margin = int(_BEYOND * np.ptp(needed)) + 2
            values = values[max(needed.min() - margin, 0) : needed.max() + margin + 1]
        return cls(name, values, span, -(-len(values) // _MOST_CELLS))

    @property
    def edge_places(self) -> Floats:
        return np.append(np.arange(0, len(self.values), self.step), len(self.values)) - 0.5

    @property
    def edges(self) -> Floats:
        return self.value_at(self.edge_places)

    @property
    def centres(self) -> Floats:
        return self.value_at((self.edge_places[:-1] + self.edge_places[1:]) / 2)

    @property
    def is_even(self) -> bool:
        gaps = np.diff(self.values)
        return len(gaps) < 2 or bool(np.ptp(gaps) <= _EVEN * gaps.max())

    def value_at(self, places: ArrayLike) -> Floats:
        return _extended_interpolation(*self._knots, places)

    def apply(self, ax: Axes, side: Literal["x", "y"], room: float = 0.0) -> None:
        """Set the scale, ticks, label and range. ``room`` extends the upper end by that share."""
        axis, count = getattr(ax, f"{side}axis"), len(self.values)
        low, high = self.edges[[0, -1]]
        if self.is_even:
            is_integer = (self.values % 1 == 0).all()
            locator = MaxNLocator(integer=True, min_n_ticks=1) if is_integer else AutoLocator()
            axis.set_ticks([tick for tick in locator.tick_values(low, high) if low <= tick <= high])
        else:
            places_of = partial(_extended_interpolation, *self._knots[::-1])
            getattr(ax, f"set_{side}scale")("function", functions=(places_of, self.value_at))
            ticks = self.values[:: -(-count // _MOST_TICKS)]
            axis.set_ticks(ticks, _distinct_texts(ticks))
        getattr(ax, f"set_{side}lim")(low, float(self.value_at(count - 0.5 + room * count)))
        notes = [] if self.is_even else ["not to scale"]
        if self.span[0] < low or self.span[1] > high:
            notes.append(f"its whole range is {self.span[0]:g} to {self.span[1]:g}")
        axis.set_label_text(literal(self.name) + (f" ({'; '.join(notes)})" if notes else ""))

    @property
    def _knots(self) -> tuple[Floats, Floats]:
        values = self.values if len(self.values) > 1 else self.values + np.arange(2)
        return np.arange(len(values), dtype=np.float64), values


def _extended_interpolation(known_x: Floats, known_y: Floats, x: ArrayLike) -> Floats:
    """Interpolate linearly, and continue the first and the last piece beyond the ends."""
    x = np.asarray(x, dtype=np.float64)
    piece = np.clip(np.searchsorted(known_x, x) - 1, 0, len(known_x) - 2)
    share = (x - known_x[piece]) / (known_x[piece + 1] - known_x[piece])
    return known_y[piece] + share * (known_y[piece + 1] - known_y[piece])


def _distinct_texts(values: Floats) -> list[str]:
    """Return short labels that differ from each other. Integers of up to six digits stay exact."""
    is_exact = (values % 1 == 0) & (np.abs(values) < 1e6)
    for digits in range(3, 17):
        texts = np.where(is_exact, np.char.mod("%.0f", values), np.char.mod(f"%.{digits}g", values))
        if len(set(texts)) == len(values):
            break
    return texts.tolist()


@dataclass(frozen=True)
class ActionGrid:
    """The cells of a map. Arrays are indexed by the bin of ``x``, and then by the bin of ``y``.

    Attributes:
        y: None if only one feature is drawn. The second index then has one bin.
        time: The occupation of each cell.
        shares: For each action, its share of each cell's occupation. In a cell that is never
            visited, all states have equal weight.
        is_randomized: Whether a state of the cell randomises.
        is_weighted: Whether any cell holds several states.
    """

    x: FeatureAxis
    y: FeatureAxis | None
    time: Floats
    shares: Mapping[int, Floats]
    is_randomized: Flags
    is_weighted: bool


def grid_of(
    policy: Policy,
    weights: Floats,
    names: tuple[str | None, str | None],
    where: Mapping[str, float],
    most_actions: int,
) -> ActionGrid:
    """Bin the states that match ``where``. A feature whose name is None is chosen here."""
    mdp, table = policy.mdp, features_of(policy.mdp).table()
    is_kept = _matching(table, where)
    x_name, y_name = _chosen_features(policy, weights * is_kept, table, names, is_kept)
    is_randomized = np.zeros(mdp.n_states, dtype=bool)
    is_randomized[randomized_states(policy)] = True

    axes: list[FeatureAxis] = []
    cells, size = np.zeros(mdp.n_states, dtype=np.intp), 1
    for name in (x_name, y_name) if y_name is not None else (x_name,):
        is_kept &= np.isfinite(table[name])
        axis = FeatureAxis.of(name, table[name][is_kept], weights[is_kept], is_randomized[is_kept])
        bins, count = np.searchsorted(axis.edges, table[name], side="right") - 1, len(axis.centres)
        is_kept &= (bins >= 0) & (bins < count)
        axes, cells, size = [*axes, axis], cells * count + bins, size * count

    def total(states: Ints | Flags, amounts: Floats | None = None) -> Floats:
        sums = np.bincount(cells[states], amounts, minlength=size).astype(np.float64)
        return sums.reshape(len(axes[0].centres), -1)

    time = total(is_kept, weights[is_kept])
    state_weights = np.where(is_kept & (time.flat[cells * is_kept] > 0), weights, 1.0)
    cell_weights = total(is_kept, state_weights[is_kept])
    pairs = np.flatnonzero(is_kept[mdp.pair_state] & (policy.probabilities > 0))
    states, taken = mdp.pair_state[pairs], mdp.pair_action[pairs].astype(np.intp)
    amounts = state_weights[states] * policy.probabilities[pairs] / cell_weights.flat[cells[states]]
    if len(used := np.unique(taken)) > most_actions:
        use = np.bincount(taken, weights[states])[used]
        taken[~np.isin(taken, used[np.argsort(-use)[: most_actions - 1]])] = OTHER_ACTIONS
    order = sorted(np.unique(taken).tolist(), key=lambda action: action == OTHER_ACTIONS)
    return ActionGrid(
        x=axes[0],
        y=axes[1] if y_name is not None else None,
        time=time,
        shares={a: total(states[taken == a], amounts[taken == a]) for a in order},
        is_randomized=total(is_kept & is_randomized) > 0,
        is_weighted=bool(total(is_kept).max() > 1),
    )


def _matching(table: Mapping[str, NDArray[Any]], where: Mapping[str, float]) -> Flags:
    if not table:
        raise InvalidInput("these states have no numeric field; give the model a features method")
    if not isinstance(where, Mapping):
        raise InvalidInput("where must map features to values, as in {'battery': 2}")
    matches = np.ones(len(next(iter(table.values()))), dtype=bool)
    for name, value in where.items():
        column = table[checks.one_of("feature", name, table)]
        number = value if isinstance(value, bool) else checks.finite(name, value)
        if not (is_equal := matches & np.isclose(column, number, rtol=SAME_NUMBER, atol=0)).any():
            nearest = column[matches][np.abs(column[matches] - number).argmin()]
            raise InvalidInput(f"no state has {name}={number:g}; the nearest has {nearest:g}")
        matches = is_equal
    return matches


def _chosen_features(
    policy: Policy,
    weights: Floats,
    table: Mapping[str, NDArray[Any]],
    names: tuple[str | None, str | None],
    is_kept: Flags,
) -> tuple[str, str | None]:
    """Fill in the features that best tell the actions of the visited states apart."""
    given = [checks.one_of("feature", name, table) for name in names if name is not None]
    if len(set(given)) < len(given):
        raise InvalidInput(f"x and y are both {given[0]}; name two features, or only one")
    free = [n for n, c in table.items() if n not in given and c[is_kept].min() < c[is_kept].max()]
    options = list(combinations(free, min(2 - len(given), len(free))))

    mdp = policy.mdp
    flows = weights[mdp.pair_state] * policy.probabilities
    pairs = np.flatnonzero(flows)
    pairs = pairs[np.argsort(-flows[pairs], kind="stable")[:_MOST_PAIRS_EXAMINED]]
    states = mdp.pair_state[pairs]
    ranks = {name: np.unique(c[states], return_inverse=True)[1] for name, c in table.items()}

    def purity(added: tuple[str, ...]) -> float:
        """The probability that two slots in one cell take the same action (1 - Gini impurity)."""
        codes = sum(ranks[name] * len(pairs) ** k for k, name in enumerate((*given, *added)))
        cells = np.unique(codes + np.zeros(len(pairs), dtype=int), return_inverse=True)[1]
        kinds = np.unique(cells * len(mdp.actions) + mdp.pair_action[pairs], return_inverse=True)[1]
        alike, all_ = np.bincount(kinds, flows[pairs]), np.bincount(cells, flows[pairs])
        return round(float((flows[pairs] * alike[kinds] / all_[cells]).sum()), _DIGITS)

    # The feature with more values goes along the longer side.
    added = sorted(max(options, key=purity), key=lambda name: -ranks[name].max(initial=0))
    x, y = (name if name is not None else added.pop(0) if added else None for name in names)
    return (x, y) if x is not None else (y or next(iter(table)), None)
