from ._blueprint import Blueprint as Blueprint, Built as Built, build as build
from ._family import REQUIRED as REQUIRED, Family as Family, located_error as located_error
from ._members import (
    baseline_rules as baseline_rules,
    can_be_capped as can_be_capped,
    described as described,
    dynamics_of as dynamics_of,
    has_rules as has_rules,
    parameters_of as parameters_of,
    start_of as start_of,
)
from ._protocol import (
    Builder as Builder,
    Composite as Composite,
    Rules as Rules,
    Simulator as Simulator,
)
