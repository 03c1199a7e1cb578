"""A policy's actions, binned on a grid of two features."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime import checks
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.tolerances import SAME_NUMBER
from aoilp.errors import InvalidInput
from aoilp.mdp import Policy, features_of, randomized_states
from aoilp.plots._feature_axis import FeatureAxis

# The features are chosen by looking at this many of the most used pairs.
_MOST_PAIRS_EXAMINED = 5_000
# Choices of features whose purities agree to this many digits tie, and the earlier one wins.
_DIGITS = 6
# The number that stands for all the rarer actions.
OTHER_ACTIONS = -1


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
