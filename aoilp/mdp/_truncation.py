"""Truncating a countable state space: each successor is clipped to a cap on some of its fields.

This is the augmentation-type approximating sequence of Sennott, "Stochastic Dynamic Programming
and the Control of Queueing Systems" (1999). A cap applies to a field's absolute value.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

from aoilp.mdp._fields import Field
from aoilp.mdp._paths import number_at, replaced

Caps: TypeAlias = Mapping[Field, int]


def clipped(state: Any, caps: Caps) -> Any:
    for field, cap in caps.items():
        if abs(value := number_at(state, field.path)) > cap:
            state = replaced(state, field.path, cap if value > 0 else -cap)
    return state
