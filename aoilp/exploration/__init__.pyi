from ._beyond import steps_beyond as steps_beyond
from ._draws import Draws as Draws, reachable as reachable
from ._dynamics import (
    Dynamics as Dynamics,
    Step as Step,
    Steps as Steps,
    leaves as leaves,
    listed_steps as listed_steps,
)
from ._endless import EndlessFields as EndlessFields
from ._explore import explore as explore, explore_within as explore_within
from ._mistakes import (
    are_alike as are_alike,
    is_compared_by_identity as is_compared_by_identity,
    is_one_slip_apart as is_one_slip_apart,
    mistakes_in_policy as mistakes_in_policy,
    mistakes_in_rules as mistakes_in_rules,
    spread_states as spread_states,
)
from ._notices import warn_of as warn_of
