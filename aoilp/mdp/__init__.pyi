from ._acting import Controller as Controller
from ._array_states import ArrayStates as ArrayStates, StateType as StateType
from ._arrays import (
    NotFinite as NotFinite,
    checked_metric as checked_metric,
    from_pairs as from_pairs,
    hashable as hashable,
    no_action as no_action,
    require_metrics as require_metrics,
    start_distribution as start_distribution,
    stochastic as stochastic,
)
from ._beliefs import Beliefs as Beliefs, beliefs_of as beliefs_of, true_mdp_of as true_mdp_of
from ._clock import (
    Clock as Clock,
    SlotPolicy as SlotPolicy,
    TimedMDP as TimedMDP,
    clock_of as clock_of,
    horizon_of as horizon_of,
    timed as timed,
    without_horizon as without_horizon,
)
from ._closed_loop import LoopStates as LoopStates, closed_loop as closed_loop
from ._features import (
    StoredFeatures as StoredFeatures,
    feature_column as feature_column,
    features_of as features_of,
    has_feature as has_feature,
)
from ._fields import Field as Field, read_fields as read_fields
from ._labels import (
    display_name as display_name,
    distinct as distinct,
    joined_labels as joined_labels,
    label as label,
)
from ._layout import (
    Layout as Layout,
    Origin as Origin,
    Parts as Parts,
    Unsaved as Unsaved,
    group_by_state as group_by_state,
    layout_of as layout_of,
    origin_of as origin_of,
)
from ._mdp import (
    MDP as MDP,
    Policy as Policy,
    checked_mdp as checked_mdp,
    metric_of as metric_of,
    number_of as number_of,
    with_parts as with_parts,
)
from ._observations import (
    Observations as Observations,
    hidden_state_warning as hidden_state_warning,
    observe as observe,
    pairs_by_action as pairs_by_action,
    require_fully_observed as require_fully_observed,
    without_observations as without_observations,
)
from ._paths import (
    Path as Path,
    integers_in as integers_in,
    number_at as number_at,
    replaced as replaced,
    with_numbers as with_numbers,
)
from ._policies import (
    actions_at as actions_at,
    as_run as as_run,
    deterministic_policy as deterministic_policy,
    horizon_in as horizon_in,
    policy_for as policy_for,
    policy_over as policy_over,
    randomized_states as randomized_states,
    rule_of as rule_of,
    unchecked_policy as unchecked_policy,
)
from ._size_limit import (
    SizeLimit as SizeLimit,
    advice as advice,
    growth_in as growth_in,
    too_many_states as too_many_states,
)
from ._state_table import ABSENT as ABSENT, StateTable as StateTable
from ._states import CompactStates as CompactStates, States as States
from ._tabulate import sorted_by as sorted_by
from ._truncation import Caps as Caps, clipped as clipped
