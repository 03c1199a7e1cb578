from ._cross_check import cross_check as cross_check
from ._grow import (
    built_as_asked as built_as_asked,
    grow as grow,
    method_in as method_in,
    posed as posed,
)
from ._sweep import Sweep as Sweep, sweep as sweep
