from ._optimum import Optimum as Optimum
from ._rule import Rule as Rule
from ._simplify import simplify as simplify
from ._threshold_table import Thresholds as Thresholds
from ._thresholds import thresholds as thresholds
from ._tree import (
    Condition as Condition,
    Fallback as Fallback,
    Leaf as Leaf,
    Quantity as Quantity,
    Split as Split,
)
