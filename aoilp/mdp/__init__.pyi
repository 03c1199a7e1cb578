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
from ._features import (
    StoredFeatures as StoredFeatures,
    feature_column as feature_column,
    features_of as features_of,
    has_feature as has_feature,
)
from ._fields import (
    Caps as Caps,
    Columns as Columns,
    Field as Field,
    Path as Path,
    clipped as clipped,
    integers_in as integers_in,
    number_at as number_at,
    read_fields as read_fields,
    replaced as replaced,
    with_numbers as with_numbers,
)
from ._labels import (
    display_name as display_name,
    distinct as distinct,
    joined_labels as joined_labels,
    label as label,
)
from ._layout import (
    Layout as Layout,
    OnDemand as OnDemand,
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
    extension as extension,
    metric_of as metric_of,
    number_of as number_of,
    underlying as underlying,
    underlying_pairs as underlying_pairs,
    with_baselines as with_baselines,
    with_parts as with_parts,
)
from ._observations import (
    Observations as Observations,
    first_mismatch as first_mismatch,
    observe as observe,
    pairs_by_action as pairs_by_action,
    same_observation as same_observation,
)
from ._policies import (
    deterministic_policy as deterministic_policy,
    mdp_in as mdp_in,
    on_same_pairs as on_same_pairs,
    other_states as other_states,
    policy_for as policy_for,
    randomized_states as randomized_states,
    rule_of as rule_of,
    unchecked_policy as unchecked_policy,
    unwrapped as unwrapped,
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
