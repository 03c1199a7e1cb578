from ._dynamics import (
    Dynamics as Dynamics,
    Step as Step,
    Steps as Steps,
    listed_steps as listed_steps,
)
from ._endless import EndlessFields as EndlessFields
from ._explore import explore as explore, explore_within as explore_within
