from aoilp._runtime.numbers import (  # noqa: F401
    difference,
    gap,
    number,
    percent,
    rounded_down,
    rounded_up,
)
