"""`environment`: any MDP as a Gymnasium environment. Gymnasium is imported only on the call."""

from typing import TYPE_CHECKING, Any

from aoilp._runtime import watch
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP
from aoilp.reductions import finite_problem, pose

if TYPE_CHECKING:
    from aoilp.simulation._gymnasium import Environment


def environment(
    mdp: MDP | Any,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    horizon: int | None = None,
    total: bool = False,
    time_limit: float | None = None,
) -> "Environment":
    """Return a Gymnasium environment of an MDP or a model.

    If the rules have no cap, they get the caps at which the optimum settles, and a warning names
    them. To choose that problem yourself, pass the ``mdp`` of its solution.

    An observation is an array of the state's features, and an action is a number: its index in
    ``env.actions``. An action that the state forbids is replaced by the state's first one.
    ``env.policy(agent)`` turns a trained agent into a `Policy`, for `evaluate`.

    Args:
        minimize: The reward is minus this metric's expected amount; ``cost`` by default.
        maximize: The reward is this metric's expected amount.
        horizon: An episode ends after this many slots, and the slot's number is the first feature.
        total: An episode ends when no action can bring any more reward or loss.
    """
    try:
        from aoilp.simulation._gymnasium import Environment
    except ModuleNotFoundError as error:
        if error.name != "gymnasium":
            raise
        raise InvalidInput(
            "an environment needs Gymnasium; install it with: pip install 'aoilp[gymnasium]'"
        ) from None
    with watch.limited(time_limit):
        goal = {"minimize": minimize, "maximize": maximize}
        return Environment(finite_problem(pose(mdp, horizon=horizon, total=total, **goal)))
