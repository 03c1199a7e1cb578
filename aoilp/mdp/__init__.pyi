from ._explore import explore as explore
from ._features import Features as Features, features_of as features_of
from ._layout import (
    Layout as Layout,
    Origin as Origin,
    Parts as Parts,
    layout_of as layout_of,
    origin_of as origin_of,
)
from ._mdp import MDP as MDP, amended as amended, metric_of as metric_of
from ._policy import (
    Policy as Policy,
    actions_at as actions_at,
    deterministic_policy as deterministic_policy,
    policy_for as policy_for,
    randomized_states as randomized_states,
    unchecked_policy as unchecked_policy,
)
from ._states import States as States, label as label
