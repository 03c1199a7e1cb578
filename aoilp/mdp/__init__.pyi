from ._array_states import ArrayStates as ArrayStates
from ._caps import (
    Cap as Cap,
    cap_warning as cap_warning,
    caps_reached as caps_reached,
    likely_cap_parameter as likely_cap_parameter,
)
from ._explore import explore as explore
from ._features import (
    Features as Features,
    StoredFeatures as StoredFeatures,
    features_of as features_of,
)
from ._labels import distinct as distinct, joined_labels as joined_labels, label as label
from ._layout import (
    Layout as Layout,
    Origin as Origin,
    Parts as Parts,
    layout_of as layout_of,
    origin_of as origin_of,
)
from ._mdp import MDP as MDP, Policy as Policy, amended as amended, metric_of as metric_of
from ._policies import (
    actions_at as actions_at,
    deterministic_policy as deterministic_policy,
    policy_for as policy_for,
    randomized_states as randomized_states,
    unchecked_policy as unchecked_policy,
)
from ._states import CompactStates as CompactStates, States as States
