"""Pictures of what a policy does in the long run."""

import numpy as np
from matplotlib.axes import Axes

from aoilp.errors import InvalidInput
from aoilp.mdp import display_name, features_of, label
from aoilp.plots._actions import actions
from aoilp.plots._feature_axis import FeatureAxis
from aoilp.plots._style import axes_or_new, finished, literal, series
from aoilp.queries import SteadyState

_MOST_ROWS = 14
# The plot ends at this percentile. Rarer ages would stretch the axis to the cap.
_PERCENT_SHOWN = 99.99
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "++")
# This many states are sampled to see whether any feature takes values other than 0 and 1.
_STATES_LOOKED_AT = 1_000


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
    is_shown = values <= steady.age_percentile(_PERCENT_SHOWN, feature)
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
